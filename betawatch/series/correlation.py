"""How strongly a reading follows the one before it, and so what weight it deserves.

The series is taken as a first-order process, whose correlation over a gap Δ is ρ = exp(−Δ/τ). For
estimating its level, each reading is then worth (1 − ρ) / (1 + ρ) of an independent one.
"""

from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array, Indices

CLASSES = 64


def gap_class(gaps: Array) -> Indices:
    """Return 0 for no gap, and then a class for each factor of two from a millisecond on."""
    return np.where(gaps > 0, np.clip(np.frexp(np.minimum(gaps, 1e15))[1] + 12, 1, CLASSES - 1), 0)


def worth(rho: Array) -> Array:
    return (1 - rho) / (1 + rho)


class Correlation:
    """Sums over pairs of neighbours, by the class of their gap."""

    def __init__(self) -> None:
        self._sums = np.zeros((5, CLASSES))  # count, gap, x + y, x² + y², (x − y)²

    def add(self, gaps: Array, before: Array, after: Array) -> None:
        terms = (
            np.ones(len(gaps)),
            gaps,
            before + after,
            before**2 + after**2,
            (before - after) ** 2,
        )
        classes = gap_class(gaps)
        self._sums = self._sums + [np.bincount(classes, term, CLASSES) for term in terms]

    @property
    def pairs(self) -> float:
        return float(self._sums[0].sum())

    def mean(self, fit: "Fit") -> float:
        count, gaps = self._sums[:2, self._sums[0] > 0]
        return float(count @ fit.rho(gaps / count) / max(self.pairs, 1))

    def fit(self) -> "Fit":
        count, gaps, totals, squares, steps = self._sums
        if (pairs := self.pairs) < 8:
            return Fit(0.0, 0.0)
        mean = totals.sum() / pairs / 2
        squares = squares - 2 * mean * totals + 2 * count * mean**2
        if (variance := squares.sum() / pairs / 2) <= 1e-12 * mean**2:
            return Fit(0.0, 0.0)
        together = max(float(1 - steps[0] / count[0] / variance / 2), 0) if count[0] >= 8 else 0.0
        used = np.flatnonzero(count[1:]) + 1
        if not len(used):
            return Fit(0.0, together)
        count, gap, steps = count[used], gaps[used] / count[used], steps[used] / variance
        # The likelihood of the steps, each of which has variance 2 (1 − ρ).
        times = np.geomspace(gap.min() / 8, gaps.sum(), 400)
        spread = -2 * np.expm1(-gap / times[:, None])
        best = float(times[(count * np.log(spread) + steps / spread).sum(axis=1).argmin()])
        # A short record's own mean hides part of its variance, and so of its correlation.
        size = 1 + float(count @ np.tanh(gap / best / 2))
        return Fit(best * (1 + 2 / size) if best > times[0] else 0.0, together)


class Fit(NamedTuple):
    time: float  # τ, in seconds
    together: float  # the correlation of neighbours that have the same time

    def rho(self, gaps: Array) -> Array:
        apart = np.exp(-gaps / self.time) if self.time else 0.0
        return np.where(gaps > 0, apart, self.together)
