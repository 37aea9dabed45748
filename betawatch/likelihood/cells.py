"""A summary of readings that come with covariates, such as their age or a temperature."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.likelihood.summaries import Summary, appended

_MOST = 256  # cells, beyond which they are merged


class Cells(Summary):
    """Readings are binned by their covariates, and each bin keeps its mean and covariance.

    That is exact for normal noise on a response that is straight within a bin, and of third
    order otherwise. A cell is a row of the mean, the lowest and highest values, and the
    flattened covariance. The covariates come first, and then the values or their logs.
    """

    def __init__(
        self, covariates: int, in_logs: Sequence[bool], *, bin_values: bool, relative: bool = False
    ) -> None:
        """With ``relative`` noise, the values in a bin are also of one size, to within a tenth."""
        self._relative = relative
        self._in_logs = [False] * covariates + list(in_logs)
        self._binned = len(self._in_logs) if bin_values else covariates
        self._cells, self._masses = self.rows, self.weights

    def take(self, readings: Array, weights: Array) -> Self:
        x = np.log(readings, out=readings.copy(), where=self._in_logs)
        return self.add(np.hstack([x, x, x, np.zeros((len(x), x.shape[1] ** 2))]), weights)

    def dump(self) -> tuple[Array, Array]:
        return self._cells, self._masses

    def add(self, rows: Array, weights: Array) -> Self:
        width, earlier = len(self._in_logs), len(self.weights)
        cells, masses = appended(self._cells, rows), appended(self._masses, weights)
        sizes = _sizes(cells[:, width - 1]) if self._relative else np.zeros(len(cells), np.intp)
        if len(masses) > (most := _MOST + 4 * int(sizes.max(initial=0))):
            bins = _bins(cells[:, : self._binned], sizes, most * 3 // 4)
            rows, weights = cells, masses = _merged(cells, masses, bins, width)
            earlier = 0
        points, shares = _points(rows, weights, width)
        return self.copy(
            _cells=cells,
            _masses=masses,
            rows=appended(self.rows[:earlier], np.exp(points, out=points, where=self._in_logs)),
            weights=appended(self.weights[:earlier], shares),
        )


def _sizes(values: Array) -> Indices:
    """Number the steps of size that occur. Values under a millionth of the largest share one."""
    least = 1e-6 * np.abs(values).max(initial=1e-300)
    steps = np.floor(8 * np.log2(np.maximum(np.abs(values), least)))
    return np.unique(steps + 1j * np.sign(values), return_inverse=True)[1]


def _bins(x: Array, found: Indices, most: int) -> Indices:
    """Halve every column's bins for as long as few enough are occupied."""
    x = x[:, np.ptp(x, axis=0) > 0]  # no halving parts a constant column
    exponents = np.frexp(np.ptp(x, axis=0))[1]
    for level in range(40):
        for column, exponent in zip(x.T, exponents, strict=True):
            steps = np.floor(np.ldexp(column, level - exponent))
            finer = np.unique(found + 1j * steps, return_inverse=True)[1]
            if finer.max() >= most:
                return found
            found = finer
    return found


def _merged(cells: Array, masses: Array, bins: Indices, width: int) -> tuple[Array, Array]:
    order = np.argsort(bins, kind="stable")
    cells, masses, bins = cells[order], masses[order] + 1e-300, bins[order]
    first = np.flatnonzero(np.diff(bins, prepend=-1))
    means, lows, highs, covariances = np.split(cells, [width, 2 * width, 3 * width], axis=1)
    totals = np.add.reduceat(masses, first)
    shares = (masses / totals[bins])[:, None]
    centres = means[first] + np.add.reduceat(shares * (means - means[first][bins]), first)
    gaps = means - centres[bins]
    spreads = covariances + (gaps[:, :, None] * gaps[:, None]).reshape(len(gaps), -1)
    ends = np.minimum.reduceat(lows, first), np.maximum.reduceat(highs, first)
    return np.hstack([centres, *ends, np.add.reduceat(shares * spreads, first)]), totals


def _points(cells: Array, masses: Array, width: int) -> tuple[Array, Array]:
    """Return weighted points with each cell's moments, in the order of the cells.

    They stay within the range of the first column, since an age below zero may have no meaning.
    """
    wide = cells[:, 3 * width :].any(axis=1)
    if not wide.any():
        return cells[:, :width].copy(), masses
    means, lows, highs, covariances = np.split(cells[wide], [width, 2 * width, 3 * width], axis=1)
    rest, steps = covariances.reshape(-1, width, width), []
    for i in range(width):  # Cholesky's method, for matrices that may be singular
        is_spread = rest[:, i, i] > 1e-12 * covariances[:, i * (width + 1)]
        steps.append(rest[:, i] / np.sqrt(np.where(is_spread, rest[:, i, i], np.inf))[:, None])
        rest = rest - steps[-1][:, :, None] * steps[-1][:, None]
    std = steps[0][:, 0]
    with np.errstate(all="ignore"):
        up = np.fmin(np.fmax(std / (means - lows)[:, 0], 1), (highs - means)[:, 0] / std)
    up = np.where((std > 0) & (up > 0) & np.isfinite(up), up, 1)
    points = [
        means + length[:, None] * steps[0] + side * np.sqrt(width - 1) * step
        for length in (up, -1 / up)
        for step in steps[1:]
        for side in (1, -1)
    ]
    shares = np.repeat([1 / (1 + up**2), 1 / (1 + up**-2.0)], 2 * (width - 1), axis=0)
    rows = np.vstack([cells[~wide, :width], *points])
    weights = np.concatenate([masses[~wide], (shares * masses[wide]).ravel() / (2 * (width - 1))])
    owners = np.concatenate([np.flatnonzero(~wide), np.tile(np.flatnonzero(wide), len(points))])
    order = np.argsort(owners, kind="stable")
    return rows[order], weights[order]
