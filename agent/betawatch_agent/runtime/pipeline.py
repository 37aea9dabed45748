"""The parts of the running agent for one site file, wired together, started and stopped in order.

broker → Link → Ingest → store → Assessing → Alerting → outbox → Publisher → Link → broker
                                     ↕
                                  Workers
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

from betawatch_adapters import topics
from betawatch_adapters.mqtt.link import Link, Message, Subscription
from betawatch_adapters.mqtt.settings import MqttSettings
from betawatch_adapters.observations import format_time
from betawatch_adapters.schedule import Schedule
from betawatch_agent.alerts import AGENT, Alerting
from betawatch_agent.assessing.service import Assessing
from betawatch_agent.fleet.handover import Handover
from betawatch_agent.ingest.corrections import correct
from betawatch_agent.ingest.ingest import Ingest
from betawatch_agent.runtime.duplicate_session import DuplicateSession
from betawatch_agent.runtime.housekeeping import Housekeeping
from betawatch_agent.runtime.process import trim_memory
from betawatch_agent.runtime.publisher import Publisher
from betawatch_agent.runtime.self_checks import SelfChecks
from betawatch_agent.runtime.watchdog import Watchdog
from betawatch_agent.site.settings import Site, listing
from betawatch_agent.web.inspections import Inspections
from betawatch_agent.workers.pool import Workers
from betawatch_state.store import Store

log = logging.getLogger(__name__)

TICK, TRIM, HEARTBEAT = 1, 2, 60  # Seconds.
LONGEST_ASSESSMENT = 600  # Seconds. Long work runs as jobs, but a model's own code may be slow.


class Pipeline:
    """Runs on threads of its own from ``with`` on."""

    def __init__(self, site: Site, store: Store, mqtt: MqttSettings) -> None:
        self._site, self._store, self._closing = site, store, Event()
        self._stuck: list[str] = []
        self._workers, self._schedule = Workers(), Schedule()
        self._publisher = Publisher(store, self._publish, lambda *sent: self._link.echo(*sent))
        self._alerting = Alerting(site.alert_config(), store, self._recorded)
        self._assessing = Assessing(
            site.assets,
            store,
            self._workers,
            record=self._alerting.record,
            admits=lambda asset: self._handover.admits(asset),
        )
        self._handover: Handover = Handover(
            site,
            store,
            record=self._alerting.record,
            wake=self._assessing.request,
            publish=partial(self._publish, retain=False),
        )
        self._connect(mqtt)
        self._mark_changed: Callable[[str], object] = lambda _: None  # Until there is a dashboard.
        self._outside_writes = store.outside_writes()
        self._schedule_work()
        self._watchdog = self._make_watchdog()

    def __enter__(self) -> Self:
        site = self._site
        with ExitStack() as stack:
            if site.web.enabled:  # Its port may be taken, which must show before any alert changes.
                self._start_dashboard(stack)
            # They stop in reverse, so the link carries the last acknowledgements and messages.
            parts = self._link, self._publisher, self._alerting, self._workers, self._assessing
            for part in (*parts, self._ingest, self._handover.fleet, self._schedule):
                if part is not None:
                    stack.enter_context(part)
            self._stack = stack.pop_all()
        log.info("Agent %s is watching %s.", site.name, listing(site.assets))
        self._recorded(AGENT)
        for name in site.assets:
            self._recorded(name)
            self._assessing.request(name)
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.set()
        self._stack.close()

    @property
    def online(self) -> bool:
        return self._link.online

    def poll(self, seconds: float) -> list[str]:
        """Restart periodic work after a jump of the clock, and name the parts that are stuck."""
        self._schedule.follow_clock()
        if (stuck := self._watchdog.stuck(seconds)) and stuck != self._stuck:
            log.error("The agent is stuck in %s, and needs a restart.", " and ".join(stuck))
        self._stuck = stuck
        return stuck

    def _connect(self, mqtt: MqttSettings) -> None:
        site, store = self._site, self._store
        commands: dict[str, Callable[[Message], object]] = {
            topics.CORRECTIONS: partial(correct, site, store)
        }
        if site.alerting.operate_over_mqtt:
            commands[topics.ACTIONS] = self._operate
            commands[f"{topics.agent_alert(site.name, '+')}/+"] = self._operate_own
        status, unretained = topics.status(site.name), partial(self._publish, retain=False)
        commands |= self._handover.commands
        duplicate = DuplicateSession(mqtt, store, site.store.path, status, unretained)
        if site.mqtt:
            commands[duplicate.topic] = lambda _: None  # Only to subscribe to it.

        def receive(message: Message) -> None:
            duplicate.answer(message)
            self._ingest.receive(message)

        self._ingest = Ingest(site, store, self._schedule, self._assessing.request, commands)
        subscription = Subscription(
            client_id=duplicate.client_id,
            status_topic=status,
            filters=self._ingest.filters,
            old_filters=store.session.replace_filters(self._ingest.filters),
            on_message=receive,
            on_online=self._went_online,
            trust_queue=site.mqtt is None,
            objection=duplicate.objection if site.mqtt else lambda _: None,
        )
        self._link = Link(mqtt, subscription)

    def _start_dashboard(self, stack: ExitStack) -> None:
        # Only an agent with a dashboard pays for its libraries.
        from betawatch_agent.web.dashboard import dashboard

        def health() -> dict[str, Any]:
            return {"online": self.online, **self._health()}

        inspections = Inspections(self._site, self._store, self._workers, self._assessing.request)
        serving = dashboard(self._site, self._alerting, inspections, health, self._handover.fleet)
        self._mark_changed = stack.enter_context(serving).changed

    def _operate(self, message: Message) -> None:
        asset, alert, verb = topics.parse_action(message.topic)
        if asset in self._site.assets or not self._site.mqtt:  # Or else it is another agent's.
            self._alerting.obey(asset, alert, verb, message.payload)

    def _operate_own(self, message: Message) -> None:
        _, alert, verb = topics.parse_action(message.topic)
        self._alerting.obey(AGENT, alert, verb, message.payload)

    def _schedule_work(self) -> None:
        housekeeping = Housekeeping(self._site, self._store, self._schedule, self._closing)
        checks = SelfChecks(
            self._site,
            self._store,
            self._alerting,
            storing=self.store_trouble,
            broker=lambda: self._link.trouble,
            backups=lambda: housekeeping.backups,
        )
        every = self._schedule.every
        every(TICK, self._assessing.request_due, checks.check_store)  # Neither waits for the store.
        every(TICK, self._look_for_outside_writes, self._handover.poll, checks.check)
        every(TICK, lambda: self._alerting.tick(self._closing))
        every(TRIM, trim_memory)
        every(HEARTBEAT, self._send_heartbeat)

    def _make_watchdog(self) -> Watchdog:
        watchdog = Watchdog()
        watchdog.watch("connecting", self._link.progress)
        watchdog.watch("storing", self._ingest.progress)
        watchdog.watch("publishing", self._publisher.progress)
        watchdog.watch("alerting", lambda: self._alerting.rounds)
        watchdog.watch("scheduling", self._schedule.progress(self._assessing.request_due))
        watchdog.watch("assessing", self._assessing.progress, LONGEST_ASSESSMENT)
        return watchdog

    def _went_online(self) -> None:
        self._publisher.reconnected()
        self._handover.went_online()
        self._send_heartbeat()

    def _publish(self, topic: str, payload: str, *, retain: bool = True) -> Future[str | None]:
        return self._link.publish(topic, payload, retain=retain)

    def _recorded(self, asset: str) -> None:
        self._publisher.wake()
        self._mark_changed(asset)

    def _look_for_outside_writes(self) -> None:
        """Act on what a command has stored: readings, corrections, grids or acknowledgements."""
        if (count := self._store.outside_writes()) == self._outside_writes:
            return
        self._alerting.look_again()
        self._publisher.wake()
        self._assessing.look_again()
        self._outside_writes = count

    def store_trouble(self) -> str | None:
        return self._store.damage or self._ingest.trouble or self._alerting.trouble

    def _health(self) -> dict[str, Any]:
        stuck = f"The agent is stuck in {' and '.join(self._stuck)}." if self._stuck else None
        return {**self._ingest.counts, "trouble": self.store_trouble() or stuck}

    def _send_heartbeat(self) -> None:
        """Publish without touching the store, which may be what the trouble is."""
        beat = {"time": format_time(datetime.now(UTC)), **self._health()}
        self._publish(topics.heartbeat(self._site.name), json.dumps(beat), retain=False)
