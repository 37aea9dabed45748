"""What the agent finds wrong with itself: its store, disk, broker, backups and routes."""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime

from betawatch_agent.alerts.catalogue import route_alert
from betawatch_agent.alerts.recorder import own_watches
from betawatch_agent.alerts.service import Alerting, log_events
from betawatch_agent.alerts.standing import Finding
from betawatch_agent.alerts.watches import Persistence
from betawatch_agent.runtime.store_alarm import StoreAlarm
from betawatch_agent.site.settings import Site
from betawatch_state.database import StoreError
from betawatch_state.store import Store

MB = 10**6
MARGIN = 1.2  # The disk alert clears only with so much more room than it fires at.


class SelfChecks:
    def __init__(
        self,
        site: Site,
        store: Store,
        alerting: Alerting,
        distress: StoreAlarm,
        *,
        storing: Callable[[], str | None],
        broker: Callable[[], str | None],
        backups: Callable[[], Finding | None],
    ) -> None:
        """``storing`` and ``broker`` say what their trouble is, if they have any."""
        self._site, self._store, self._alerting, self._distress = site, store, alerting, distress
        self._storing, self._broker, self._backups = storing, broker, backups
        self._watches = {each.name: each for each in own_watches(site)}
        self._persistence = Persistence()
        self._recorded: dict[str, bool] = {}

    def check_store(self) -> None:
        """Call it every second or so. It never waits for the store."""
        finding = self._distress.finding(self._storing())
        if self._persistence.confirms(self._distress.watch, finding, time.monotonic()):
            log_events(self._distress.report(finding, datetime.now(UTC)))

    def check(self) -> None:
        """Call it likewise. It writes only when something has changed."""
        for name, finding in self._findings() if self._watches else ():
            watch = self._watches[name]
            confirmed = self._persistence.confirms(watch, finding, time.monotonic())
            if confirmed and self._recorded.get(name) != finding.holds:
                self._recorded.pop(name, None)
                with suppress(StoreError):  # ``check_store`` hears of it.
                    self._alerting.find(watch, finding)
                    self._recorded[name] = finding.holds

    def _findings(self) -> Iterator[tuple[str, Finding]]:
        site = self._site
        free, least = shutil.disk_usage(site.store.path).free / MB, site.alerting.disk.below_mb
        # Between the two limits, the alert stays as it is.
        is_low = free < least * (MARGIN if self._recorded.get("agent:disk") else 1)
        summary = f"The disk of the agent {site.name} has {free:,.0f} MB free."
        yield "agent:disk", Finding(is_low, round(free), summary)
        cause = self._broker()
        news = f"gets no readings from its broker: {cause}" if cause else "has its broker again"
        yield "agent:broker", Finding(bool(cause), None, f"The agent {site.name} {news}.")
        if finding := self._backups():
            yield "agent:backup", finding
        backlogs = self._store.notifications.backlogs() if site.routes else {}
        for name in site.routes:
            trouble = backlogs[name].trouble if name in backlogs else None
            news = f"is failing: {trouble}" if trouble else "works again."
            yield route_alert(name), Finding(bool(trouble), None, f"The route {name} {news}")
