"""Finds a model's grid in the store, and keeps it there."""

import logging

from betawatch.model.compiled import CompiledModel
from betawatch.surrogate.grid import Grid
from betawatch_adapters.solvers import can_solve
from betawatch_state.store import Store

log = logging.getLogger(__name__)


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


def retry_failed_nodes(grid: Grid) -> None:
    """Give the solver another try. Where there is none, a node keeps the reason why it failed."""
    if can_solve(grid.model):
        grid.retry()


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
