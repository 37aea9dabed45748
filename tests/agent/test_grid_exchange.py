import io

import pytest

import betawatch as bw
from betawatch.inference.jobs import JobLoop
from betawatch.likelihood.columns import read_columns
from betawatch.likelihood.evidence import Evidence
from betawatch.reliability.result import Reliability
from betawatch.surrogate.grid import Grid
from betawatch_adapters.grid_files import GridFile, read_grid, write_grid
from betawatch_adapters.node_tables import write_nodes
from betawatch_adapters.text_files import FileError
from betawatch_agent.assessing.grids.exchange import export_grid, import_grid, updater_of
from betawatch_agent.assessing.grids.stored import StoredGrid, load_grid, save_grid
from tests.black_boxes import MARGIN, bar, exact_beta
from tests.reference import normal


def answer(grid, count=None, shift=0.0):
    theta = grid.wanted()[:count]
    grid.record(theta, Reliability.given(grid.model, exact_beta(*theta.T) + shift))
    return grid


def known(grid):
    return grid.nodes()[1].ok.sum()


def as_file(grid, path):
    write_grid(path, GridFile(grid, Evidence(grid.model)))
    return path


def test_edited_solver_starts_afresh_and_a_gateway_takes_the_latest(
    tmp_path, store, office, gateway
):
    save_grid(store, answer(Grid(office), 5))
    edited = bar(tmp_path / "edited", source=MARGIN + "# edited")
    assert known(load_grid(store, edited)) == 0
    save_grid(store, answer(Grid(edited), 3))
    assert known(load_grid(store, office)) == 5
    assert known(load_grid(store, gateway)) == 3


def test_damaged_stored_grid_is_started_again(store, office):
    grid = answer(Grid(office))
    store.grids.save(grid.fingerprint, grid.model_fingerprint, grid.dumps()[:-50])
    assert known(load_grid(store, office)) == 0


def test_running_agent_never_overwrites_an_import(tmp_path, store, office, gateway):
    running = StoredGrid(store, gateway)
    import_grid(store, gateway, as_file(answer(Grid(office), 5), tmp_path / "grid"))
    answer(running.grid, 1)
    running.save()
    assert running.reload()
    assert known(running.grid) == 5

    answer(running.grid, 1)
    running.save()
    assert not running.reload()
    assert known(load_grid(store, gateway)) == 6


def test_older_file_does_not_undo_a_newer_one(tmp_path, store, office, gateway):
    for count, new in [(5, 5), (2, 0), (0, 0)]:
        path = as_file(answer(Grid(office), count), tmp_path / "grid")
        assert import_grid(store, gateway, path) == new
        assert known(load_grid(store, gateway)) == 5


def test_table_corrects_one_beta_and_leaves_the_rest(tmp_path, store, gateway):
    save_grid(store, grid := answer(Grid(gateway), 5))
    write_nodes(out := io.StringIO(), grid, grid.nodes()[1].ok)
    *kept, last = out.getvalue().splitlines()
    (tmp_path / "nodes.csv").write_text("\n".join([*kept, last.rpartition(",")[0] + ",0.25"]))
    assert import_grid(store, gateway, tmp_path / "nodes.csv") == 1
    betas = load_grid(store, gateway).nodes()[1].beta
    assert betas[:5].tolist() == [*grid.nodes()[1].beta[:4], 0.25]


def test_nodes_that_failed_here_are_exported_as_needed(store, office):
    theta = (grid := Grid(office)).wanted()
    grid.record(theta, Reliability.failed(office, len(theta), "no licence"))
    save_grid(store, grid)
    assert export_grid(store, "bar", office).grid.wanted().tolist() == theta.tolist()


def test_grid_of_another_model_or_solver_is_refused(tmp_path, store, office):
    path = as_file(answer(Grid(office)), tmp_path / "grid")
    with pytest.raises(FileError, match="grid: this grid was computed for another model"):
        import_grid(store, bar(tmp_path / "office", analysis="level = 2"), path)
    edited = bar(tmp_path / "office", source=MARGIN + "# edited")
    with pytest.raises(FileError, match="not computed by the solver's files as they are here"):
        import_grid(store, edited, path)
    assert known(load_grid(store, edited)) == 0


@pytest.mark.parametrize("damage", [lambda text: text[:-40], lambda _: '{"asset": "bar"}'])
def test_damaged_file_is_refused(tmp_path, store, office, damage):
    path = as_file(answer(Grid(office)), tmp_path / "grid")
    path.write_text(damage(path.read_text()))
    with pytest.raises(FileError, match="this is not a whole grid file"):
        import_grid(store, office, path)


def test_a_first_stage_that_a_build_has_computed_is_saved_with_the_file(tmp_path):
    model = bw.Model(
        limit_state="9 - S",
        parameters={"mu": normal(5, 1)},
        variables={"S": normal("mu", 1)},
        channels={"tests": {"samples": ["S"], "model": "2 * S", "noise": 1}},
    ).compiled
    content = GridFile(Grid(model), Evidence(model))
    content.evidence.add(read_columns(model, {"tests": {"data": [10, 12, 11, 11]}}), {})
    updater_of(content).settle(JobLoop())
    write_grid(path := tmp_path / "grid.json", content)
    evidence = read_grid(path, model).evidence
    (stage,) = evidence.populations["tests"].stages
    assert (evidence.waiting, stage.shares @ stage.means) == ([], pytest.approx([5.5], abs=0.05))
