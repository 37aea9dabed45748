"""Finds a model's grid in the store, keeps it there, and computes the nodes that it wants."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from datetime import datetime
from queue import Empty, SimpleQueue
from time import monotonic

from betawatch import Assessment, Monitor
from betawatch.model.compiled import CompiledModel
from betawatch.surrogate.grid import Grid
from betawatch_adapters.solvers import can_solve
from betawatch_agent.terminal.grids import NodeProgress
from betawatch_agent.workers.pool import Solved, Workers
from betawatch_state.store import Store

log = logging.getLogger(__name__)

Save = Callable[[Grid], object]


def load_grid(store: Store, model: CompiledModel) -> Grid:
    """Return the model's stored grid, or a new one.

    Without the solver there is no telling its version, so the grid that came last is used.
    """
    fresh = Grid(model)
    if can_solve(model):
        saved = store.grids.load(fresh.fingerprint)
    else:
        saved = store.grids.latest(fresh.model_fingerprint)
    if saved:
        try:
            return Grid.loads(model, saved.text, can_solve=can_solve(model))
        except (ValueError, LookupError, TypeError) as error:
            log.warning("starting a new grid, as the stored one is unusable: %s", error)
    return fresh


def save_grid(store: Store, grid: Grid) -> None:
    store.grids.save(grid.fingerprint, grid.model_fingerprint, grid.dumps())


class StoredGrid:
    """A running agent's copy of a grid that ``grid import`` may replace at any moment."""

    grid: Grid
    _serials: dict[str, int]
    _saved_revision: int

    def __init__(self, store: Store, model: CompiledModel) -> None:
        self._store = store
        self._model = model
        self._model_fingerprint = Grid(model).model_fingerprint
        self._load(self._stored_serials())

    def save(self) -> None:
        """Store the grid if it has changed, unless another process has stored one meanwhile."""
        if self.grid.revision == self._saved_revision:
            return
        with self._store.transaction():
            if self._stored_serials() != self._serials:
                return
            save_grid(self._store, self.grid)
            serials = self._stored_serials()
        self._serials, self._saved_revision = serials, self.grid.revision

    def reload(self) -> bool:
        """Replace ``grid`` if another process has stored one, and say whether that happened."""
        serials = self._stored_serials()
        if serials == self._serials:
            return False
        self._load(serials)
        return True

    def _load(self, serials: dict[str, int]) -> None:
        self.grid = load_grid(self._store, self._model)
        self._serials, self._saved_revision = serials, self.grid.revision

    def _stored_serials(self) -> dict[str, int]:
        return self._store.grids.serials(self._model_fingerprint)


def complete(grid: Grid, workers: Workers, *, label: str = "", save: Save | None = None) -> None:
    """Compute nodes until the grid wants no more, showing progress on standard error.

    ``save`` is called now and then, and on the way out, even after Ctrl-C.
    """
    if not len(grid.wanted()):
        return
    done: SimpleQueue[Solved] = SimpleQueue()
    with NodeProgress(label) as progress, _Saver(grid, save) as saver:
        while len(theta := grid.wanted()):
            progress.expect(len(theta))
            futures = workers.submit(grid.model, theta)
            for future in futures:
                future.add_done_callback(done.put)
            left = len(futures)
            while left:
                with suppress(Empty):  # so that a node is saved even if the next takes an hour
                    solved, result = done.get(timeout=1).result()
                    grid.record(solved, result)
                    progress.advance(len(solved))
                    left -= 1
                saver.save_if_due()


def settle(
    monitor: Monitor,
    workers: Workers,
    *,
    label: str = "",
    save: Save | None = None,
    time: datetime | None = None,
) -> Assessment:
    """Return the final assessment, after computing the nodes that its posterior needs."""
    if not can_solve(monitor.model):
        return monitor.assess(time=time, compute="never")
    monitor.grid.retry()
    while True:
        complete(monitor.grid, workers, label=label, save=save)
        assessment = monitor.assess(time=time, compute="later")
        if not len(monitor.grid.wanted()):
            return assessment


class _Saver(AbstractContextManager["_Saver"]):
    """Saves a slow solver's every node, yet spends at most a twentieth of the time on saving."""

    def __init__(self, grid: Grid, save: Save | None) -> None:
        self._grid = grid
        self._save = save
        self._revision = grid.revision
        self._due = 0.0

    def __exit__(self, *_: object) -> None:
        if self._save:
            self._save(self._grid)

    def save_if_due(self) -> None:
        start = monotonic()
        if self._save and self._grid.revision != self._revision and start >= self._due:
            self._save(self._grid)
            self._revision, self._due = self._grid.revision, start + 20 * (monotonic() - start)
