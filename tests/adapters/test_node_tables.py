import io

import numpy as np
import pytest

from betawatch import Model, Normal
from betawatch.surrogate.grid import Grid
from betawatch_adapters.node_tables import read_nodes, write_nodes
from betawatch_adapters.text_files import FileError
from tests.black_boxes import bar, exact_beta


@pytest.fixture
def grid(tmp_path):
    return Grid(bar(tmp_path, '{ external = "rev. B" }', analysis="level = 2"))


def exported(grid):
    out = io.StringIO()
    write_nodes(out, grid, np.ones(len(grid.nodes()[0]), dtype=bool))
    return [line.split(",") for line in out.getvalue().splitlines()]


def filled(grid, digits=".17g"):
    header, *rows = exported(grid)
    for row in rows:
        values = [float(cell) for cell in row[1:3]]
        row[1:] = [*(format(value, digits) for value in values), repr(exact_beta(*values))]
    return [header, *rows]


def text(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def read(tmp_path, grid, content):
    (tmp_path / "nodes.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_nodes(tmp_path / "nodes.csv", grid)


SAVED = {
    "as exported": lambda grid: text(filled(grid)),
    "BOM and CRLF": lambda grid: text(filled(grid)).replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 and tabs": lambda grid: text(filled(grid), "\t").encode("utf-16"),
    "decimal commas": lambda grid: text(filled(grid), ";").replace(".", ","),
    "three digits": lambda grid: text(filled(grid, ".3g")),
    "whole numbers": lambda grid: text(filled(grid, ".0f")),
    "sorted": lambda grid: text([filled(grid)[0], *filled(grid)[:0:-1]]),
    "columns moved and added": lambda grid: text([["note", *row[::-1]] for row in filled(grid)]),
    "capitals": lambda grid: text(filled(grid)).upper(),
    "no labels, rounded": lambda grid: text([row[1:] for row in filled(grid, ".2f")]),
    "a row twice": lambda grid: text([*filled(grid), filled(grid)[3]]),
}


@pytest.mark.parametrize("saved", SAVED)
def test_each_beta_reaches_its_own_node(tmp_path, grid, saved):
    theta, given = read(tmp_path, grid, SAVED[saved](grid))
    assert sorted(theta.tolist()) == sorted(grid.wanted().tolist())
    assert given.beta == pytest.approx(exact_beta(*theta.T), abs=1e-12)


def test_a_node_that_is_said_to_have_no_beta_is_no_longer_awaited(tmp_path, grid):
    *rows, farthest = filled(grid)
    grid.record(*read(tmp_path, grid, text([*rows, [*farthest[:-1], "None"]])))
    assert not len(grid.wanted())
    assert grid.troubles() == {"no β was given": 1}
    centre = np.zeros((1, 2))
    assert grid.surface_at(centre, grid.model.theta(centre)).surface_error[0] < 0.01


def test_rows_left_empty_are_skipped_and_errors_are_kept(tmp_path, grid):
    header, *rows = exported(grid)
    rows = [[*header, "error"], [*rows[0], ""], [*rows[4][:-1], "-1.5", "0.02"]]
    theta, given = read(tmp_path, grid, text(rows))
    assert theta.tolist() == [grid.wanted()[4].tolist()]
    assert (given.beta.tolist(), given.error.tolist()) == ([-1.5], [0.02])


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        (3, "#DIV/0!", 'line 3, column "beta": "#DIV/0!" is not a plain number'),
        (3, "3800", 'line 3, column "beta": 3800 is no reliability index'),
        (1, "", 'line 3, column "mu_R": the parameter\'s value is missing'),
        (1, "61.5", r'line 3, column "mu_R": this node has [\d.]+ here, not 61.5'),
        (0, "2", 'line 3, column "node": "2" is not a node\'s label'),
        (0, "n2-000000", "line 3, .* was exported for another model"),
        (0, "n999-{mark}", "line 3, .* is not in the stored grid"),
    ],
)
def test_bad_cell_is_named(tmp_path, grid, column, cell, message):
    rows = filled(grid)
    rows[2][column] = cell.format(mark=rows[2][0].partition("-")[2])
    with pytest.raises(FileError, match=message):
        read(tmp_path, grid, text(rows))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (exported, 'no row has a number in the column "beta"'),
        (lambda grid: exported(grid)[:1], 'no row has a number in the column "beta"'),
        (lambda grid: [row[:-1] for row in filled(grid)], 'names no column "beta"'),
        (lambda grid: [*filled(grid), [*filled(grid)[1][:3], "9"]], "line 2 gives the same node"),
        (lambda grid: [row[1:] for row in filled(grid, ".1g")], "line 2: these rounded values fit"),
        (lambda _: [["mu_R", "mu_S", "beta"], ["1.25", "2.25", "3"]], "line 2: no node of the"),
    ],
)
def test_table_that_leaves_doubt_is_refused(tmp_path, grid, rows, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, grid, text(rows(grid)))


@pytest.mark.parametrize("parameters", [{}, {"beta": Normal(mean=0, std=1)}])
def test_model_with_no_parameter_or_one_named_beta(tmp_path, parameters):
    variables = {"R": Normal(mean="beta" if parameters else 0, std=1)}
    grid = Grid(Model(limit_state="R", parameters=parameters, variables=variables).compiled)
    header, first, *_ = exported(grid)
    theta, given = read(tmp_path, grid, text([header, [*first[:-1], "2.5"]]))
    assert theta.tolist() == grid.wanted()[:1].tolist()
    assert given.beta.tolist() == [2.5]
