"""Builds grids for the prior and the readings so far, in the store or in an exported file."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from betawatch import AnalysisError
from betawatch.model.compiled import CompiledModel
from betawatch.surrogate.grid import Grid
from betawatch.updater import Updater
from betawatch_adapters.grid_files import GridFile, read_grid, write_grid
from betawatch_adapters.solvers import obstacle
from betawatch_adapters.text_files import FileError
from betawatch_agent.assessing.grids.exchange import open_grid, stored_evidence, updater_of
from betawatch_agent.assessing.grids.stored import load_grid, retry_failed_nodes, save_grid
from betawatch_agent.assessing.progress import WatchedJobs
from betawatch_agent.workers.pool import Workers
from betawatch_state.store import Store


def build_stored(
    store: Store, assets: Mapping[str, CompiledModel], workers: Workers, *, restart: bool = False
) -> dict[str, Grid]:
    if restart:  # all of them first, since assets with the same model share a grid
        for grid in [_new_grid(name, model) for name, model in assets.items()]:
            save_grid(store, grid)
    grids: dict[str, Grid] = {}
    shared: dict[str, Grid] = {}
    for name, model in assets.items():
        if (fingerprint := Grid(model).fingerprint) not in shared:
            shared[fingerprint] = load_grid(store, model)
        grids[name] = grid = shared[fingerprint]
        content = GridFile(grid, stored_evidence(store, name, model))
        _build(
            updater_of(content, store), WatchedJobs(workers, name, partial(save_grid, store, grid))
        )
    return grids


def build_file(
    path: Path, name: str, model: CompiledModel, workers: Workers, *, restart: bool = False
) -> Grid:
    if restart:
        content = GridFile(_new_grid(name, model), read_grid(path, model).evidence)
    else:
        content = open_grid(path, model)
    if content.evidence is None:
        raise FileError(f"{path}: its readings are for other channels. Use the same site file.")
    write_grid(path, content)  # to learn now, not after the first node, if that is impossible
    _build(updater_of(content), WatchedJobs(workers, name, partial(write_grid, path, content)))
    return content.grid


def _build(updater: Updater, jobs: WatchedJobs) -> None:
    if not updater.model.simulated_because:
        retry_failed_nodes(updater.grid)
        updater.settle(jobs)


def _new_grid(name: str, model: CompiledModel) -> Grid:
    if reason := obstacle(model):
        raise AnalysisError(f"{name}: --restart needs the solver, but {reason}.")
    return Grid(model)
