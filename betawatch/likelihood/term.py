"""One factor of the likelihood: readings of one kind, on one channel or on correlated ones."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Literal

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.summaries import Summary
from betawatch.model.compiled import CompiledModel

Relation = Literal["equal", "above", "below", "between"]


def covariates_of(model: CompiledModel, channels: tuple[str, ...]) -> list[str]:
    return list(dict.fromkeys(name for each in channels for name in model.covariates[each]))


class Term(ABC):
    """Its rows have the covariates, then each channel's value or the two ends of "between"."""

    def __init__(self, model: CompiledModel, relation: Relation, channels: tuple[str, ...]) -> None:
        self.relation, self.channels = relation, channels
        self.channel = model.channels[channels[0]]
        self.on_structure = channels[0] in model.structure_channels
        self.covariates = covariates_of(model, channels)
        self.summary = self._new_summary(model)

    @abstractmethod
    def _new_summary(self, model: CompiledModel) -> Summary: ...

    @abstractmethod
    def _log_densities(self, at: ParameterBatch, columns: Array) -> Array:
        """Take columns of shape (columns, rows, 1); return what broadcasts to (rows, points)."""

    def log_likelihood(self, at: ParameterBatch) -> Array:
        total = np.zeros(at.count)
        for here, columns, weights in self._parts(at):
            total += weights @ self._log_densities(here, columns)
        return total

    def _parts(self, at: ParameterBatch) -> Iterator[tuple[ParameterBatch, Array, Array]]:
        """Yield the readings' columns and weights, with the hypotheses at their covariates."""
        for columns, weights in self.summary.parts(at.count):
            given = dict(zip(self.covariates, columns, strict=False))
            yield at.given(given), columns[len(given) :], weights

    def _ends(self, columns: Array) -> tuple[Array, Array | None]:
        """Return the range that each reading lies in, or the reading and None."""
        if self.relation == "equal":
            return columns[0], None
        low = np.asarray(-np.inf) if self.relation == "below" else columns[0]
        return low, np.asarray(np.inf) if self.relation == "above" else columns[-1]
