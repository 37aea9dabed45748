"""The parts of the running agent for one site file, wired together, started and stopped in order.

broker → Link → Ingest → store → Coalescer → Assessor → outbox → Publisher → Link → broker
                                                ↕
                                       LiveGrid ↔ Workers
"""

import json
import logging
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import partial
from threading import Event
from typing import Any, Self

from adapters import topics
from adapters.mqtt.link import Link, Message, Subscription
from adapters.mqtt.settings import MqttSettings
from adapters.observations import format_time
from agent.alerting.desk import Alerting
from agent.assessing.assessor import Assessor
from agent.assessing.coalescer import Coalescer
from agent.assessing.warmth import Warmth
from agent.fleet.handover import Handover
from agent.grids.live import LiveGrid
from agent.intake.corrections import correct
from agent.intake.ingest import Ingest
from agent.publisher import Publisher
from agent.schedule import Schedule
from agent.site.settings import Site
from agent.upkeep.distress import Distress
from agent.upkeep.housekeeping import Housekeeping
from agent.upkeep.roll_call import RollCall
from agent.upkeep.vitals import Vitals
from agent.upkeep.watchdog import Watchdog
from agent.web.dashboard import Dashboard
from agent.workers.pool import Workers
from betawatch.grid.grid import Grid
from state.store import Store

log = logging.getLogger(__name__)

TICK, HEARTBEAT = 1, 60  # Seconds.
LONGEST_ASSESSMENT = 3600  # It may have to read years of readings again.


class Assembly:
    """Runs on threads of its own from ``with`` on."""

    def __init__(self, site: Site, store: Store, mqtt: MqttSettings) -> None:
        self._site, self._store, self._closing = site, store, Event()
        self._grids: dict[str, LiveGrid] = {}
        self._assessing: dict[str, object] = {}
        self._stuck: list[str] = []
        self._workers, self._schedule, self._distress = Workers(), Schedule(), Distress(site)
        self._publisher = Publisher(store, self._publish, lambda *sent: self._link.echo(*sent))
        self._alerting = Alerting(site, store, self._schedule, self._recorded)
        self._coalescer = Coalescer(self._assess)
        self._assessors = self._make_assessors(self._workers)
        self._warmth = Warmth(lambda name: self._assessors[name].cool())
        self._handover = Handover(
            site,
            store,
            record=self._alerting.record,
            wake=self._coalescer.request,
            publish=partial(self._publish, retain=False),
        )
        self._connect(mqtt)
        self._dashboard = Dashboard(
            site,
            store,
            workers=self._workers,
            alerting=self._alerting,
            reassess=self._coalescer.request,
            fleet=self._handover.fleet,
            health=lambda: {"online": self.online, **self._pulse()},
        )
        self._outside_writes = store.outside_writes()
        self._schedule.every(TICK, self._look_for_outside_writes)
        self._schedule.every(TICK, self._reassess_due)
        self._schedule.every(TICK, self._handover.tend)
        self._schedule.every(HEARTBEAT, self._beat)
        self._look_after_itself()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            # The dashboard's port may be taken, which must show before any alert is touched.
            # They stop in reverse, so the link carries the last acknowledgements and messages.
            for part in (
                *(self._dashboard, self._link, self._publisher, self._distress, self._alerting),
                *(self._workers, self._coalescer, self._ingest, self._handover, self._schedule),
            ):
                stack.enter_context(part)
            self._stack = stack.pop_all()
        names = [*self._site.assets]
        more = f" and {len(names) - 10:,} more" if len(names) > 10 else ""
        log.info("Agent %s is watching %s%s.", self._site.name, ", ".join(names[:10]), more)
        for name in names:
            self._recorded(name)
            self._coalescer.request(name)
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.set()
        self._stack.close()

    @property
    def online(self) -> bool:
        return self._link.online

    def tend(self, seconds: float) -> list[str]:
        """Do what a jump of the clock may have stopped, and name the parts that are stuck."""
        self._schedule.follow_clock()
        if (stuck := self._watchdog.stuck(seconds)) and stuck != self._stuck:
            log.error("The agent is stuck in %s, and needs a restart.", " and ".join(stuck))
        self._stuck = stuck
        return stuck

    def _connect(self, mqtt: MqttSettings) -> None:
        site, store = self._site, self._store
        commands: dict[str, Callable[[Message], object]] = self._alerting.commands | {
            topics.CORRECTIONS: partial(correct, site, store)
        }
        status, unretained = topics.status(site.name), partial(self._publish, retain=False)
        commands |= self._handover.commands
        roll_call = RollCall(mqtt, store, site.store.path, status, unretained)
        if site.mqtt:
            commands[roll_call.topic] = lambda _: None  # Only to subscribe to it.

        def receive(message: Message) -> None:
            roll_call.answer(message)
            self._ingest.receive(message)

        self._ingest = Ingest(site, store, self._schedule, self._coalescer.request, commands)
        subscription = Subscription(
            client_id=roll_call.client_id,
            status_topic=status,
            filters=self._ingest.filters,
            old_filters=store.session.replace_filters(self._ingest.filters),
            on_message=receive,
            on_online=self._went_online,
            trust_queue=site.mqtt is None,
            objection=roll_call.objection if site.mqtt else lambda _: None,
        )
        self._link = Link(mqtt, subscription)

    def _look_after_itself(self) -> None:
        housekeeping = Housekeeping(self._site, self._store, self._schedule, self._closing)
        vitals = Vitals(
            self._site,
            self._store,
            self._alerting,
            self._distress,
            storing=self.store_trouble,
            broker=lambda: self._link.trouble,
            backups=lambda: housekeeping.backups,
        )
        self._schedule.every(TICK, vitals.check)
        self._schedule.every(TICK, vitals.check_store)
        self._watchdog = watchdog = Watchdog()
        watchdog.watch("connecting", self._link.progress)
        watchdog.watch("storing", self._ingest.progress)
        watchdog.watch("publishing", self._publisher.progress)
        # A large import is read for the rules on channels in one go.
        watchdog.watch("alerting", self._alerting.progress, LONGEST_ASSESSMENT)
        watchdog.watch("scheduling", self._schedule.progress(self._reassess_due))
        watchdog.watch("assessing", self._oldest_assessment, LONGEST_ASSESSMENT)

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

    def _assess(self, name: str) -> None:
        if not self._handover.admits(name):
            return
        self._assessing[name] = object()
        try:
            self._assessors[name].run()
        finally:
            del self._assessing[name]
        self._warmth.used(name)

    def _oldest_assessment(self) -> object:
        return next(iter(self._assessing.copy().values()), None)

    def _went_online(self) -> None:
        self._publisher.reconnected()
        self._handover.went_online()
        self._beat()

    def _publish(self, topic: str, payload: str, *, retain: bool = True) -> Future[str | None]:
        return self._link.publish(topic, payload, retain=retain)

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

    def store_trouble(self) -> str | None:
        return self._store.damage or self._ingest.trouble or self._alerting.trouble

    def _pulse(self) -> dict[str, Any]:
        stuck = f"The agent is stuck in {' and '.join(self._stuck)}." if self._stuck else None
        return {**self._ingest.counts, "trouble": self.store_trouble() or stuck}

    def _reassess_due(self) -> None:
        for name, assessor in self._assessors.items():
            if assessor.is_due and self._handover.admits(name):
                self._coalescer.request(name)

    def _beat(self) -> None:
        """Publish without touching the store, which may be what the trouble is."""
        beat = {"time": format_time(datetime.now(UTC)), **self._pulse()}
        self._publish(topics.heartbeat(self._site.name), json.dumps(beat), retain=False)
