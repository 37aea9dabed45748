"""A grid's nodes as CSV, for other software to fill in β.

Each row has a label such as ``n17-3fa9c1``: the node's number and a mark of the model. It lets
the parameter values come back rounded, and shows up a table that was made for another model.
"""

import csv
import math
import re
from decimal import Decimal
from pathlib import Path
from typing import TextIO

import numpy as np

from betawatch.arrays import Array, Mask
from betawatch.errors import ReadingError
from betawatch.model.compiled import CompiledModel
from betawatch.reliability.result import BETA_LIMIT, Reliability
from betawatch.surrogate.grid import Grid
from betawatch_adapters.files.numbers import Numbers
from betawatch_adapters.files.opening import open_table
from betawatch_adapters.files.options import FileOptions
from betawatch_adapters.files.table import Row, TextTable
from betawatch_adapters.observations import quote
from betawatch_adapters.text_files import FileError

_OWN_COLUMNS = ("node", "beta", "error")


def write_nodes(out: TextIO, grid: Grid, chosen: Mask) -> None:
    """Write the chosen nodes, with β where it is known."""
    theta, results = grid.nodes()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(["node", *_headings(grid.model), "beta"])
    for node in np.flatnonzero(chosen):
        beta = float(results.beta[node]) if results.ok[node] else ""
        writer.writerow([f"n{node + 1}-{_mark(grid)}", *theta[node].tolist(), beta])


def read_nodes(path: Path, grid: Grid) -> tuple[Array, Reliability]:
    """Return the grid's own θ, and the β given, for each row that is filled in."""
    names = [*_headings(grid.model), *_OWN_COLUMNS]
    with open_table(path, names, FileOptions()) as table:
        found = {name: table.find(name, names) for name in names}
        return _read(table, {name: n for name, n in found.items() if n is not None}, grid)


def _read(table: TextTable, columns: dict[str, int], grid: Grid) -> tuple[Array, Reliability]:
    path, headings, lines = table.path, _headings(grid.model), list(table.rows())
    if missing := [name for name in [*headings, "beta"] if name not in columns]:
        raise FileError(
            f"{path}: the first row names no column {', '.join(map(quote, missing))}. "
            'It should be the one that "betawatch grid export --csv" wrote for this asset.'
        )
    names = [*headings, "beta", *({"error"} & columns.keys())]
    numbers = _numbers(table, lines, [columns[name] for name in names])
    values, beta = numbers[:, : len(headings)], numbers[:, len(headings)]
    error = numbers[:, -1] if "error" in columns else np.full(len(beta), np.nan)
    finder = _NodeFinder(table, lines, columns, grid, values)

    rows: dict[int, int] = {}
    has_none = np.array([cells[columns["beta"]].lower() == "none" for _, cells in lines], bool)
    for row in np.flatnonzero(~np.isnan(beta) | has_none).tolist():
        line = lines[row][0]
        if abs(beta[row]) > BETA_LIMIT:
            message = f"{beta[row]:g} is no reliability index. For Pf = 0, write {BETA_LIMIT:g}."
            raise table.error(line, columns["beta"], message)
        if error[row] < 0:
            raise table.error(line, columns["error"], "a standard error cannot be negative.")
        first = rows.setdefault(finder.node(row), row)
        if beta[first] != beta[row] and not (has_none[first] and has_none[row]):
            message = f"line {lines[first][0]} gives the same node another β."
            raise table.error(line, columns["beta"], message)
    if not rows:
        raise FileError(f'{path}: no row has a number in the column "beta".')
    filled = list(rows.values())
    return grid.nodes()[0][list(rows)], Reliability.given(grid.model, beta[filled], error[filled])


def _numbers(table: TextTable, rows: list[Row], columns: list[int]) -> Array:
    """Return the columns' values, with NaN where a cell is empty or says so."""
    reader, numbers = Numbers(table, columns), np.full((len(rows), len(columns)), np.nan)
    for row, (line, cells) in enumerate(rows):
        if misfit := table.misfit(cells):
            raise table.error(line, None, misfit)
        for index, column in enumerate(columns):
            try:
                numbers[row, index] = reader.read(cells[column] or "nan")
            except ReadingError as error:
                raise table.error(line, column, str(error)) from None
    return numbers


class _NodeFinder:
    """Finds the node that a row stands for, and refuses a row that leaves any doubt."""

    def __init__(
        self, table: TextTable, rows: list[Row], columns: dict[str, int], grid: Grid, values: Array
    ) -> None:
        self._table, self._values, self._mark = table, values, _mark(grid)
        self._rows, self._theta = rows, grid.nodes()[0]
        self._label_column = columns.get("node")
        self._value_columns = [columns[name] for name in _headings(grid.model)]
        self._rounding = np.array([_rounding(each) for each in values.T]).T.reshape(values.shape)

    def node(self, row: int) -> int:
        line = self._rows[row][0]
        for value, column in zip(self._values[row], self._value_columns, strict=True):
            if math.isnan(value):
                raise self._table.error(line, column, "the parameter's value is missing.")
        if self._label_column is None:
            return self._by_values(row)
        node = self._by_label(row, self._label_column)
        # A spreadsheet that was sorted by one column alone has labels beside the wrong values.
        slack = np.maximum(self._rounding[row], 1e-3 * np.ptp(self._theta, axis=0))
        for axis in np.flatnonzero(np.abs(self._values[row] - self._theta[node]) > slack):
            message = (
                f"this node has {self._theta[node, axis]:.10g} here, not "
                f"{self._values[row, axis]:.10g}. Keep each row together, as it was exported."
            )
            raise self._table.error(line, self._value_columns[axis], message)
        return node

    def _by_label(self, row: int, column: int) -> int:
        line, cells = self._rows[row]
        label = re.fullmatch(r"n([1-9][0-9]{0,8})-([0-9a-f]+)", cells[column].lower())
        if not label:
            problem = "is not a node's label"
        elif label[2] != self._mark:
            problem = "was exported for another model or other settings"
        elif int(label[1]) > len(self._theta):
            problem = "is not in the stored grid. Import the table where it was exported"
        else:
            return int(label[1]) - 1
        raise self._table.error(line, column, f"{quote(cells[column])} {problem}.")

    def _by_values(self, row: int) -> int:
        fits = np.abs(self._theta - self._values[row]) <= self._rounding[row]
        nodes = np.flatnonzero(fits.all(axis=1))
        if len(nodes) == 1:
            return int(nodes[0])
        problem = "no node of the grid has these parameter values."
        if len(nodes):
            problem = (
                f"these rounded values fit {len(nodes)} nodes. "
                'Keep the column "node", or more digits.'
            )
        raise self._table.error(self._rows[row][0], None, problem)


def _rounding(column: Array) -> Array:
    """Return how far each value may have moved, given the digits that its column shows.

    The column may be cut to a number of decimals or of significant digits. One value cannot tell,
    as it has lost its trailing zeros.
    """
    shown = [Decimal(repr(value)).normalize() for value in np.nan_to_num(column).tolist()]
    digits = max((len(each.as_tuple().digits) for each in shown), default=1)
    last_places = [each.adjusted() - len(each.as_tuple().digits) + 1 for each in shown if each]
    finest = min(last_places, default=0)
    places = [max(finest, each.adjusted() - digits + 1) if each else finest for each in shown]
    # Spreadsheets fit a number to its cell, which can leave as few as six digits.
    return np.asarray(np.maximum(0.501 * 10.0 ** np.array(places), 1e-5 * np.abs(column)))


def _headings(model: CompiledModel) -> list[str]:
    return [
        f"{name} (parameter)" if name.lower() in _OWN_COLUMNS else name for name in model.parameters
    ]


def _mark(grid: Grid) -> str:
    return grid.model_fingerprint[:6]
