"""The moments of β and of the parameters, from one matrix product."""

from math import sqrt

import numpy as np

from betawatch.arrays import Array
from betawatch.inference.curve import BetaMoments, central_moments
from betawatch.reliability.result import BETA_LIMIT


class MomentTable:
    """Powers of each quantity at the points, in single precision, which halves an update's reading.

    They are centred and scaled at the given weights, so that a moment keeps six digits.
    """

    def __init__(self, beta: Array, theta: Array, weights: Array) -> None:
        values = np.vstack([beta, theta.T])
        centres = values @ weights
        values -= centres[:, None]
        units = np.sqrt((values * values) @ weights) + 1e-300
        b, *x = np.clip(values / units[:, None], -1e6, 1e6)  # a point so far out has no weight
        rows = [np.abs(beta) > BETA_LIMIT - 1, b, b * b, b * b * b, (b * b) ** 2]
        self._table = np.array([*rows, *x, *(each * each for each in x)], np.float32)
        self._scales = list(zip(centres.tolist(), units.tolist(), strict=True))

    def __call__(
        self, weights: Array
    ) -> tuple[BetaMoments, tuple[list[float], list[float]], float]:
        """Return β's moments, the parameters' means and stds, and the chance that β is infinite."""
        infinite, b1, b2, b3, b4, *sums = self._table.dot(weights.astype(np.float32)).tolist()
        (origin, u), *scales = self._scales
        beta = central_moments(origin, b1 * u, b2 * u**2, b3 * u**3, b4 * u**4)
        means, stds = [], []
        for (centre, unit), x, square in zip(scales, sums, sums[len(scales) :], strict=False):
            means.append(centre + unit * x)
            stds.append(unit * sqrt(max(square - x * x, 0)))
        return beta, (means, stds), infinite
