"""The agent's checks of its own store, disk, broker, backups and routes, which raise alerts."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress

from betawatch_agent.alerts import AGENT, Alerting, Evaluation, current_alerts, route_alert
from betawatch_agent.site.settings import Site
from betawatch_state.database import StoreError
from betawatch_state.store import Store

MB = 10**6
DEADBAND = 1.2  # The disk alert clears only with so much more room than it fires at.


class SelfChecks:
    def __init__(
        self,
        site: Site,
        store: Store,
        alerting: Alerting,
        *,
        storing: Callable[[], str | None],
        broker: Callable[[], str | None],
        backups: Callable[[], Evaluation | None],
    ) -> None:
        """``storing`` and ``broker`` say what their trouble is, if they have any."""
        self._site, self._store, self._alerting = site, store, alerting
        self._storing, self._broker, self._backups = storing, broker, backups
        disk = current_alerts(store, AGENT).get("agent:disk")
        self._disk_is_low = disk is not None and disk.firing

    def check_store(self) -> None:
        """Call it every second or so. It never waits for the store."""
        trouble = self._storing()
        failing = f"cannot use its store, so its figures and alerts are out of date. {trouble}"
        state = failing if trouble else "can use its store again."
        summary = f"The agent {self._site.name} {state}"
        self._alerting.report_store(Evaluation(bool(trouble), None, summary))

    def check(self) -> None:
        """Call it likewise, on another thread: it may wait for the store."""
        for name, evaluation in self._evaluate():
            with suppress(StoreError):  # ``check_store`` reports it.
                self._alerting.report(name, evaluation)

    def _evaluate(self) -> Iterator[tuple[str, Evaluation]]:
        site = self._site
        free, least = shutil.disk_usage(site.store.path).free / MB, site.alerting.disk.below_mb
        self._disk_is_low = free < least * (DEADBAND if self._disk_is_low else 1)
        summary = f"The disk of the agent {site.name} has {free:,.0f} MB free."
        yield "agent:disk", Evaluation(self._disk_is_low, round(free), summary)
        cause = self._broker()
        state = f"gets no readings from its broker: {cause}" if cause else "has its broker again"
        yield "agent:broker", Evaluation(bool(cause), None, f"The agent {site.name} {state}.")
        if evaluation := self._backups():
            yield "agent:backup", evaluation
        backlogs = self._store.notifications.backlogs() if site.routes else {}
        for name in site.routes:
            trouble = backlogs[name].trouble if name in backlogs else None
            state = f"is failing: {trouble}" if trouble else "works again."
            yield route_alert(name), Evaluation(bool(trouble), None, f"The route {name} {state}")
