"""Assesses what a store holds, on request and outside the pipeline."""

from collections.abc import Sequence
from datetime import datetime

from betawatch import Assessment
from betawatch.surrogate.grid import Grid
from betawatch_adapters.observations import Observation
from betawatch_agent.alerts import forecast_thresholds
from betawatch_agent.assessing.follower import Follower
from betawatch_agent.assessing.grids.stored import load_grid, settle
from betawatch_agent.site.settings import Asset
from betawatch_agent.terminal.display import console
from betawatch_agent.terminal.grids import NodeProgress, shortfall
from betawatch_agent.workers.pool import Workers
from betawatch_state.store import Store


class Offline:
    """It records no assessment, and waits for the final answer. One thread may use it at a time."""

    def __init__(
        self, name: str, asset: Asset, store: Store, workers: Workers, grid: Grid | None = None
    ) -> None:
        self._name, self._asset, self._store, self._workers = name, asset, store, workers
        self.grid = grid or load_grid(store, asset.compiled)
        self._follower, self._has_warned = self._follow(), False

    def assess(self, time: datetime) -> Assessment:
        """Assess as at ``time``. Each call reads only what has been stored since the last."""
        self._follower.catch_up()
        return self._settle(self._follower, time)

    def preview(self, observations: Sequence[Observation], time: datetime) -> Assessment:
        """Assess as if these were stored too."""
        (follower := self._follow()).catch_up()
        for each in observations:
            follower.monitor.add(each.values, times=each.time or time)
        return self._settle(follower, time)

    def _follow(self) -> Follower:
        thresholds = forecast_thresholds(self._asset.alerts)
        return Follower(self._name, self._asset.compiled, self._store, self.grid, thresholds)

    def _settle(self, follower: Follower, time: datetime) -> Assessment:
        monitor = follower.monitor
        while True:
            assessment = settle(monitor, self._workers, label=self._name, time=time)
            if not (jobs := monitor.jobs()):
                break
            with NodeProgress(self._name, "simulations") as progress:
                progress.expect(len(jobs))
                for job, future in zip(jobs, self._workers.run(jobs), strict=True):
                    follower.finish(job, future.result())
                    progress.advance(1)
        if len(self.grid.wanted()) and not self._has_warned:
            # "grid export" can list the prior's nodes, but not those that other readings need.
            lines = shortfall(self.grid, in_full=bool(self.grid.nodes()[1].ok.any()))
            console(stderr=True).print(
                "\n".join([f"{self._name}: the grid is incomplete.", *lines])
            )
            self._has_warned = True
        return assessment
