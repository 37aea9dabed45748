"""Short tables of weighted rows that stand for any number of readings.

A log-likelihood is a sum over readings. Each kind of summary is a quadrature rule for that sum,
exact or nearly so for the densities that it is chosen for.
"""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from scipy.special import expit, logit

from betawatch.arrays import Array, Indices, Mask
from betawatch.likelihood.linear import LinearForm
from betawatch.likelihood.stored import Stored

_CHUNK = 2**16  # values of one intermediate array, so that it stays in the processor's cache
_SPARE_ROWS = 24  # that an exact summary takes before it is shortened again, which is slow


class Summary(Stored):
    """The readings themselves, for the few cases that nothing shorter can stand for.

    In every kind, new rows go at the end until there are more than ``limit``.
    """

    limit: float = np.inf
    fewest: int | None = None  # rows that lose nothing, if the summary is exact
    rows: Array = np.zeros((0, 0))
    weights: Array = np.zeros(0)

    def take(self, readings: Array, weights: Array) -> Self:
        """Return it with more readings, shape (readings, columns)."""
        return self.add(readings, weights)

    def add(self, rows: Array, weights: Array) -> Self:
        """Return it with the rows of another, as ``dump`` gives them."""
        rows, weights = appended(self.rows, rows), appended(self.weights, weights)
        longer = self.copy(rows=rows, weights=weights)
        return longer._shortened() if len(weights) > self.limit else longer

    def dump(self) -> tuple[Array, Array]:
        return self.rows, self.weights

    def load(self, contents: Sequence[Array]) -> Self:
        rows, weights = (np.asarray(each, float) for each in contents)
        if rows.ndim != 2 or weights.shape != rows.shape[:1]:
            raise ValueError("a summary has one weight for each row")
        return self.add(rows, weights)

    def shortest(self) -> Self:
        return self._shortened() if self.fewest and len(self.weights) > self.fewest else self

    def parts(self, points: int, first: int = 0) -> Iterator[tuple[Array, Array]]:
        """Yield the rows from ``first`` on, in arrays of shape (columns, rows, 1), with weights."""
        stride = max(_CHUNK // max(points, 1), 1)
        for start in range(first, len(self.weights), stride):
            part = slice(start, start + stride)
            yield self.rows[part].T[:, :, None], self.weights[part]

    def extends(self, other: "Summary") -> bool:
        """Whether it begins with the other's rows and weights."""
        count = len(other.weights)
        return (
            self.weights[:count].tobytes() == other.weights.tobytes()
            and self.rows[:count].tobytes() == other.rows.tobytes()
        )

    def _shortened(self) -> Self:
        with np.errstate(all="ignore"):
            rows, weights = self._shorten(self.rows, self.weights)
        return self.copy(rows=np.ascontiguousarray(rows), weights=weights)

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        return rows, weights


def appended(first: Array, second: Array) -> Array:
    """Return the rows of both. The first may be empty and of any width."""
    return np.ascontiguousarray(np.concatenate((first, second)) if len(first) else second)


class Moments(Summary):
    """Two rows a column, with the readings' mean and covariance, perhaps those of their logs.

    That is exact for normal and lognormal densities.
    """

    def __init__(self, in_logs: Sequence[bool]) -> None:
        self.in_logs, self.fewest = list(in_logs), 2 * len(in_logs)
        self.limit = self.fewest + _SPARE_ROWS

    @property
    def normal_rows(self) -> Array:
        """The rows on the scale on which their density is normal."""
        if not any(self.in_logs):
            return self.rows
        return np.asarray(np.log(self.rows, out=self.rows.copy(), where=self.in_logs))

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        y, total, size = self.normal_rows, weights.sum(), rows.shape[1]
        mean = y[0] + weights @ (y - y[0]) / total
        root = np.linalg.qr((y - mean) * np.sqrt(size * weights / total)[:, None]).R
        y = mean + np.concatenate([root, -root])
        return np.where(self.in_logs, np.exp(y), y), np.full(len(y), total / len(y))


class Regression(Summary):
    """Rows of a linear response's features and then the value, with the readings' cross products.

    That is exact for normal noise. The rows are the triangular factor of least squares, which
    keeps the digits that the sums of products themselves would lose.
    """

    def __init__(self, form: LinearForm) -> None:
        self.form, self.fewest = form, len(form) + 1
        self.limit = self.fewest + _SPARE_ROWS

    def take(self, readings: Array, weights: Array) -> Self:
        features = self.form.features(readings[:, :-1])
        return self.add(np.concatenate((features, readings[:, -1:]), axis=1), weights)

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        each = weights.sum() / rows.shape[1]
        factor = np.linalg.qr(rows * np.sqrt(weights / each)[:, None]).R
        return factor, np.full(len(factor), each)


class Condensed(Summary):
    """Readings of one column are binned, and each bin becomes two points with its first 3 moments.

    Bins are nested powers of two, so the order of the readings does not matter. They lie on a
    scale that stretches the ends of ``support``, where a log density may be singular. The extreme
    readings are kept too, with no weight, since they rule out parameters that exclude them.
    """

    def __init__(self, support: tuple[float, float] = (-np.inf, np.inf), bins: int = 256) -> None:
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
