"""Sends the outbox. A row is removed only when the broker has acknowledged it."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Event, Thread
from typing import Self

from betawatch_adapters.mqtt.link import NOT_CONNECTED
from betawatch_state.database import StoreError
from betawatch_state.store import Store

log = logging.getLogger(__name__)

RETRY = 5.0  # Seconds.
ECHO = 2.0  # Seconds after which a topic's last message is repeated: see ``Link.echo``.
PATIENCE = 60.0  # For a PUBACK. A dead connection is noticed sooner, by its keep-alive.


class Publisher:
    def __init__(
        self,
        store: Store,
        publish: Callable[[str, str], Future[str | None]],
        echo: Callable[[str, str], object] = lambda _topic, _payload: None,
    ) -> None:
        """``echo`` is given each topic's last message once more, when it is a moment old."""
        self._store, self._publish, self._echo = store, publish, echo
        self._recent: dict[str, tuple[float, str]] = {}
        self._due, self._reconnected, self._closing = Event(), Event(), Event()
        self._thread = Thread(target=self._run, name="publish", daemon=True)
        self._troubles: set[str] = set()
        self._rounds = 0

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        """Make a last attempt. What remains is sent after the next start."""
        self._closing.set()
        self.wake()
        self._thread.join(timeout=3)

    def wake(self) -> None:
        self._due.set()

    def reconnected(self) -> None:
        self._reconnected.set()
        self.wake()

    def progress(self) -> int | None:
        """For a watchdog."""
        return self._rounds if self._due.is_set() else None

    def _run(self) -> None:
        emptied = True
        while not self._closing.is_set() or self._due.is_set():
            self._due.wait((ECHO if self._recent else None) if emptied else RETRY)
            self._due.clear()
            try:
                if emptied := self._drain():
                    self._echo_old()
            except Exception as error:
                emptied = False
                self._complain(str(error), unexpected=not isinstance(error, StoreError))

    def _drain(self) -> bool:
        while True:
            self._rounds += 1
            if self._reconnected.is_set():
                self._store.outbox.repeat_retained()
                self._reconnected.clear()
            if not (rows := self._store.outbox.waiting()):
                self._troubles.clear()
                return True
            receipts = {self._publish(row.topic, row.payload): row for row in rows}
            delivered = []
            for receipt in wait(receipts, timeout=PATIENCE).done:
                if (refusal := receipt.result()) is None:
                    delivered.append((row := receipts[receipt]).id)
                    self._recent[row.topic] = time.monotonic(), row.payload
                elif refusal != NOT_CONNECTED:
                    self._complain(f"{receipts[receipt].topic}: {refusal}.")
            if not delivered:
                return False
            self._store.outbox.remove(delivered)

    def _echo_old(self) -> None:
        now = time.monotonic()
        for topic in [each for each, (sent, _) in self._recent.items() if now - sent >= ECHO]:
            self._echo(topic, self._recent.pop(topic)[1])

    def _complain(self, trouble: str, *, unexpected: bool = False) -> None:
        if trouble not in self._troubles and not self._closing.is_set():
            self._troubles.add(trouble)
            log.error("Could not publish, and will try again: %s", trouble, exc_info=unexpected)
