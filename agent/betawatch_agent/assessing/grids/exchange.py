"""Moves grids between a store and files, also while an agent runs on that store."""

import time
from pathlib import Path

import numpy as np

from betawatch.arrays import Array
from betawatch.inference.jobs import JobLoop
from betawatch.likelihood.evidence import Evidence
from betawatch.model.compiled import CompiledModel
from betawatch.series.statistics import RunningStatistics
from betawatch.surrogate.grid import Grid
from betawatch.updater import Updater, waiting_stages
from betawatch_adapters.grid_files import GridFile, is_grid_file, read_grid
from betawatch_adapters.node_tables import read_nodes
from betawatch_adapters.solvers import can_solve
from betawatch_adapters.text_files import FileError
from betawatch_agent.assessing.follower import Follower
from betawatch_agent.assessing.grids.stored import StoredGrid, load_grid, save_grid
from betawatch_state.store import Store


def stored_evidence(store: Store, name: str, model: CompiledModel) -> Evidence:
    statistics = Follower(name, model, store).complete(JobLoop())
    waiting_stages(statistics, store.stages)
    state = statistics.state(time.time())
    if not any(each.segments and each.segments.closed for each in state.series.values()):
        return state.evidence
    updater = Updater(statistics, load_grid(store, model), refines=False, audits=False)
    updater.assess(forecasts=False)  # which decides what counts from before a change
    return updater.history.evidence or state.evidence


def updater_of(content: GridFile, store: Store | None = None) -> Updater:
    """Return an updater that knows the readings only by their summary."""
    assert content.evidence is not None
    statistics = RunningStatistics(model := content.evidence.model)
    statistics.plain = content.evidence
    stages = store.stages if store else None
    # Only a program's audit has nodes for the grid.
    return Updater(
        statistics,
        content.grid,
        stages=stages,
        can_solve=can_solve(model),
        audits=not model.margins,
    )


def export_grid(store: Store, name: str, model: CompiledModel) -> GridFile:
    """Return the stored grid, wanting every node that the stored readings' posterior needs now.

    Those nodes are stored too, so that they are known when their β comes back.
    """
    evidence, stored = stored_evidence(store, name, model), StoredGrid(store, model)
    while True:
        updater_of(GridFile(stored.grid, evidence), store).assess()
        stored.save()
        if not stored.reload():
            break
    stored.grid.retry()  # what failed here may work where the file goes
    return GridFile(stored.grid, evidence)


def open_grid(path: Path, model: CompiledModel) -> GridFile:
    """Read a grid file, and refuse it if the solver here is not the one that computed it."""
    content, fresh = read_grid(path, model), Grid(model)
    if not can_solve(model) or content.grid.fingerprint == fresh.fingerprint:
        return content
    if not content.grid.nodes()[1].ok.any():
        return GridFile(fresh, content.evidence)
    raise FileError(
        f"{path}: this grid was not computed by the solver's files as they are here. Use the same "
        'files or none, or compute it again with "betawatch grid build --file FILE --restart".'
    )


def import_grid(store: Store, model: CompiledModel, path: Path) -> int:
    """Take a grid file or a table of nodes into the store, and count the values of β it brings."""
    if is_grid_file(path):
        return _import_file(store, open_grid(path, model).grid)
    stored = StoredGrid(store, model)
    while True:
        before = _known(stored.grid)
        theta, given = read_nodes(path, stored.grid)
        # A β that is only coming back keeps its error and importances.
        new = np.array(
            [_rounded(*node) not in before for node in zip(theta, given.beta, strict=True)]
        )
        if new.any():
            stored.grid.record(theta[new], given.take(new))
        stored.save()
        if not stored.reload():
            return int((new & given.ok).sum())


def _import_file(store: Store, grid: Grid) -> int:
    current = load_grid(store, grid.model)
    new = _known(grid) - _known(current)
    # An old file must not undo later work.
    if new or _places(grid) - _places(current):
        save_grid(store, grid)
    return len(new)


def _places(grid: Grid) -> set[bytes]:
    return {row.tobytes() for row in grid.nodes()[0]}


def _known(grid: Grid) -> set[tuple[bytes, float]]:
    theta, results = grid.nodes()
    return {
        _rounded(*node) for node in zip(theta[results.ok], results.beta[results.ok], strict=True)
    }


def _rounded(theta: Array, beta: float) -> tuple[bytes, float]:
    return theta.tobytes(), round(beta, 8)
