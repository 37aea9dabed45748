"""The table of every parameter value at which β is known or wanted."""

from typing import Any, Self

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.errors import AnalysisError
from betawatch.model.compiled import CompiledModel
from betawatch.reliability.result import Reliability


class Nodes:
    """Rows are only ever appended, so a row's number names its node for good."""

    def __init__(self, model: CompiledModel) -> None:
        self.model = model
        self.theta: Array = np.zeros((0, len(model.parameters)))
        self.results = Reliability.blank(model, 0)
        self._rows: dict[bytes, int] = {}

    def add(self, theta: Array) -> Indices:
        """Return the rows of these parameter values; those that are new become pending."""
        rows = np.array([self._rows.setdefault(_key(row), len(self._rows)) for row in theta], int)
        numbers, first = np.unique(rows, return_index=True)
        new = first[numbers >= len(self.theta)]
        self.theta = np.concatenate([self.theta, theta[new]])
        self.results = self.results.join(Reliability.blank(self.model, len(new)))
        return rows

    def record(self, theta: Array, results: Reliability) -> None:
        try:
            rows = np.array([self._rows[_key(row)] for row in theta], int)
        except KeyError:
            raise AnalysisError("these parameter values are not nodes of the grid") from None
        self.results = self.results.changed(rows, **results.columns())

    def to_json(self) -> dict[str, Any]:
        columns = {"theta": self.theta} | self.results.columns()
        for name in ("importance", "shares"):
            columns[name] = columns[name].round(5)
        return {name: _nan_to_none(column).tolist() for name, column in columns.items()}

    @classmethod
    def from_json(cls, model: CompiledModel, columns: dict[str, Any]) -> Self:
        nodes, count = cls(model), len(columns["beta"])
        theta = np.array(columns["theta"], dtype=float).reshape(count, len(model.parameters))
        nodes.add(theta)
        stored = {
            name: np.array(columns[name], dtype=blank.dtype).reshape(blank.shape)
            for name, blank in nodes.results.columns().items()
        }
        nodes.results = Reliability(**stored)
        return nodes


def _key(theta: Array) -> bytes:
    return (theta + 0.0).tobytes()  # adding zero makes -0.0 the same as 0.0


def _nan_to_none(column: Array) -> Array:
    if column.dtype.kind != "f":
        return column
    return np.where(np.isfinite(column), column, np.array(None))
