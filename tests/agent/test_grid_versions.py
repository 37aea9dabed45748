"""What becomes of a grid that an older or a newer algorithm computed."""

import json

import numpy as np
import pytest

from betawatch.errors import BetawatchError
from betawatch.reliability.result import Reliability
from betawatch.reliability.solve import solve
from betawatch.surrogate import grid as grids
from betawatch.surrogate.grid import ALGORITHM, Grid
from betawatch_adapters.grid_files import GridFile, read_grid
from betawatch_agent.assessing.grids.stored import load_grid
from tests.black_boxes import exact_beta


@pytest.fixture(params=["store", "file"])
def reopen(request, store, tmp_path):
    """Keep a grid as if this version had computed it, and open it for a model."""

    def reopen(grid, algorithm, model):
        content = json.loads(GridFile(grid, None).dumps())
        del content["grid"]["algorithm"]
        content["grid"] |= {"algorithm": algorithm} if algorithm else {}
        if request.param == "store":
            store.grids.save(grid.fingerprint, grid.model_fingerprint, json.dumps(content["grid"]))
            return load_grid(store, model)
        (path := tmp_path / "bar.grid").write_text(json.dumps(content))
        return read_grid(path, model).grid

    return reopen


@pytest.fixture
def distrusted(monkeypatch):
    monkeypatch.setattr(grids, "OLDEST_TRUSTED_ALGORITHM", 2)


def solved(grid):
    while len(theta := grid.wanted()):
        grid.record(theta, solve(grid.model, theta))
    return grid


def assert_complete(grid, algorithm):
    theta, results = grid.nodes()
    assert not len(grid.wanted())
    assert results.beta == pytest.approx(exact_beta(*theta.T), abs=1e-4)
    assert json.loads(grid.dumps())["algorithm"] == algorithm


def test_a_grid_with_no_version_is_used_and_stays_version_1(reopen, office, gateway):
    for model in (office, gateway):
        assert_complete(reopen(solved(Grid(office)), None, model), 1)


def test_an_old_grid_with_no_beta_yet_takes_the_current_version(reopen, office):
    assert_complete(solved(reopen(Grid(office), None, office)), ALGORITHM)


@pytest.mark.usefixtures("distrusted")
def test_a_distrusted_grid_is_computed_again_where_the_solver_is(reopen, office):
    grid = reopen(solved(Grid(office)), 1, office)
    assert np.isnan(grid.nodes()[1].beta).all()
    assert_complete(solved(grid), ALGORITHM)


@pytest.mark.usefixtures("distrusted")
def test_a_distrusted_grid_is_used_where_the_solver_is_absent(reopen, office, gateway):
    assert_complete(reopen(solved(Grid(office)), 1, gateway), 1)


@pytest.mark.usefixtures("distrusted")
def test_beta_from_other_software_is_never_computed_again(reopen, office):
    theta = (grid := Grid(office)).wanted()
    grid.record(theta, Reliability.given(office, exact_beta(*theta.T)))
    assert reopen(grid, 1, office).nodes()[1].ok.sum() == len(theta)


def test_a_newer_grid_is_refused_and_not_replaced(reopen, office, gateway):
    for model in (office, gateway):
        with pytest.raises(BetawatchError, match=r"newer betawatch\. Upgrade"):
            reopen(solved(Grid(office)), ALGORITHM + 1, model)
