"""Holds the store and the embedded broker, which outlast a reload, and restarts the pipeline."""

import logging
import time
from contextlib import ExitStack
from typing import Self

from betawatch.errors import BetawatchError
from betawatch_adapters.broker.embedded import EmbeddedBroker
from betawatch_agent.alerts import verify_routes
from betawatch_agent.runtime.pipeline import Pipeline
from betawatch_agent.site.settings import Site
from betawatch_state.backups import check_at_start
from betawatch_state.claim import claim
from betawatch_state.store import Store

log = logging.getLogger(__name__)


class Supervisor:
    """Runs on threads of its own from ``with`` on. The caller calls ``poll`` every second or so."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._broker: EmbeddedBroker | None = None
        self._running = ExitStack()

    def __enter__(self) -> Self:
        path = self._site.store.path
        with ExitStack() as stack:
            stack.enter_context(claim(path))
            broker = self._prepare(self._site)
            check_at_start(path)
            self._store = stack.enter_context(Store(path, claimed=True))
            stack.callback(self._use, None)
            stack.enter_context(self._running)
            self._start(self._site, broker)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()
        log.info("Stopped.")

    @property
    def online(self) -> bool:
        return self._pipeline.online

    def poll(self) -> list[str]:
        """Do what cannot be left to the schedule, and name the parts that are stuck."""
        if self._broker:
            self._broker.revive()
        return self._pipeline.poll(time.monotonic())

    def reload(self, site: Site) -> str | None:
        """Switch to another site. If that fails, keep the present one and return why.

        An exception says that neither can be started.
        """
        if site.store.path != self._site.store.path:
            return "store.path: another store needs a restart."
        # Neither site could start on a store that refuses writes, though the present one waits.
        if trouble := self._pipeline.store_trouble():
            return trouble
        try:
            with self._store.transaction():
                pass
            broker = self._prepare(site)
        except BetawatchError as error:
            return str(error)
        former = self._broker
        self._running.close()
        try:
            self._start(site, broker)
        except Exception as error:
            self._start(self._site, former)
            return str(error)
        return None

    def _prepare(self, site: Site) -> EmbeddedBroker | None:
        """Read every secret, and return the broker to be run, if any."""
        verify_routes(site.routes)
        if site.mqtt:
            site.mqtt.verify()
            return None
        path = site.store.path
        broker = EmbeddedBroker(site.broker, path.with_name(f"{path.name}-broker"))
        return self._broker if broker.is_like(self._broker) else broker

    def _start(self, site: Site, broker: EmbeddedBroker | None) -> None:
        self._use(broker)
        pipeline = Pipeline(site, self._store, site.mqtt or site.broker.mqtt)
        self._site, self._pipeline = site, self._running.enter_context(pipeline)

    def _use(self, broker: EmbeddedBroker | None) -> None:
        if broker is not self._broker:
            former, self._broker = self._broker, None
            if former:
                former.__exit__()
            self._broker = broker and broker.__enter__()
