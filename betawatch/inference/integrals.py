"""The figures of an assessment as weighted sums over points, with their errors.

All that does not depend on the weights is tabulated once, so an update is a few matrix products.
"""

from functools import partial

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from betawatch.arrays import Array, Indices
from betawatch.inference.estimate import Estimate, difference, squeezed
from betawatch.inference.fits import Curve, central_moments
from betawatch.inference.points import REPLICATES, Points
from betawatch.reliability.result import BETA_LIMIT, beta_error, beta_of, tolerance_scale
from betawatch.sampling.weights import normalise
from betawatch.surrogate.grid import SurfaceValues


class _Ranking:
    """Values in order, for weighted quantiles."""

    def __init__(self, values: Array) -> None:
        self.order = np.argsort(values)
        self.values = values[self.order]

    def levels(self, weights: Array) -> Array:
        ordered = weights[self.order]
        return np.cumsum(ordered) - ordered / 2

    def at(self, weights: Array, levels: Array) -> Array:
        return np.asarray(np.interp(levels, self.levels(weights), self.values))


class _Tail:
    """Φ(−β) at each point, scaled so that it cannot all underflow."""

    def __init__(self, beta: Array) -> None:
        self.logs = log_ndtr(-beta)
        self.top = float(self.logs.max())
        self.scaled = np.exp(self.logs - self.top)

    def log_mean(self, weights: Array) -> float:
        return float(np.log(max(weights @ self.scaled, 1e-300)) + self.top)


class Integrals:
    def __init__(
        self, points: Points, heights: SurfaceValues, quantiles: tuple[float, ...]
    ) -> None:
        weights, beta, error = points.weights()[0], heights.beta, heights.surface_error
        self._levels = 1 - np.array(quantiles)  # a high quantile of Pf is a low one of β
        self._heights, self._replicate = heights, points.replicate
        self._theta = points.theta
        self._ranking = _Ranking(beta)
        self._bounds = [_Ranking(beta - error), _Ranking(beta + error)]
        self._ranked_replicate = points.replicate[self._ranking.order]
        # The mean is summed on the rarer side, where it has all its digits.
        self._side = 1.0 if weights @ ndtr(-beta) <= 0.5 else -1.0
        self._tail = _Tail(self._side * beta)
        self._tail_bounds = [_Tail(self._side * beta + each) for each in (error, -error)]

        self._origin, self._centre = float(weights @ beta), weights @ points.theta
        self._unit = np.sqrt(weights @ (points.theta - self._centre) ** 2) + 1e-300
        b, x = beta - self._origin, ((points.theta - self._centre) / self._unit).T
        x = np.clip(x, -1e6, 1e6)  # a point so far out has no weight, but would overflow
        squares, slack = x * x, tolerance_scale(beta)
        self._beta_terms = np.stack(
            [b, b * b, b * b * b, (b * b) ** 2, np.abs(beta) > BETA_LIMIT - 1]
        )
        self._parameter_terms = np.concatenate(
            [x, squares, x * squares, squares * squares, b * x, b * squares], dtype=np.float32
        )
        known = np.isfinite(heights.node_error)
        node_error = np.where(known, np.minimum(heights.node_error / slack, 1), 0)
        self._node_terms = np.stack([node_error, ~known, np.minimum(heights.doubt / slack, 1)])

    def risk(self, weights: Array) -> Array:
        """Return each point's share of the mean Pf."""
        risk = weights * self._tail.scaled
        return np.asarray(risk / (risk.sum() or 1))

    def blame(self, weights: Array, tolerance: float) -> Array:
        """Return each point's share of the surface's error: in the bulk first, then in the tail."""
        if self._quantile_surface_error(weights) > tolerance:
            beta, error = self._heights.beta, self._heights.surface_error
            blame = weights * np.minimum(squeezed(beta + error) - squeezed(beta - error), 1)
            return np.asarray(blame / blame.sum())
        least, most = (bound.logs for bound in self._tail_bounds)
        with np.errstate(divide="ignore"):
            return normalise(np.log(weights) + most + np.log(-np.expm1(least - most)))

    def _quantile_surface_error(self, weights: Array) -> float:
        low, high = (bound.at(weights, self._levels) for bound in self._bounds)
        return difference(low, high) / 2 if len(low) else 0.0

    def estimate(self, weights: Array) -> Estimate:
        *powers, infinite = (self._beta_terms @ weights).tolist()
        moments = central_moments(self._origin, *powers)
        curve = partial(_read_off, self._ranking.levels(weights), self._ranking.values)
        log_mean, risk = self._tail.log_mean(weights), self.risk(weights)
        mean = float(beta_of(log_mean))
        quantiles = curve(ndtri(self._levels))

        totals = _by_replicate(self._replicate, weights)
        mean_scatter = _scatter(_by_replicate(self._replicate, risk) - totals)
        mean_error = float(beta_error(log_mean, mean_scatter) / tolerance_scale(mean))
        quantile_error = self._quantile_error(weights, totals, quantiles, curve, moments.std)
        mean_bounds = beta_of(np.array([bound.log_mean(weights) for bound in self._tail_bounds]))
        surface_error = max(difference(mean, mean_bounds), self._quantile_surface_error(weights))
        on_risk, on_bulk = self._node_terms @ risk, self._node_terms @ weights
        node_error, unknown, doubt = np.maximum(on_risk, on_bulk).tolist()

        sums = self._parameter_terms @ weights.astype(np.float32)
        x1, x2, x3, x4, bx, bx2 = sums.astype(float).reshape(6, -1)
        variance = np.maximum(x2 - x1**2, 0)
        return Estimate(
            figures=np.concatenate([[self._side * mean], quantiles]),
            curve=Curve("points", curve, step=0.2),
            moments=moments,
            means=self._centre + self._unit * x1,
            stds=self._unit * np.sqrt(variance),
            integration_error=2 * max(mean_error, quantile_error),
            surface_error=surface_error,
            reliability_error=2 * node_error if unknown < 0.5 else np.nan,
            doubt=doubt,
            parameter_shares=_explained(x1, x2, x3, x4, bx, bx2, powers[0], moments.std),
            details=risk @ self._heights.details,
            infinite=infinite,
            cloud=(self._theta, weights),
        )

    def _quantile_error(
        self, weights: Array, totals: Array, quantiles: Array, curve: "partial[Array]", std: float
    ) -> float:
        if not len(quantiles):
            return 0.0
        ordered, replicate = weights[self._ranking.order], self._ranked_replicate
        ends = np.searchsorted(self._ranking.values, quantiles)
        below = np.array([_by_replicate(replicate[:n], ordered[:n]) for n in ends])
        z = ndtri(self._levels)
        dz = _scatter(below - below.sum(axis=1, keepdims=True) * totals) * np.exp(z * z / 2) * 2.5
        spans = (squeezed(curve(z + dz)) - squeezed(curve(z - dz))) / 2
        # In the gap between two modes a quantile has no one value, and any there will do.
        return float(np.minimum(spans, 3 * std * dz).max())


def _read_off(levels: Array, values: Array, z: Array) -> Array:
    return np.asarray(np.interp(ndtr(z), levels, values))


def _by_replicate(replicate: Indices, weights: Array) -> Array:
    return np.bincount(replicate, weights, REPLICATES).astype(float)


def _scatter(residuals: Array) -> Array:
    """Return the standard error of a sum over replicates, whose parts add up to 0."""
    return np.asarray(np.sqrt((residuals**2).sum(axis=-1) * REPLICATES / (REPLICATES - 1)))


def _explained(
    x1: Array, x2: Array, x3: Array, x4: Array, bx: Array, bx2: Array, b: float, std: float
) -> Array:
    """Return the share of β's variance that a parabola in each parameter explains.

    That is the share which knowing the parameter exactly would remove (Sobol's first-order index).
    """
    with np.errstate(all="ignore"):
        xx, xq, qq = x2 - x1**2, x3 - x1 * x2, x4 - x2**2
        xb, qb = bx - b * x1, bx2 - b * x2
        explained = xb**2 / xx + (qb - xq * xb / xx) ** 2 / (qq - xq**2 / xx)
        return np.clip(explained / std**2, 0, 1) if std > 1e-8 else np.full(len(x1), np.nan)
