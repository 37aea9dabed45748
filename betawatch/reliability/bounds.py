"""Bounds on a system's β from those of its members, and the audit that holds a result to them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr

from betawatch.arrays import Array, Indices
from betawatch.reliability.result import Reliability, beta_of, tolerance_scale
from betawatch.sampling.weights import log_sum
from betawatch.tolerances import AUDITED_ERRORS, LINE_SAMPLING_ERROR


class Bounds(NamedTuple):
    low: Array
    high: Array

    def of_series(self) -> Self:
        """From those of the members, along the last axis: max P ≤ Pf ≤ Σ P."""
        return type(self)(beta_of(log_sum(log_ndtr(-self.low))), self.high.min(axis=-1))

    def of_parallel(self) -> Self:
        """A parallel system survives when any of its members does."""
        return self._mirrored().of_series()._mirrored()

    def _mirrored(self) -> Self:
        return type(self)(-self.high, -self.low)

    def narrowed(self, beta: Array, error: Array) -> Self:
        """Close in on an estimate that was found apart from the result to be audited."""
        ends = (beta + sign * AUDITED_ERRORS * error for sign in (-1, 1))
        return type(self)(*(np.clip(end, *self) for end in ends))

    def excess(self, result: Reliability) -> Array:
        """Return how far each β lies outside, if that is more than its error explains."""
        gap = np.maximum(self.low - result.beta, result.beta - self.high)
        allowed = AUDITED_ERRORS * result.error + LINE_SAMPLING_ERROR * tolerance_scale(result.beta)
        return np.where(result.ok, np.where(gap > allowed, gap, 0), np.inf)

    def audit(
        self, result: Reliability, other_method: Callable[[Indices], Reliability] | None
    ) -> Reliability:
        """Try another method at the rows that lie outside, and add to the error what remains."""
        excess = self.excess(result)
        if other_method and len(rows := np.flatnonzero(excess)):
            other = other_method(rows)
            remains = Bounds(self.low[rows], self.high[rows]).excess(other)
            better = remains < excess[rows]
            result = result.changed(rows[better], **other.take(better).columns())
            excess[rows[better]] = remains[better]
        return replace(result, error=result.error + excess)
