"""Alerts in the running agent: it records each assessment, and does what falls due in between."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Self

from betawatch import Assessment
from betawatch.errors import ReadingError
from betawatch_adapters import topics
from betawatch_adapters.mqtt.link import Message
from betawatch_agent.alerts import Alert, AlertError
from betawatch_agent.alerts.actions import Acknowledge, Action, Shelve, Unshelve, parse_action
from betawatch_agent.alerts.notifier import Notifier
from betawatch_agent.alerts.recorder import Recorder
from betawatch_agent.alerts.standing import Finding
from betawatch_agent.alerts.watches import Watch
from betawatch_agent.cli.terminal.alerts import describe_event
from betawatch_agent.schedule import Schedule
from betawatch_agent.site.settings import Site
from betawatch_state.database import StoreError
from betawatch_state.store import Store

log = logging.getLogger(__name__)

TICK, RETRIED_WITHIN = 1, 60  # Seconds.


class Alerting:
    def __init__(
        self, site: Site, store: Store, schedule: Schedule, on_change: Callable[[str], object]
    ) -> None:
        """``on_change`` hears of each asset for which something is in the outbox."""
        self._site, self._store, self._on_change = site, store, on_change
        self.commands: dict[str, Callable[[Message], object]] = {}
        if site.alerting.operate_over_mqtt:
            self.commands[topics.ACTIONS] = self._obey
        self._recorder, self._notifier = Recorder(site, store), Notifier(site.routes, store)
        self._last_event = store.alerts.newest()
        self._refused: dict[str, tuple[float, str]] = {}
        schedule.every(TICK, self._tick)
        self.progress = schedule.progress(self._tick)

    def __enter__(self) -> Self:
        log_events(self._recorder.start(datetime.now(UTC)))
        self._notifier.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        self._notifier.__exit__()

    @property
    def trouble(self) -> str | None:
        """Why an assessment or a finding cannot be committed, while that is being tried."""
        lately = time.monotonic() - RETRIED_WITHIN
        return next((why for when, why in self._refused.copy().values() if when > lately), None)

    def record(self, assessment: Assessment) -> None:
        """Commit an assessment with the alerts that it changes, or raise ``StoreError``."""
        with self._committing(assessment.asset):
            self._report(assessment.asset, self._recorder.record(assessment, datetime.now(UTC)))

    def find(self, watch: Watch, finding: Finding) -> None:
        """Commit a finding of one of the agent's own alerts, or raise ``StoreError``."""
        with self._committing(watch.name):
            if events := self._recorder.find(watch, finding, datetime.now(UTC)):
                self._report(watch.asset, events)

    def acknowledge(
        self, asset: str, alert: str, *, by: str, note: str = "", id: str | None = None
    ) -> None:
        """With ``id``, refuse if the alert has fired again since the operator saw that one."""
        self._act(asset, alert, Acknowledge(by=by, note=note, id=id))

    def shelve(self, asset: str, alert: str, *, until: datetime, by: str, note: str = "") -> None:
        self._act(asset, alert, Shelve(until=until, by=by, note=note))

    def unshelve(self, asset: str, alert: str, *, by: str, note: str = "") -> None:
        self._act(asset, alert, Unshelve(by=by, note=note))

    def look_again(self) -> None:
        """Hear that another process has written to the store."""
        assets, self._last_event = self._store.alerts.changed(after=self._last_event)
        for asset in assets:
            self._report(asset, [])

    @contextmanager
    def _committing(self, subject: str) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self._refused[subject] = time.monotonic(), str(error)
            raise
        self._refused.pop(subject, None)

    def _act(self, asset: str, alert: str, action: Action) -> None:
        self._report(asset, self._recorder.act(asset, alert, action, datetime.now(UTC)))

    def _obey(self, message: Message) -> None:
        asset, alert, verb = topics.parse_action(message.topic)
        if asset in self._site.assets or not self._site.mqtt:  # Or else it is another agent's.
            try:
                self._act(asset, alert, parse_action(verb, message.payload))
            except AlertError as error:
                raise ReadingError(str(error)) from None

    def _tick(self) -> None:
        # Readings come first, since one of them may call off an all-clear that is waiting.
        for asset in self._store.alerts.unread():
            if events := self._recorder.read(asset, datetime.now(UTC)):
                self._report(asset, events)
        self._notifier.wake()
        for asset in self._store.alerts.due(datetime.now(UTC)):
            self._report(asset, self._recorder.tick(asset, datetime.now(UTC)))

    def _report(self, asset: str, events: list[Alert]) -> None:
        self._on_change(asset)
        self._notifier.wake()
        log_events(events)


def log_events(events: Iterable[Alert]) -> None:
    for alert in events:
        level = logging.WARNING if alert.firing else logging.INFO
        log.log(level, "%s: %s", alert.asset, describe_event(alert))
