"""How strongly a reading follows the one before it.

The series is taken as a first-order process, whose correlation over a gap Δ is ρ = exp(−Δ/τ). For
estimating its level, each reading then counts as (1 − ρ) / (1 + ρ) of an independent one.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.likelihood.stored import Stored

LONGEST_GAP = 1e15  # seconds
_CLASSES = 64  # of gaps
_NO_SUMS = np.zeros((5, _CLASSES))


def _gap_class(gaps: Array) -> Indices:
    """Return 0 for no gap, and then a class for each factor of two from a millisecond on."""
    return np.where(gaps > 0, np.maximum(np.frexp(np.minimum(gaps, LONGEST_GAP))[1] + 12, 1), 0)


def independent_share(rho: Array) -> Array:
    """Return how much of an independent reading one counts as, at this correlation."""
    return (1 - rho) / (1 + rho)


class Autocorrelation(NamedTuple):
    time: float = 0.0  # τ, in seconds
    together: float = 0.0  # the correlation of neighbours that have the same time

    def rho(self, gaps: Array) -> Array:
        apart = np.exp(gaps / -self.time) if self.time else 0.0
        return np.where(gaps > 0, apart, self.together)

    def shares(self, gaps: Array) -> Array:
        return np.maximum(independent_share(self.rho(gaps)), 1e-12)


class PairSums(Stored):
    """Sums over pairs of neighbours x and y, by the class of their gap."""

    stored = ("_sums", "_origin")

    def __init__(self, sums: Array = _NO_SUMS, origin: float | None = None) -> None:
        self._sums = sums  # count, gap, x + y, x² + y², (x − y)²
        self._origin = origin  # subtracted from all values, to keep their digits

    def add(self, times: Array, values: Array, usable: Mask) -> "PairSums":
        origin = float(values[usable][0]) if self._origin is None else self._origin
        paired, centred = usable[1:] & usable[:-1], values - origin
        gaps, x, y = np.diff(times)[paired], centred[:-1][paired], centred[1:][paired]
        terms, classes = (None, gaps, x + y, x * x + y * y, (x - y) ** 2), _gap_class(gaps)
        more = [np.bincount(classes, each, _CLASSES) for each in terms]
        return PairSums(self._sums + more, origin)

    @cached_property
    def notable(self) -> float | None:
        """The neighbours' mean correlation, if it is too large to ignore or to be chance."""
        count, gaps = self._sums[:2, self._sums[0] > 0]
        if (pairs := count.sum()) < 20:
            return None
        mean = float(count @ self.correlation.rho(gaps / count) / pairs)
        return mean if mean > max(0.2, 3.7 / pairs**0.5) else None

    @cached_property
    def correlation(self) -> Autocorrelation:
        count, gaps, totals, squares, steps = self._sums
        if (pairs := count.sum()) < 8:
            return Autocorrelation()
        mean = totals.sum() / pairs / 2
        squares = squares - 2 * mean * totals + 2 * count * mean**2
        if (variance := squares.sum() / pairs / 2) <= 1e-12 * mean**2:
            return Autocorrelation()
        together = max(float(1 - steps[0] / count[0] / variance / 2), 0) if count[0] >= 8 else 0.0
        used = np.flatnonzero(count[1:]) + 1
        if not len(used):
            return Autocorrelation(0.0, together)
        count, gap, steps = count[used], gaps[used] / count[used], steps[used] / variance
        # The likelihood of the steps, each of which has variance 2 (1 − ρ).
        times = np.exp(np.linspace(np.log(gap.min() / 8), np.log(gaps.sum()), 400))
        spread = -2 * np.expm1(-gap / times[:, None])
        best = float(times[(count * np.log(spread) + steps / spread).sum(axis=1).argmin()])
        # A short record's own mean hides part of its variance, and so of its correlation.
        size = 1 + float(count @ np.tanh(gap / best / 2))
        return Autocorrelation(best * (1 + 2 / size) if best > times[0] else 0.0, together)
