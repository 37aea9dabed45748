"""The running agent's grid for one model, kept in step with the workers and the store."""

import logging
from collections.abc import Callable
from threading import Lock

from betawatch.model.compiled import CompiledModel
from betawatch.surrogate.grid import Grid
from betawatch_adapters.solvers import can_solve
from betawatch_agent.assessing.grids.stored import StoredGrid
from betawatch_agent.workers.pool import Solved, Workers
from betawatch_state.store import Store

log = logging.getLogger(__name__)


class LiveGrid:
    """Assets with the same model share one. Hold ``lock`` from ``refresh`` to ``advance``."""

    def __init__(self, store: Store, model: CompiledModel, workers: Workers) -> None:
        self._workers = workers
        self._stored = StoredGrid(store, model)
        self._solving: list[Solved] = []
        self.lock = Lock()
        self.listeners: list[Callable[[], object]] = []
        """Called, on any thread, when there are new nodes."""
        self.solvable = can_solve(model)
        if self.solvable:
            self._stored.grid.retry()

    @property
    def grid(self) -> Grid:
        return self._stored.grid

    @property
    def busy(self) -> bool:
        return bool(self._solving)

    def refresh(self) -> Grid:
        """Return the grid, with every node that has been solved so far."""
        grid = self._stored.grid
        for future in [each for each in self._solving if each.done()]:
            self._solving.remove(future)
            if not future.cancelled():
                grid.record(*future.result())
        return grid

    def advance(self) -> None:
        """Hand the wanted nodes to the workers, and save what has changed."""
        if self.solvable and not self._solving and len(theta := self._stored.grid.wanted()):
            log.debug("Computing β at %d nodes.", len(theta))
            self._solving = self._workers.submit(self.grid.model, theta)
            for future in self._solving:
                future.add_done_callback(self._notify)
        self._stored.save()

    def look_for_import(self) -> None:
        """Take up a grid that a command has stored."""
        with self.lock:
            if self._stored.reload():
                log.info("Using a grid that has been put in the store.")
                abandoned, self._solving = self._solving, []
                for future in abandoned:
                    future.cancel()
                self._notify()

    def _notify(self, _future: Solved | None = None) -> None:
        for listener in self.listeners:
            listener()
