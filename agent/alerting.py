"""Alerts in the running agent: it records each assessment, and does what falls due in between."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Self

from adapters.mqtt import Message
from agent.alert_display import describe_alert
from agent.alerts import Alert
from agent.alerts.actions import Acknowledge, Action, Shelve, Unshelve
from agent.recorder import Recorder
from agent.schedule import Schedule
from agent.site import Site
from betawatch import Assessment
from state.store import Store

log = logging.getLogger(__name__)


class Alerting:
    def __init__(
        self, site: Site, store: Store, schedule: Schedule, on_change: Callable[[str], object]
    ) -> None:
        """``on_change`` hears of each asset for which something is in the outbox."""
        self._site, self._store, self._on_change = site, store, on_change
        self.commands: dict[str, Callable[[Message], object]] = {}
        self._recorder = Recorder(site, store)
        self._recorder.retire_removed(datetime.now(UTC))
        schedule.every(1, self._tick)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def record(self, assessment: Assessment) -> None:
        """Commit an assessment with the alerts that it changes, or raise ``StoreError``."""
        self._report(assessment.asset, self._recorder.record(assessment, datetime.now(UTC)))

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
        """Hear that another process, or a command by message, has written to the store."""

    def _act(self, asset: str, alert: str, action: Action) -> None:
        self._report(asset, self._recorder.act(asset, alert, action, datetime.now(UTC)))

    def _tick(self) -> None:
        for asset in self._store.alerts.due(now := datetime.now(UTC)):
            self._report(asset, self._recorder.tick(asset, now))

    def _report(self, asset: str, events: list[Alert]) -> None:
        self._on_change(asset)
        for alert in events:
            level = logging.WARNING if alert.firing else logging.INFO
            log.log(level, "%s: %s", asset, describe_alert(alert))
