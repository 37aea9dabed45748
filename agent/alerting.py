"""Alerts in the running agent: it records each assessment, and does what falls due in between."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Self

from adapters.mqtt import Message
from agent.alert_display import describe_alert
from agent.recorder import record, retire_removed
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
        retire_removed(store, site.assets)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def record(self, assessment: Assessment) -> None:
        """Commit an assessment with the alerts that it changes, or raise ``StoreError``."""
        name = assessment.asset
        alerts = record(self._store, assessment, self._site.assets[name].alerts, datetime.now(UTC))
        self._on_change(name)
        for alert in alerts:
            level = logging.WARNING if alert.state == "firing" else logging.INFO
            log.log(level, "%s: %s", name, describe_alert(alert))

    def look_again(self) -> None:
        """Hear that another process, or a command by message, has written to the store."""
