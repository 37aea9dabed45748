"""Assesses what a store holds, on request and outside the pipeline."""

from collections.abc import Sequence
from datetime import UTC, datetime

from betawatch import Assessment, Model
from betawatch.analysis.comparison import Settle
from betawatch.assessment.plot_data import PlotData
from betawatch.inference.posterior import Posterior
from betawatch.series.statistics import RunningStatistics
from betawatch.surrogate.grid import Grid
from betawatch.updater import Updater
from betawatch_adapters.observations import Observation
from betawatch_adapters.solvers import can_solve
from betawatch_agent.assessing.follower import Follower
from betawatch_agent.assessing.grids.stored import load_grid, retry_failed_nodes
from betawatch_agent.assessing.prior_curve import PriorCurve
from betawatch_agent.assessing.progress import WatchedJobs
from betawatch_agent.assessing.replay import statistics_until
from betawatch_agent.assessing.updaters import updater_for
from betawatch_agent.site.settings import Asset
from betawatch_agent.terminal.display import console
from betawatch_agent.terminal.grids import shortfall
from betawatch_agent.workers.pool import Workers
from betawatch_state.store import Store


class Offline:
    """It records no assessment, and waits for the final answer. One thread may use it at a time."""

    def __init__(
        self, name: str, asset: Asset, store: Store, workers: Workers, grid: Grid | None = None
    ) -> None:
        self.name, self.asset, self._store = name, asset, store
        self.grid = grid or load_grid(store, asset.compiled)
        retry_failed_nodes(self.grid)
        self._follower = Follower(name, asset.compiled, store)
        self._jobs = WatchedJobs(workers, name)
        self._updater: Updater | None = None
        self._has_warned = False

    def assess(self, time: datetime, unstored: Sequence[Observation] = ()) -> Assessment:
        """Assess as at ``time``. Each call reads only what has been stored since the last.

        Any ``unstored`` observations count too, and go on counting in later calls.
        """
        statistics = self._follower.complete(self._jobs)
        for each in unstored:
            statistics.add(each.values, each.time or time)
        return self._settle(statistics, time)

    def assess_until(self, time: datetime) -> Assessment:
        """Assess as at ``time``, without the readings of later times."""
        statistics = statistics_until(self._store, self.name, self.asset.compiled, time)
        return self._settle(statistics, time)

    def variants(self, time: datetime | None) -> Settle:
        """Return what assesses other models on the readings stored so far. It stores no grid."""
        name, store, end = self.name, self._store, self._store.history.last(self.name)
        now, until = time or datetime.now(UTC), time or datetime.max.replace(tzinfo=UTC)

        def settle(model: Model) -> tuple[Posterior | None, Assessment]:
            grid = Grid(model.compiled)
            updater = Updater(
                statistics_until(store, name, model.compiled, until, end),
                self.grid if grid.fingerprint == self.grid.fingerprint else grid,
                name=name,
                stages=store.stages,
                can_solve=can_solve(model),
            )
            assessment = updater.settle(self._jobs, now, forecasts=False)
            return updater.posterior, assessment

        return settle

    def _settle(self, statistics: RunningStatistics, time: datetime) -> Assessment:
        self._updater = updater_for(
            self.name, self.asset, self._store, statistics, self.grid, self._updater
        )
        assessment = self._updater.settle(self._jobs, time)
        if len(self.grid.wanted()) and not (self._has_warned or self._updater.is_direct):
            # "grid export" can list the prior's nodes, but not those that other readings need.
            lines = shortfall(self.grid, in_full=bool(self.grid.nodes()[1].ok.any()))
            console(stderr=True).print("\n".join([f"{self.name}: the grid is incomplete.", *lines]))
            self._has_warned = True
        return assessment

    def plot_data(self, time: datetime) -> PlotData:
        """Return the distributions behind the last assessment, which was as at ``time``."""
        assert self._updater is not None
        (prior := PriorCurve()).plot_data(self._updater, time)
        self._jobs.finish(prior.jobs)
        return prior.plot_data(self._updater, time)
