"""One factor of the likelihood: readings of one kind, on like channels or on correlated ones."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import reduce
from operator import iadd
from typing import Literal, Self

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import Summary
from betawatch.model.compiled import CompiledModel

Relation = Literal["equal", "above", "below", "between"]
Pieces = tuple[tuple[float, Summary], ...]


class Term(Stored, ABC):
    """Its readings have the covariates, then each channel's value or the two ends of "between".

    They are kept in ``pieces``: summaries with a weight each. A change of one piece, or of a
    weight, leaves what a batch knows of the others valid.
    """

    pieces: Pieces = ()
    is_constant = False  # whether it is the same at every point, and so no part of an update
    _summary: Summary | None = None

    def __init__(self, model: CompiledModel, relation: Relation, channels: tuple[str, ...]) -> None:
        self.relation, self.channels, self.key = relation, channels, (relation, channels)
        self.channel = model.channels[channels[0]]
        self.on_structure = channels[0] in model.structure_channels
        self.covariates = list(dict.fromkeys(k for c in channels for k in model.covariates[c]))
        self.empty = self._new_summary(model)

    @abstractmethod
    def _new_summary(self, model: CompiledModel) -> Summary: ...

    @abstractmethod
    def _log_densities(self, at: ParameterBatch, columns: Array) -> Array:
        """Take columns of shape (columns, rows, 1); return what broadcasts to (rows, points)."""

    def of(self, pieces: Pieces) -> Self:
        return self.copy(pieces=pieces, _summary=None)

    def take(self, readings: Array) -> Self:
        return self.of(((1.0, self.merged().take(readings, np.ones(len(readings)))),))

    def merged(self) -> Summary:
        if len(self.pieces) == 1 and self.pieces[0][0] == 1:
            return self.pieces[0][1]
        if not self.pieces:
            return self.empty
        contents = [(weight, *summary.dump()) for weight, summary in self.pieces]
        return self.empty.add(
            np.concatenate([rows for _, rows, _ in contents]),
            np.concatenate([weight * weights for weight, _, weights in contents]),
        )

    @property
    def summary(self) -> Summary:
        """All of its pieces as one, in few rows."""
        if self._summary is None:
            self._summary = self.merged().shortest()
        return self._summary

    def log_likelihood(self, at: ParameterBatch) -> Array:
        # Pieces pay only on a batch that is used again, and only if their merged summary is long.
        known: dict[Summary, Array] = at.cache.get(self.key, {})
        is_short = len(self.pieces) > 1 and self.empty.fewest is not None
        pieces = self.pieces if known and not is_short else ((1.0, self.summary),)
        at.cache[self.key] = found = {each: self._evaluate(at, each, known) for _, each in pieces}
        return reduce(iadd, (weight * found[each] for weight, each in pieces))

    def _evaluate(self, at: ParameterBatch, summary: Summary, known: dict[Summary, Array]) -> Array:
        """Evaluate only the rows that follow those of a summary which the batch has seen."""
        if summary in known:
            return known[summary]
        start = next(filter(summary.extends, known), None)
        total, first = (known[start], len(start.weights)) if start else (np.zeros(at.count), 0)
        for here, columns, weights in self._parts(at, summary, first):
            total = total + weights @ self._log_densities(here, columns)
        return total

    def _parts(
        self, at: ParameterBatch, summary: Summary, first: int = 0
    ) -> Iterator[tuple[ParameterBatch, Array, Array]]:
        """Yield the batch at some rows' covariates, with their other columns and their weights."""
        for columns, weights in summary.parts(at.count, first):
            given = dict(zip(self.covariates, columns, strict=False))
            yield at.given(given), columns[len(given) :], weights

    def _ends(self, columns: Array) -> tuple[Array, Array | None]:
        """Return the range that each reading lies in, or the reading and None."""
        if self.relation == "equal":
            return columns[0], None
        low = np.asarray(-np.inf) if self.relation == "below" else columns[0]
        return low, np.asarray(np.inf) if self.relation == "above" else columns[-1]
