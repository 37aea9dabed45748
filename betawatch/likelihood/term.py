"""One factor of the likelihood: readings of one kind, on like channels or on correlated ones."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Literal, NamedTuple, Self

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import Moments, Regression, Summary
from betawatch.model.compiled import CompiledModel

Relation = Literal["equal", "above", "below", "between"]
Pieces = tuple[tuple[float, Summary], ...]


class _Evaluated(NamedTuple):
    summary: Summary
    log_likelihood: Array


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
        known: list[_Evaluated] = at.cache.get(self.key, [])
        is_short = len(self.pieces) > 1 and isinstance(self.empty, Moments | Regression)
        pieces = self.pieces if known and not is_short else ((1.0, self.summary),)
        at.cache[self.key] = found = [self._evaluate(at, each, known) for _, each in pieces]
        total = pieces[0][0] * found[0].log_likelihood
        for (weight, _), each in zip(pieces[1:], found[1:], strict=True):
            total += weight * each.log_likelihood
        return total

    def _evaluate(
        self, at: ParameterBatch, summary: Summary, known: list[_Evaluated]
    ) -> _Evaluated:
        """Evaluate only the rows that follow those of a summary which the batch has seen."""
        for each in known:
            if each.summary is summary:
                return each
        start = next((each for each in known if summary.extends(each.summary)), None)
        total = start.log_likelihood if start else np.zeros(at.count)
        first = len(start.summary.weights) if start else 0
        for here, columns, weights in self._parts(at, summary, first):
            total = total + weights @ self._log_densities(here, columns)
        return _Evaluated(summary, total)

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
