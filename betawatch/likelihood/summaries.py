"""Short tables of weighted rows that stand for any number of readings.

A log-likelihood is a sum over readings. Each kind of summary is a quadrature rule for that sum,
exact or nearly so for the densities that it is chosen for.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import expit, logit

from betawatch.arrays import Array, Indices

_CHUNK = 2**16


class Summary:
    """The readings themselves, for the few cases that nothing shorter can stand for."""

    limit: float = np.inf

    def __init__(self) -> None:
        self.rows: Array = np.zeros((0, 0))
        self.weights: Array = np.zeros(0)

    def take(self, readings: Array, weights: Array) -> None:
        self.add(readings, weights)

    def add(self, rows: Array, weights: Array) -> None:
        """Add the ``contents`` of another.

        Arrays are replaced and never changed, so a shallow copy of a summary is safe.
        """
        if len(self.weights):
            rows, weights = np.vstack([self.rows, rows]), np.concatenate([self.weights, weights])
        with np.errstate(all="ignore"):
            long = len(weights) > self.limit
            self.rows, self.weights = self._shorten(rows, weights) if long else (rows, weights)

    def contents(self) -> tuple[Array, Array]:
        return self.rows, self.weights

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        return rows, weights

    def parts(self, points: int) -> Iterator[tuple[Array, Array]]:
        """Yield arrays of shape (columns, rows, 1) and weights, in pieces of a cache's size."""
        stride = max(_CHUNK // max(points, 1), 1)
        for start in range(0, len(self.weights), stride):
            part = slice(start, start + stride)
            yield self.rows[part].T[:, :, None], self.weights[part]


class Moments(Summary):
    """Two rows a column, with the readings' mean and covariance, perhaps those of their logs.

    That is exact for normal and lognormal densities.
    """

    def __init__(self, in_logs: Sequence[bool]) -> None:
        super().__init__()
        self.in_logs, self.limit = list(in_logs), 2 * len(in_logs) + 16

    def parts(self, points: int) -> Iterator[tuple[Array, Array]]:
        if len(self.weights) > 2 * len(self.in_logs):  # adding puts this off, since it is slow
            with np.errstate(all="ignore"):
                self.rows, self.weights = self._shorten(self.rows, self.weights)
        return super().parts(points)

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        y, total, size = np.where(self.in_logs, np.log(rows), rows), weights.sum(), rows.shape[1]
        mean = y[0] + weights @ (y - y[0]) / total
        root = np.linalg.qr((y - mean) * np.sqrt(size * weights / total)[:, None]).R
        y = mean + np.concatenate([root, -root])
        return np.where(self.in_logs, np.exp(y), y), np.full(len(y), total / len(y))


class Condensed(Summary):
    """Readings of one column are binned, and each bin becomes two points with its first 3 moments.

    Bins are nested powers of two, so the order of the readings does not matter. They lie on a
    scale that stretches the ends of ``support``, where a log density may be singular. The extreme
    readings are kept too, with no weight, since they rule out parameters that exclude them.
    """

    def __init__(self, support: tuple[float, float] = (-np.inf, np.inf), bins: int = 256) -> None:
        super().__init__()
        self.lower, self.upper, self.bins, self.limit = *support, bins, 3 * bins

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        order = np.argsort(rows[:, 0])
        x, weights = rows[order, 0], weights[order]
        y = self._stretched(x[weights > 0])
        first = _bin_starts(y, self.bins)
        points, shares = _two_point_rules(y, weights[weights > 0], first)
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


def _bin_starts(y: Array, bins: int) -> Indices:
    """Cut sorted values at the finest power of two that leaves few enough bins occupied."""

    def starts(exponent: int) -> Indices:
        return np.flatnonzero(np.diff(np.floor(np.ldexp(y, -exponent)), prepend=-np.inf))

    coarse = int(np.frexp(max(abs(y[0]), abs(y[-1])))[1])
    fine = max(coarse - 1000, -1000)
    while coarse - fine > 1:
        middle = (coarse + fine) // 2
        coarse, fine = (middle, fine) if len(starts(middle)) <= bins else (coarse, middle)
    return starts(coarse)


def _two_point_rules(y: Array, weights: Array, first: Indices) -> tuple[Array, Array]:
    """Return the Gauss points and weights, shape (2, bins), of bins that begin at ``first``."""
    count, sizes = np.add.reduceat(weights, first), np.diff(first, append=len(y))
    mean = y[first] + np.add.reduceat(weights * (y - y[first].repeat(sizes)), first) / count
    gap = y - mean.repeat(sizes)
    variance, third = (np.add.reduceat(weights * gap**k, first) / count for k in (2, 3))
    lean = np.divide(third, 2 * variance, out=np.zeros_like(third), where=variance > 0)
    half = np.sqrt(variance + lean**2)
    tilt = np.divide(lean, half, out=np.ones_like(half), where=half > 0)
    sides = np.array([[-1.0], [1.0]])
    return mean + lean + sides * half, count * (1 - sides * tilt) / 2
