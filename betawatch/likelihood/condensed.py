"""The summary of readings that are one number each, and the sample that it is audited against."""

import numpy as np
from scipy.special import expit, logit

from betawatch.arrays import Array, Indices, Mask
from betawatch.likelihood.summaries import Summary
from betawatch.sampling import streams
from betawatch.sampling.balancing import random_step
from betawatch.sampling.weights import midpoints

_TAIL_BINS = 128  # about as many as the ranks of ten million readings add


class Condensed(Summary):
    """The readings are binned, and each bin becomes two points with its first 3 moments.

    Bins are nested powers of two, so the order of the readings does not matter. They lie on a
    scale that stretches the ends of ``support``, where a log density may be singular. The extreme
    readings are kept too, with no weight, since they rule out parameters that exclude them.
    """

    def __init__(
        self,
        support: tuple[float, float] = (-np.inf, np.inf),
        bins: int = 256,
        *,
        tails: bool = False,
        audited: bool = True,
    ) -> None:
        """With ``tails``, bins also narrow towards either end, down to single readings.

        That is for a support which moves with the parameters, and may end just beyond them.
        """
        self.lower, self.upper, self.bins, self.tails = *support, bins, tails
        self.limit = 3 * (bins + _TAIL_BINS * tails)
        self.empty_sample = StratifiedSample() if audited else None

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        order = np.argsort(rows[:, 0])
        x, weights = rows[order, 0], weights[order]
        y, weights = self._stretched(x[weights > 0]), weights[weights > 0]
        first = bin_starts(y, self.bins)
        if self.tails:
            first = np.union1d(first, np.flatnonzero(np.diff(_strata(weights, 0.25))) + 1)
        points, shares = _two_point_rules(y, weights, first)
        inside = np.clip(self._natural(points[shares > 0]), x[0], x[-1])
        return np.append(inside, x[[0, -1]])[:, None], np.append(shares[shares > 0], [0, 0])

    def _stretched(self, x: Array) -> Array:
        if np.isfinite(self.upper):
            return np.asarray(logit((x - self.lower) / (self.upper - self.lower)))
        return np.log(x - self.lower) if np.isfinite(self.lower) else x

    def _natural(self, y: Array) -> Array:
        if np.isfinite(self.upper):
            return np.asarray(self.lower + (self.upper - self.lower) * expit(y))
        return self.lower + np.exp(y) if np.isfinite(self.lower) else y


class StratifiedSample(Summary):
    """Three raw readings from each stratum of rank, which keep its weight, mean and variance.

    Each reading's weight is right on average, so the sum of any function is too.
    """

    limit = 768

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        x, index = np.unique(rows[weights > 0, 0], return_inverse=True)
        weights = np.asarray(np.bincount(index, weights[weights > 0]), float)
        strata, rng = _strata(weights, 0.15), streams.AUDIT_SAMPLE(int(weights.sum()))
        while True:
            is_fourth = (np.arange(len(x)) - strata.searchsorted(strata)) % 4 == 3
            if not len(fours := np.flatnonzero(is_fourth)[:, None] - np.arange(4)):
                return x[:, None], weights
            a, b, c, d = ((x[fours] - x[fours[:, 3:]]) / (x[fours[:, :1]] - x[fours[:, 3:]])).T
            ab, ac, ad, bc, bd, cd = a - b, a - c, a - d, b - c, b - d, c - d
            # The weights of a third divided difference, which is zero for any parabola.
            direction = np.column_stack([bc * bd * cd, -ac * ad * cd, ab * ad * bd, -ab * ac * bc])
            weights[fours] = random_step(weights[fours], direction, rng)
            x, strata, weights = x[weights > 0], strata[weights > 0], weights[weights > 0]


def _strata(weights: Array, width: float) -> Array:
    """Number sorted readings by equal steps in the log odds of their rank."""
    below, above = midpoints(weights), midpoints(weights[::-1])[::-1]
    return np.asarray(np.floor(np.log(below / above) / width + 0.3))


def bin_starts(y: Array, bins: int) -> Indices:
    """Cut sorted values at the finest power of two that leaves few enough bins occupied."""

    def steps(exponent: int) -> Mask:
        bin_numbers = np.floor(np.ldexp(y, -exponent))
        return np.asarray(bin_numbers[1:] != bin_numbers[:-1])

    coarse = int(np.frexp(max(abs(y[0]), abs(y[-1])))[1])
    fine = max(coarse - 1000, -1000)
    while coarse - fine > 1:
        middle = (coarse + fine) // 2
        are_few = np.count_nonzero(steps(middle)) < bins
        coarse, fine = (middle, fine) if are_few else (coarse, middle)
    return np.append(0, np.flatnonzero(steps(coarse)) + 1)


def _two_point_rules(y: Array, weights: Array, first: Indices) -> tuple[Array, Array]:
    """Return the Gauss points and weights, shape (2, bins), of bins that begin at ``first``."""
    count, sizes = np.add.reduceat(weights, first), np.diff(first, append=len(y))
    mean = y[first] + np.add.reduceat(weights * (y - y[first].repeat(sizes)), first) / count
    gap = y - mean.repeat(sizes)
    squares = weights * gap * gap
    variance, third = (np.add.reduceat(each, first) / count for each in (squares, squares * gap))
    lean = np.divide(third, 2 * variance, out=np.zeros_like(third), where=variance > 0)
    half = np.sqrt(variance + lean**2)
    tilt = np.divide(lean, half, out=np.ones_like(half), where=half > 0)
    sides = np.array([[-1.0], [1.0]])
    return mean + lean + sides * half, count * (1 - sides * tilt) / 2
