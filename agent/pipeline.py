"""The running agent: its parts, wired together, started and stopped in order.

broker → Link → Ingest → store → Coalescer → Assessor → outbox → Publisher → Link → broker
                                                ↕
                                       LiveGrid ↔ Workers
"""

import json
import logging
from concurrent.futures import Future
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import partial
from threading import Event
from typing import Any, Self

from adapters import topics
from adapters.broker import EmbeddedBroker
from adapters.mqtt import Link, Subscription
from adapters.mqtt_settings import MqttSettings
from adapters.observations import format_time
from agent.alerting import Alerting
from agent.assessor import Assessor
from agent.coalescer import Coalescer
from agent.corrections import correct
from agent.dashboard import Dashboard
from agent.ingest import Ingest
from agent.live_grid import LiveGrid
from agent.publisher import Publisher
from agent.schedule import Schedule
from agent.site import Site
from agent.workers import Workers
from betawatch.errors import BetawatchError
from betawatch.grid.grid import Grid
from state.claim import claim
from state.store import Store

log = logging.getLogger(__name__)

TICK, HEARTBEAT, THINNING = 1, 60, 300  # Seconds.


class Pipeline:
    """Runs on threads of its own from ``with`` on. The caller calls ``tend`` every second or so."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._broker: EmbeddedBroker | None = None
        self._grids: dict[str, LiveGrid] = {}
        self._closing = Event()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._start(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.set()
        self._stack.close()
        log.info("Stopped.")

    @property
    def online(self) -> bool:
        return self._link.online

    def tend(self) -> None:
        """Do what cannot be left to the schedule, since the clock may have stopped that."""
        self._schedule.follow_clock()
        if self._broker:
            try:
                self._broker.revive()
            except (BetawatchError, OSError) as error:
                log.error("%s", error)

    def _start(self, stack: ExitStack) -> None:
        site, path = self._site, self._site.store.path
        stack.enter_context(claim(path))
        self._store = store = stack.enter_context(Store(path))
        if (mqtt := site.mqtt) is None:
            folder = path.with_name(f"{path.name}-broker")
            self._broker = stack.enter_context(EmbeddedBroker(site.broker, folder))
            mqtt = self._broker.mqtt
        log.info("Agent %s is watching %s.", site.name, ", ".join(site.assets))

        workers, self._schedule = Workers(), Schedule()
        self._publisher = Publisher(store, self._publish)
        self._alerting = Alerting(site, store, self._schedule, self._recorded)
        self._coalescer = Coalescer(lambda name: self._assessors[name].run())
        self._assessors = self._make_assessors(workers)
        commands = self._alerting.commands | {topics.CORRECTIONS: partial(correct, site, store)}
        self._ingest = Ingest(site, store, self._schedule, self._coalescer.request, commands)
        self._link = Link(mqtt, self._subscription(mqtt))
        self._dashboard = Dashboard(
            site,
            store,
            workers=workers,
            alerting=self._alerting,
            reassess=self._coalescer.request,
            health=self._health,
        )
        self._outside_writes = store.outside_writes()
        self._schedule.every(TICK, self._look_for_outside_writes)
        self._schedule.every(TICK, self._reassess_due)
        self._schedule.every(HEARTBEAT, self._beat)
        self._schedule.every(THINNING, self._thin)

        # They stop in reverse, so the link carries the last acknowledgements and messages.
        parts = (self._link, self._publisher, self._alerting, workers, self._coalescer)
        for part in (*parts, self._dashboard, self._ingest, self._schedule):
            stack.enter_context(part)
        for name in site.assets:
            self._coalescer.request(name)

    def _make_assessors(self, workers: Workers) -> dict[str, Assessor]:
        grids = self._grids
        assessors = {}
        for name, asset in self._site.assets.items():
            if (key := Grid(asset).model_fingerprint) not in grids:
                grids[key] = LiveGrid(self._store, asset, workers)
            grids[key].listeners.append(wake := partial(self._coalescer.request, name))
            assessors[name] = Assessor(
                name,
                asset,
                self._store,
                grids[key],
                workers,
                record=self._alerting.record,
                wake=wake,
                closing=self._closing,
            )
        return assessors

    def _subscription(self, mqtt: MqttSettings) -> Subscription:
        filters = self._ingest.filters
        return Subscription(
            client_id=mqtt.client_id or self._store.session.client_id(),
            status_topic=topics.status(self._site.name),
            filters=filters,
            old_filters=self._store.session.replace_filters(filters),
            on_message=self._ingest.receive,
            on_online=self._went_online,
            trust_queue=self._broker is not None,
        )

    def _went_online(self) -> None:
        self._publisher.reconnected()
        self._beat()

    def _publish(self, topic: str, payload: str) -> Future[str | None]:
        return self._link.publish(topic, payload)

    def _recorded(self, asset: str) -> None:
        self._publisher.wake()
        self._dashboard.changed(asset)

    def _look_for_outside_writes(self) -> None:
        """Take up what a command has stored: readings, corrections, grids or acknowledgements."""
        if (count := self._store.outside_writes()) == self._outside_writes:
            return
        for grid in self._grids.values():
            grid.look_for_import()
        self._alerting.look_again()
        self._publisher.wake()
        for name in self._assessors:
            self._coalescer.request(name)
        self._outside_writes = count

    def _health(self) -> dict[str, Any]:
        return {"online": self.online, **self._ingest.counts, "trouble": self._ingest.trouble}

    def _reassess_due(self) -> None:
        for name, assessor in self._assessors.items():
            if assessor.is_due:
                self._coalescer.request(name)

    def _beat(self) -> None:
        """Publish without touching the store, which may be what the trouble is."""
        now = format_time(datetime.now(UTC))
        beat = {"time": now, **self._ingest.counts, "trouble": self._ingest.trouble}
        self._link.publish(topics.heartbeat(self._site.name), json.dumps(beat), retain=False)

    def _thin(self) -> None:
        self._store.rejected.trim()
        for name in self._site.assets:
            self._store.assessments.thin(name, datetime.now(UTC))
