"""What the pages and the API know of the whole site."""

import time
from collections.abc import Callable
from threading import Lock
from typing import Any
from uuid import uuid4
from zoneinfo import ZoneInfo

from starlette.exceptions import HTTPException

from betawatch import Assessment
from betawatch.settings import suggest
from betawatch_adapters.observations import quote
from betawatch_agent.alerts import AGENT, Alert, current_alerts
from betawatch_agent.fleet.listener import Fleet
from betawatch_agent.site.settings import Site
from betawatch_agent.web.asset_summary import AssetSummary, open_alerts
from betawatch_state.store import Store

PAGE_LIFE = 30  # Seconds after which a page is made again, for the sake of its "3 minutes ago".


class SiteView:
    """``store`` is a connection of its own, so that no page can keep a reading waiting."""

    def __init__(
        self,
        site: Site,
        store: Store,
        health: Callable[[], dict[str, Any]],
        fleet: Fleet | None = None,
    ) -> None:
        self.site, self.store, self.health, self.fleet = site, store, health, fleet
        self.zone = ZoneInfo(site.agent.timezone)
        self._summaries: dict[str, AssetSummary] = {}
        self._stale: set[str] = set()
        self._changes = uuid4().int
        self._reading = Lock()

    def changed(self, asset: str) -> None:
        self._stale.add(asset)
        self._changes += 1

    @property
    def revision(self) -> str:
        """An entity tag that changes whenever a page may have."""
        marks = self._changes, self.store.outside_writes(), self.trouble, time.time() // PAGE_LIFE
        return f'"{hash(marks)}"'

    @property
    def trouble(self) -> str | None:
        """Why readings are not coming in, if they are not."""
        health = self.health()
        return health["trouble"] or (None if health["online"] else "The broker cannot be reached.")

    def summary(self, asset: str) -> AssetSummary:
        if asset not in self.site.assets:
            hint = suggest(asset, self.site.assets)
            raise HTTPException(404, f"The site has no asset {quote(asset)}.{hint}")
        with self._reading:
            if asset in self._stale:
                self._stale.remove(asset)  # First, in case it changes again meanwhile.
                self._summaries.pop(asset, None)
            if asset not in self._summaries:
                self._summaries[asset] = self._read(asset)
            return self._summaries[asset]

    def summaries(self) -> list[AssetSummary]:
        """Return the most urgent first."""
        return sorted(map(self.summary, self.site.assets), key=lambda each: each.urgency)

    def agent_alerts(self) -> list[Alert]:
        """Return those of the agent's own alerts that have a state."""
        return list(current_alerts(self.store, AGENT).values())

    def open_alerts(self) -> list[Alert]:
        alerts = [alert for name in self.site.assets for alert in self.summary(name).open]
        return open_alerts([*alerts, *self.agent_alerts()])

    def events(self, count: int) -> list[Alert]:
        return [*map(Alert.model_validate_json, self.store.overview.events(None, count))]

    def _read(self, asset: str) -> AssetSummary:
        latest = self.store.assessments.latest(asset)
        return AssetSummary(
            asset=asset,
            assessment=Assessment.model_validate_json(latest[0]) if latest else None,
            alerts=list(current_alerts(self.store, asset).values()),
            rules=self.site.assets[asset].alerts,
        )
