"""How strongly a reading follows the one before it.

The series is taken as a first-order process, whose correlation over a gap Δ is ρ = exp(−Δ/τ). For
estimating its level, each reading then counts as (1 − ρ) / (1 + ρ) of an independent one.
"""

from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.likelihood.stored import Stored

LONGEST_GAP = 1e15  # seconds
_CLASSES = 64  # of gaps
# A drift is taken out if the record is worth so many independent readings, and its t² is so large.
_FEWEST_FOR_DRIFT, _CLEAR_DRIFT = 16, 7
FAR = 13  # observations; no likely count of them in a day
_HIDDEN = 10  # n (1 − ρ) that a random walk of n observations often seems to have
_NO_SUMS = np.zeros((5, _CLASSES))
_Numbers = TypeVar("_Numbers", float, Array)


def _gap_class(gaps: Array) -> Indices:
    """Return 0 for no gap, and then a class for each factor of two from a millisecond on."""
    return np.where(gaps > 0, np.maximum(np.frexp(np.minimum(gaps, LONGEST_GAP))[1] + 12, 1), 0)


def independent_share(rho: _Numbers) -> _Numbers:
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


class PairMoments(NamedTuple):
    """What the change test needs to know of a series, in observations rather than in time."""

    pairs: float = 0.0
    mean: float = 0.0
    variance: float = 0.0  # about a steady drift, if there is one
    step: float = 0.0  # the mean square difference of neighbours
    far_step: float = 0.0  # the same, of observations that are ``FAR`` apart
    coskew: float = 0.0  # the mean of that square times the level, in the units of both
    gap: float = 0.0  # the usual one

    @property
    def rho(self) -> float:
        return min(max(1 - self.step / self.variance / 2, 0), 0.9999) if self.variance else 0.0

    @property
    def cautious_rho(self) -> float:
        """A short record hides much of its correlation, so this is near the most that it can be."""
        return 1 - max(1 - self.rho - _HIDDEN / (self.pairs + 1), (1 - self.rho) / 20)

    @property
    def lasting(self) -> float:
        """The correlation at ``FAR`` beyond chance, and beyond that of a first-order series.

        It shows a slow wander beneath a noise, such as that of rounding.
        """
        if not self.variance or self.pairs < 2 * FAR:
            return 0.0
        chance = (
            2.5 * (1 - self.rho ** (2 * FAR)) / (self.pairs * independent_share(self.rho)) ** 0.5
        )
        return max(1 - self.far_step / self.variance / 2 - self.rho**FAR - chance, 0)

    @property
    def caution(self) -> float:
        """How much less a run of observations may say of the level than ``rho`` implies."""
        share = independent_share(self.cautious_rho)
        if self.lasting and self.rho:  # as for ARMA(1, 1)
            decay = min(((self.lasting + self.rho**FAR) / self.rho) ** (1 / (FAR - 1)), 0.997)
            share = min(share, 1 / (1 + 3 * self.rho / (1 - decay)))
        return float(share / independent_share(self.rho))


def growth(coskew: Array | float, count: float) -> Array:
    """Return how the steps grow with the level, per standard deviation, as a skewed load's do."""
    clear = np.maximum(np.abs(coskew) - 2 / (count + 1) ** 0.5, 0)
    return np.asarray(np.copysign(np.minimum(clear / 1.5, 1), coskew))


class PairSums(Stored):
    """Sums over pairs of neighbours x and y, by the class of their gap."""

    stored = ("_sums", "_origin", "_totals", "_latest")

    def __init__(self) -> None:
        self._sums = _NO_SUMS  # count, gap, x + y, x² + y², (x − y)²
        self._origin: float | None = None  # subtracted from all values, to keep their digits
        # Of (x + y) / 2 times the pair's number, the same times (x − y)², and far steps squared.
        self._totals: Array = np.zeros(3)
        self._latest: Array = np.zeros(0)

    def add(self, times: Array, values: Array, usable: Mask) -> "PairSums":
        origin = float(values[usable][0]) if self._origin is None else self._origin
        paired, centred = usable[1:] & usable[:-1], values - origin
        gaps, x, y = np.diff(times)[paired], centred[:-1][paired], centred[1:][paired]
        terms, classes = (None, gaps, x + y, x * x + y * y, (x - y) ** 2), _gap_class(gaps)
        chain, middle = np.append(self._latest, x), (x + y) / 2
        numbers, far = self._sums[0].sum() + np.arange(len(x)), chain[FAR:] - chain[:-FAR]
        more = PairSums()
        more._sums = self._sums + [np.bincount(classes, each, _CLASSES) for each in terms]
        more._totals = self._totals + np.array([middle @ numbers, middle @ (x - y) ** 2, far @ far])
        more._origin, more._latest = origin, chain[-FAR:].copy()
        return more

    @cached_property
    def moments(self) -> PairMoments:
        count, gaps, totals, squares, steps = self._sums
        if not (pairs := float(count.sum())):
            return PairMoments()
        mean, step = float(totals.sum()) / pairs / 2, float(steps.sum()) / pairs
        level, usual = mean + (self._origin or 0), count.argmax()
        if (variance := float(squares.sum()) / pairs / 2 - mean**2) <= 1e-12 * mean**2 or not step:
            return PairMoments(pairs, level)
        by_number, by_step, far = self._totals.tolist()
        coskew = (by_step / pairs / step - mean) / variance**0.5
        # A steady drift is no correlation. But over a few τ, any correlated series looks like one.
        drift = (by_number / pairs - mean * (pairs - 1) / 2) ** 2 * 12 / pairs**2
        rest = max(variance - drift, 1e-9 * variance)
        size = pairs * independent_share(min(max(1 - step / rest / 2, 0), 1))
        if size > _FEWEST_FOR_DRIFT and drift / rest * size > _CLEAR_DRIFT:
            variance = rest
        far, gap = far / max(pairs - FAR, 1), float(gaps[usual] / count[usual])
        return PairMoments(pairs, level, variance, step, far, coskew, gap)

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
        count, gaps, _, _, steps = self._sums
        if count.sum() < 8 or not (variance := self.moments.variance):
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
