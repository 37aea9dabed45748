"""Assesses what a store holds, on request and outside the pipeline."""

from collections.abc import Sequence
from datetime import datetime

from adapters.observations import Observation
from agent.evidence import feed
from agent.grids import load_grid, settle
from agent.site import Asset
from agent.workers import Workers
from betawatch import Assessment, Monitor
from state.store import Store


class Offline:
    """It records nothing, and waits for the final answer. One thread may use it at a time."""

    def __init__(self, name: str, asset: Asset, store: Store, workers: Workers) -> None:
        self._name, self._asset, self._store, self._workers = name, asset, store, workers
        self._monitor = Monitor(asset, name=name, grid=load_grid(store, asset))
        self._last = 0

    def assess(self, time: datetime) -> Assessment:
        """Assess as at ``time``. Each call reads only what has been stored since the last."""
        for last, _ in feed(self._monitor, self._asset, self._store, self._name, after=self._last):
            self._last = last
        return settle(self._monitor, self._workers, label=self._name, time=time)

    def preview(self, observations: Sequence[Observation], time: datetime) -> Assessment:
        """Assess as if these were stored too."""
        self.assess(time)
        own = self._monitor
        monitor = Monitor(own.model, name=own.name, grid=own.grid, evidence=own.evidence.copy())
        for each in observations:
            monitor.add(each.values)
        return settle(monitor, self._workers, label=self._name, time=time)
