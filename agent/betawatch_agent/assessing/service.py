"""Keeps every asset of the running agent assessed."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Self

from betawatch import Assessment
from betawatch.surrogate.grid import Grid
from betawatch_agent.assessing.assessor import Assessor
from betawatch_agent.assessing.coalescer import Coalescer
from betawatch_agent.assessing.grids.shared import SharedGrid
from betawatch_agent.assessing.posterior_cache import PosteriorCache
from betawatch_agent.assessing.prior_curve import PriorCurve
from betawatch_agent.assessing.turns import LayingTurns
from betawatch_agent.site.settings import Asset
from betawatch_agent.workers.pool import Workers
from betawatch_state.checkpoints import Position
from betawatch_state.store import Store


class Assessing:
    def __init__(
        self,
        assets: Mapping[str, Asset],
        store: Store,
        workers: Workers,
        *,
        record: Callable[[Assessment, Position], object],
        admits: Callable[[str], bool],
    ) -> None:
        """``admits`` says whether an asset may be assessed yet."""
        self._admits, self._coalescer = admits, Coalescer(self._assess)
        self.request = self._coalescer.request
        self._running: dict[str, object] = {}
        self._grids: dict[str, SharedGrid] = {}
        self._assessors, self._turns = {}, LayingTurns(self.request)
        shared: dict[int, tuple[SharedGrid, PriorCurve]] = {}  # By model: assets alike have one.
        for name, asset in assets.items():
            if id(model := asset.compiled) not in shared:
                if (key := Grid(model).model_fingerprint) not in self._grids:
                    self._grids[key] = SharedGrid(store, model, workers)
                shared[id(model)] = self._grids[key], PriorCurve()
            grid, prior = shared[id(model)]
            grid.listeners.append(wake := partial(self.request, name))
            self._assessors[name] = Assessor(
                name, asset, store, grid, prior, workers, self._turns, record=record, wake=wake
            )
        self._cache = PosteriorCache(lambda name: self._assessors[name].drop_cache())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._coalescer.__exit__()

    def request_due(self) -> None:
        """Assess the assets for which time alone may have changed something."""
        for name, assessor in self._assessors.items():
            if assessor.is_due and self._admits(name):
                self.request(name)

    def look_again(self) -> None:
        """Hear that another process has stored readings, corrections or a grid."""
        for grid in self._grids.values():
            grid.look_for_import()
        for name in self._assessors:
            self.request(name)

    def progress(self) -> object:
        """For a watchdog: the run that has lasted longest."""
        return next(iter(self._running.copy().values()), None)

    def _assess(self, name: str) -> None:
        assessor, self._running[name] = self._assessors[name], object()
        try:
            if self._admits(name):
                assessor.run()
                self._cache.used(name, assessor.cached_bytes)
        finally:
            del self._running[name]
            self._turns.pass_on(name)  # Only now has the cache made room for more points.
