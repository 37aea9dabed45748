"""Tells a gateway that runs on an imported grid from a site file with a misspelt solver."""

from collections.abc import Mapping
from pathlib import Path

from betawatch import Model, ModelError
from betawatch.surrogate.grid import Grid
from betawatch_adapters.solvers import External, obstacle, solver_of
from betawatch_agent.assessing.grids.stored import load_grid
from betawatch_state.store import Store


def imported_grids(store_path: Path, assets: Mapping[str, Model]) -> dict[str, Grid]:
    """Return the stored grid of each asset whose solver is not here, creating no store.

    An absent solver with no grid is a mistake, unless the site file says that it is external.
    """
    grids, mistakes = {}, []
    for name, model in assets.items():
        if not (reason := obstacle(model)):
            continue
        with Store(store_path if store_path.exists() else None) as store:
            grids[name] = grid = load_grid(store, model.compiled)
        if not grid.nodes()[1].ok.any() and not isinstance(solver_of(model), External):
            mistakes.append(
                f"assets.{name}.limit_state: {reason}. Correct that or, to work without the "
                'solver, bring a grid with "betawatch grid import" or "betawatch assess --grid".'
            )
    if mistakes:
        raise ModelError("\n".join(mistakes))
    return grids
