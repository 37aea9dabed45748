"""Sends the stored notifications. Each route has a thread, so a dead one delays no other."""

import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from threading import Event, Thread
from typing import Self

from betawatch.errors import BetawatchError, ModelError
from betawatch_agent.alerts.routing import Route
from betawatch_state.store import Store

log = logging.getLogger(__name__)

FIRST_RETRY = 1.0  # Seconds. The wait doubles up to one of these:
WEBHOOK_RETRY = 30.0
SERVICE_RETRY = 300.0  # A retry may reach those of a route's recipients who had it already.


def verify_routes(routes: Mapping[str, Route]) -> dict[str, str]:
    """Return each route's kind of service, or raise ``ModelError``. It connects to nothing."""

    def verify(name: str) -> str:
        try:
            return routes[name].verify()
        except BetawatchError as error:
            raise ModelError(f"routes.{name}: {error}") from None

    with ThreadPoolExecutor(2) as pool:
        return dict(zip(routes, pool.map(verify, routes), strict=True))


class Notifier:
    def __init__(self, routes: Mapping[str, Route], store: Store) -> None:
        self._routes, self._store = routes, store
        self._due = {name: Event() for name in routes}
        self._closing = Event()
        self._threads = [
            Thread(target=self._run, args=[name], name=f"notify {name}", daemon=True)
            for name in routes
        ]
        self._newest = 0
        self._sent: dict[str, int] = {}  # Each route's last, in case the store cannot note it.

    def __enter__(self) -> Self:
        for name, backlog in self._store.notifications.backlogs().items():
            if name not in self._routes:
                log.warning("The route %s is removed, with %d unsent.", name, backlog.messages)
                self._store.notifications.drop(name)
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        """Give a message that is on its way a moment. What remains goes after the next start."""
        self._closing.set()
        for due in self._due.values():
            due.set()
        for thread in self._threads:
            thread.join(timeout=3 / len(self._threads))

    def wake(self) -> None:
        """Send what is new, if anything is. Without news, a route that is down keeps its pace."""
        if self._routes and (newest := self._store.notifications.newest()) > self._newest:
            self._newest = newest
            for due in self._due.values():
                due.set()

    def _run(self, name: str) -> None:
        longest = WEBHOOK_RETRY if self._routes[name].webhook else SERVICE_RETRY
        pause: float | None = None
        while not self._closing.is_set():
            self._due[name].clear()
            try:
                if self._send_next(name):
                    continue
                if pause:
                    log.info("The route %s works again.", name)
                pause = None
            except Exception as error:
                if pause is None and not self._closing.is_set():
                    # What we did not word ourselves may quote the URL.
                    trouble = error if isinstance(error, BetawatchError) else type(error).__name__
                    log.error("The route %s will be tried again: %s", name, trouble)
                pause = min(2 * pause, longest) if pause else FIRST_RETRY
            self._due[name].wait(pause)

    def _send_next(self, name: str) -> bool:
        queue = self._store.notifications
        if (waiting := queue.next(name)) is None:
            return False
        id, text = waiting
        try:
            if self._sent.get(name) != id:
                self._routes[name].send(text)
        except BetawatchError as error:
            queue.failed(id, str(error))
            raise
        self._sent[name] = id
        queue.delivered(id)
        return True
