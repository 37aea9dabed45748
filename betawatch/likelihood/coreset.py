"""The summary for any likelihood that has no sufficient statistics: a few of the raw readings."""

from typing import Self

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.reduction import Density, Reduction
from betawatch.likelihood.summaries import Summary, appended
from betawatch.likelihood.unknowns import Unknowns
from betawatch.sampling import streams

_STEP = 128  # rows that are evaluated as they are, after those that have been shortened
_REMEMBERED = 6  # results, since a late reading has the same rows taken again


class Coreset(Summary):
    """The audit's sample is another, with trials and random choices of its own."""

    limit = 2048

    def __init__(self, density: Density, unknowns: Unknowns, *, audited: bool = True) -> None:
        stream = streams.CORESET if audited else streams.AUDIT_SAMPLE
        self._reduced = Reduction(density, unknowns, stream)
        self._known: dict[int, tuple[Array, Array]] = {}  # a cache that copies share
        self.empty_sample = Coreset(density, unknowns, audited=False) if audited else None

    def shortest(self) -> Self:
        if (count := (len(self.weights) - 1) // _STEP * _STEP) < 3 * _STEP:
            return self
        rows, weights = self._with_first_reduced(self.rows, self.weights, count, must=False)
        if len(weights) == len(self.weights):
            return self
        return self.copy(rows=rows, weights=weights, sample=self.sample or self._as_sample())

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        # At fixed counts, unless very many come at once, so that batching makes no difference.
        while len(weights) > self.limit:
            count = self.limit if len(weights) <= 2 * self.limit else len(weights)
            rows, weights = self._with_first_reduced(rows, weights, int(count), must=True)
        return rows, weights

    def _with_first_reduced(
        self, rows: Array, weights: Array, count: int, *, must: bool
    ) -> tuple[Array, Array]:
        key = hash((must, rows[:count].tobytes(), weights[:count].tobytes()))
        if not (found := self._known.pop(key, None)):
            with np.errstate(all="ignore"):
                reduced = self._reduced(rows[:count], weights[:count], must=must)
            found = rows[:count][reduced > 0], reduced[reduced > 0]
        self._known[key] = found
        for old in list(self._known)[:-_REMEMBERED]:
            self._known.pop(old, None)
        return appended(found[0], rows[count:]), appended(found[1], weights[count:])
