"""The summary of readings whose errors wander: their moments, in bins of time.

Bins are nested powers of two, so the order of the readings does not matter. A bin is one moment
for as long as there are few enough of those. The latest bins stay narrow however long the record
is, so that a sudden change is not averaged away.
"""

from collections.abc import Iterator, Sequence
from math import sqrt
from typing import NamedTuple, Self

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.likelihood.summaries import Summary

_KEPT, _USUAL = 256, 48  # bins that are stored, and bins that an update takes
_NEWEST = 8  # bins that stay as they are stored, since they tell most of the present
_FINEST = -40  # a bin's width is a power of two, in years
_LABEL, _EXPONENT, _TIME = 0, 1, 2
_BOUND = 0.25  # on a channel's number for its lower bounds, and off it for its upper ones


class Bin(NamedTuple):
    """One channel's readings in a span of time, as a few points with the same moments."""

    channel: int
    side: int  # 1 if they are above their value, -1 if below, and 0 if they are numbers
    size: float  # how many readings
    time: float
    spread: float  # the standard deviation of their times
    value: float  # their mean
    points: Array  # the time, the covariates and the value, shape (columns, points, 1)
    weights: Array  # of the points, in a mean
    contrasts: Array  # turn residuals at the points into one along each covariate
    squares: float  # their sum of squares about a plane
    freedom: float  # of those and the contrasts
    leaps: bool = False  # whether the effective age leaps to them


def label(channel: int, sides: Array) -> Array:
    """Return one number for a channel and a side, since those are what a bin's readings share."""
    return channel + _BOUND * sides


def split_label(label: float) -> tuple[int, int]:
    return round(label), round((label - round(label)) / _BOUND)


class TimeBins(Summary):
    """Rows of a label, an exponent, and the mean and covariance of the readings' columns.

    Those are the time in years, the covariates and the value. A row's weight is its count.
    """

    def __init__(self, covariates: int) -> None:
        self._size = covariates + 2

    def take(self, readings: Array, weights: Array) -> Self:
        """A reading is a row of its label and its columns."""
        rows = np.zeros((len(readings), _TIME + self._size * (self._size + 1)))
        rows[:, _LABEL], rows[:, _EXPONENT] = readings[:, 0], _FINEST
        rows[:, _TIME : _TIME + self._size] = readings[:, 1:]
        return self.add(rows, weights)

    def shortest(self) -> Self:
        return self.coarser(_USUAL)

    def coarser(self, count: int) -> Self:
        """Return about so many bins, which widen with the root of their distance from the last."""
        if len(self.weights) <= count:
            return self
        rows, weights = _by_label(self.rows[:-_NEWEST], self.weights[:-_NEWEST])
        exponent = max(int(rows[:, _EXPONENT].max()), _FINEST + 1)  # no longer raw
        roots = np.sqrt(rows[:, _TIME].max() - rows[:, _TIME])
        most, width = _allowed(rows, count - _NEWEST), roots.max() / _KEPT or 1.0
        while len(first := _starts(rows, roots // width)) > most:
            width *= 1.05
        rows, weights = self._merged(rows, weights, first, exponent)
        return self.copy(
            rows=np.concatenate((rows, self.rows[-_NEWEST:])),
            weights=np.concatenate((weights, self.weights[-_NEWEST:])),
        )

    @property
    def is_raw(self) -> bool:
        """Whether each bin is one moment."""
        return bool(self.rows[:, _EXPONENT].max() == _FINEST)

    def bins(self, reach: float | None = None) -> Iterator[Bin]:
        """Yield them in order, with points so many standard deviations from each centre."""
        size = self._size
        for row, count in zip(self.rows, self.weights.tolist(), strict=True):
            mean, covariance = row[_TIME : _TIME + size], row[_TIME + size :].reshape(size, size)
            steps, rest = _factored(covariance)
            radius, is_timed = reach or sqrt(len(steps)), bool(covariance[0, 0] > 0)
            offsets = np.kron(np.reshape(steps, (-1, size)), [[-radius], [radius]])
            weights = np.full(len(offsets), 0.5 / (radius or 1) ** 2)
            if reach or not steps:
                offsets = np.vstack([offsets, np.zeros(size)])
                weights = np.append(weights, 1 - weights.sum())
            sides = np.eye(len(weights))[: 2 * len(steps)]
            # The slope in time is left out, since the discrepancy has one of its own there.
            contrasts = (
                (sides[1::2] - sides[::2])[int(is_timed) :] * sqrt(count) / (2 * radius or 1)
            )
            yield Bin(
                *(*split_label(row[_LABEL]), count, mean[0], sqrt(covariance[0, 0]), mean[-1]),
                *((mean + offsets).T[:, :, None], weights, contrasts),
                *(count * rest, max(count - 1 - is_timed, 0)),
            )

    def _is_long(self) -> bool:
        return True  # so that its rows are always in order, with one for each bin

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        rows, weights = _by_label(rows, weights)
        times, exponent = rows[:, _TIME], int(rows[:, _EXPONENT].max())
        while len(_starts(rows, _cells(times, exponent))) > _allowed(rows, _KEPT):
            exponent += 1
        # A bin ends at least its own width before the latest reading.
        own = np.frexp(np.maximum(times.max() - times, 2.0**_FINEST))[1] - 1
        own -= _cells(times.max(), own) - _cells(times, own) < 2
        own = own.clip(_FINEST, exponent)
        first = _starts(rows, np.ldexp(_cells(times, own), own))
        return self._merged(rows, weights, first, exponent)

    def _merged(
        self, rows: Array, weights: Array, first: Indices, exponent: int
    ) -> tuple[Array, Array]:
        """Make one bin of the rows from each ``first`` to the next."""
        size, counts = self._size, np.add.reduceat(weights, first)
        lengths, means = np.diff(first, append=len(rows)), rows[:, _TIME : _TIME + size]

        def average(values: Array) -> Array:
            return np.asarray(np.add.reduceat(weights[:, None] * values, first) / counts[:, None])

        merged, gaps = rows[first], means - means[first].repeat(lengths, axis=0)
        gaps -= (shifts := average(gaps)).repeat(lengths, axis=0)
        products = (gaps[:, :, None] * gaps[:, None]).reshape(len(rows), -1)
        merged[:, _EXPONENT] = exponent
        merged[:, _TIME : _TIME + size] += shifts
        merged[:, _TIME + size :] = average(rows[:, _TIME + size :] + products)
        order = np.argsort(merged[:, _TIME], kind="stable")
        return merged[order], counts[order]


def _by_label(rows: Array, weights: Array) -> tuple[Array, Array]:
    order = np.lexsort((rows[:, _TIME], rows[:, _LABEL]))
    return rows[order], weights[order]


def _allowed(rows: Array, count: int) -> int:
    return max(count, 8 * len(np.unique(rows[:, _LABEL])))


def _cells(times: Array, exponents: Indices | int) -> Array:
    return np.asarray(np.floor(np.ldexp(times, -exponents)))


def _starts(rows: Array, cells: Array) -> Indices:
    return np.flatnonzero(np.append(True, (np.diff(cells) != 0) | (np.diff(rows[:, _LABEL]) != 0)))


def _factored(covariance: Array) -> tuple[Sequence[Array], float]:
    """Return the columns of Cholesky's factor that are not zero, and the value's own variance."""
    steps, rest = [], covariance
    for i in range(len(covariance) - 1):
        if rest[i, i] > 1e-10 * covariance[i, i]:
            steps.append(rest[i] / sqrt(rest[i, i]))
            rest = rest - np.outer(steps[-1], steps[-1])
    return steps, max(float(rest[-1, -1]), 0)
