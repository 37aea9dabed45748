"""The figures of Pf as weighted sums over points at which β is known.

All that does not depend on the weights is tabulated once, so an update is a few matrix products
and one running sum. Errors and shares cost more and move slowly, so they are estimated again only
when the weights have drifted.
"""

from collections.abc import Iterable
from functools import partial
from math import log

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from betawatch.arrays import Array
from betawatch.inference.curve import Curve, central_moments
from betawatch.inference.points import REPLICATES, Points
from betawatch.inference.risk import (
    Drift,
    Errors,
    Estimate,
    Risk,
    beta_levels,
    compressed,
    difference,
)
from betawatch.inference.sensitivity import shares
from betawatch.likelihood.evidence import Evidence
from betawatch.reliability.result import BETA_LIMIT, beta_error, beta_of, tolerance_scale
from betawatch.sampling.weights import log_sum, normalise
from betawatch.surrogate.grid import SurfaceValues
from betawatch.tolerances import WEIGHT_DRIFT


class Integrals:
    """The ``Integrator`` of points that have a β now, and perhaps at later ages."""

    def __init__(self, points: Points, weights: Array, now: SurfaceValues) -> None:
        self._points, self._details = points, now.details.astype(np.float32)
        self.tables = [PfTable(points, weights, now)]  # now, and then at each later age
        self._origin = float(weights @ now.beta)
        b = now.beta - self._origin
        self._powers = np.stack(
            [b, b * b, b * b * b, (b * b) ** 2, np.abs(now.beta) > BETA_LIMIT - 1]
        )

    def __call__(self, _: Evidence, weights: Array, earlier: Risk | None) -> Risk:
        *powers, infinite = (self._powers @ weights).tolist()
        moments, first = central_moments(self._origin, *powers), self.tables[0]
        sums = [(table.pfs @ weights).tolist() for table in self.tables]
        mean_pfs = [mean for mean, _ in sums]
        if earlier and not self._has_drifted(earlier.drift, weights, mean_pfs):
            errors = [earlier.now.errors, *(each.errors for each in earlier.future)]
            found, drift = earlier.shares, earlier.drift
        else:
            errors = [table.errors(weights) for table in self.tables]
            details = first.pf_shares(weights).astype(np.float32) @ self._details
            found = shares(self._points, weights, self._powers[0], details.astype(float))
            drift = Drift(1 / np.maximum(weights, 1e-300), mean_pfs)
        levels = first.levels(weights)
        now = first.estimate(levels, sums[0], errors[0])
        future = [
            table.estimate(table.levels(weights), its_sums, its_errors)
            for table, its_sums, its_errors in zip(
                self.tables[1:], sums[1:], errors[1:], strict=True
            )
        ]
        curve = Curve("points", partial(_read_off, levels, first.sorted_beta), step=0.2)
        return Risk(
            now, future, curve, moments, self._points.moments(weights), infinite, found, drift
        )

    def _has_drifted(self, drift: Drift, weights: Array, mean_pfs: Iterable[float]) -> bool:
        """Take the χ² divergence of the weights, and of the points' shares of each mean Pf."""
        squares = weights * drift.inverse_weights
        if not squares @ weights < 1 + WEIGHT_DRIFT:
            return True
        squares *= weights
        for table, then, now in zip(self.tables, drift.mean_pfs, mean_pfs, strict=True):
            if not (
                now > 0 and float(table.pfs[0] @ squares) / now * then / now < 1 + WEIGHT_DRIFT
            ):
                return True
        return False


class PfTable:
    """Pf at each point at one age. A forecast has many, so each keeps few bytes a point."""

    def __init__(self, points: Points, weights: Array, surface: SurfaceValues) -> None:
        beta, self._replicate = surface.beta, points.replicate
        self._levels = beta_levels(points.batch.model.analysis.quantiles)
        self._order = np.argsort(beta).astype(np.min_scalar_type(len(beta) - 1))
        self.sorted_beta, self._error = beta[self._order], surface.surface_error.astype(np.float32)
        # The mean is summed on the rarer side, where it has all its digits.
        self._side = 1.0 if weights @ ndtr(-beta) <= 0.5 else -1.0
        logs = log_ndtr(np.stack([-self._side * beta, surface.surface_error - self._side * beta]))
        self._log_units = logs.max(axis=1).tolist()
        self.pfs = np.exp(logs - logs.max(axis=1, keepdims=True))
        """Pf, and the most that the surface's error allows, in units that cannot underflow."""
        scale, known = tolerance_scale(beta), np.isfinite(surface.node_error)
        node_error = np.where(known, np.minimum(surface.node_error / scale, 1), 0)
        self._node_terms = np.array(
            [node_error, ~known, np.minimum(surface.doubt / scale, 1)], np.float16
        )

    def levels(self, weights: Array) -> Array:
        """Return the distribution function of β at ``sorted_beta``."""
        return _middles(weights.take(self._order))

    def estimate(self, levels: Array, sums: list[float], errors: Errors) -> Estimate:
        """``sums`` are the weighted sums of ``pfs``. ``errors`` may be those of earlier weights."""
        logs = [
            log(max(each, 1e-300)) + unit for each, unit in zip(sums, self._log_units, strict=True)
        ]
        mean, worst = beta_of(np.array(logs)).tolist()
        # A few far points can make this error, however little the other weights have moved.
        if (error := difference([mean], [worst])) > errors.surface:
            errors = errors._replace(surface=error)
        beta = np.interp(self._levels, levels, self.sorted_beta).tolist()
        return Estimate([self._side * mean, *beta[:-3]], beta[-3:], errors)

    def pf_shares(self, weights: Array) -> Array:
        """Return each point's share of the mean Pf."""
        parts = weights * self.pfs[0]
        return np.asarray(parts / (parts.sum() or 1))

    def errors(self, weights: Array) -> Errors:
        parts, totals = self.pf_shares(weights), self._by_replicate(weights)
        log_mean = log(max(float(weights @ self.pfs[0]), 1e-300)) + self._log_units[0]
        mean = float(beta_of(log_mean))
        scatter = _scatter(self._by_replicate(parts) - totals)
        mean_error = float(beta_error(log_mean, scatter) / tolerance_scale(mean))
        best = float(beta_of(log_sum(self._log_bounds(weights, 1))))
        on_both = self._node_terms.astype(float) @ np.stack([parts, weights], axis=1)
        node_error, unknown, doubt = on_both.max(axis=1).tolist()
        return Errors(
            integration=2 * max(mean_error, self._quantile_error(weights, totals)),
            surface=max(difference([mean], [best]), self._quantile_surface_error(weights)),
            reliability=2 * node_error if unknown < 0.5 else np.nan,
            doubt=doubt,
        )

    def error_shares(self, weights: Array, tolerance: float) -> Array:
        """Return each point's share of the surface's error: in the quantiles, or else the mean."""
        if self._quantile_surface_error(weights) > tolerance:
            spans = compressed(self._beta + self._error) - compressed(self._beta - self._error)
            parts = weights * np.minimum(spans, 1)
            return np.asarray(parts / parts.sum())
        least, most = self._log_bounds(np.ones(1), 1), self._log_bounds(np.ones(1), -1)
        with np.errstate(divide="ignore"):
            return normalise(np.log(weights) + most + np.log(-np.expm1(least - most)))

    @property
    def _beta(self) -> Array:
        beta = np.empty(len(self._order))
        beta[self._order] = self.sorted_beta
        return beta

    def _log_bounds(self, weights: Array, sign: int) -> Array:
        """Return the logs of the weighted Pf, with β moved by the surface's error."""
        with np.errstate(divide="ignore"):
            return np.asarray(
                np.log(weights) + log_ndtr(-self._side * self._beta - sign * self._error)
            )

    def _by_replicate(self, weights: Array) -> Array:
        return np.bincount(self._replicate, weights, REPLICATES).astype(float)

    def _quantile_surface_error(self, weights: Array) -> float:
        if not len(levels := self._levels[:-3]):
            return 0.0
        error, ordered, found = self._error[self._order], weights[self._order], []
        for beta in (self.sorted_beta - error, self.sorted_beta + error):
            order = np.argsort(beta)
            found.append(np.interp(levels, _middles(ordered[order]), beta[order]).tolist())
        return difference(*found) / 2

    def _quantile_error(self, weights: Array, totals: Array) -> float:
        if not len(z := ndtri(self._levels[:-3])):
            return 0.0
        ordered, replicate = weights[self._order], self._replicate[self._order]
        curve = partial(_read_off, _middles(ordered), self.sorted_beta)
        ends = np.searchsorted(self.sorted_beta, curve(z))
        below = np.array([np.bincount(replicate[:n], ordered[:n], REPLICATES) for n in ends], float)
        dz = _scatter(below - below.sum(axis=1, keepdims=True) * totals) * np.exp(z * z / 2) * 2.5
        spans = (compressed(curve(z + dz)) - compressed(curve(z - dz))) / 2
        std = np.sqrt(ordered @ (self.sorted_beta - ordered @ self.sorted_beta) ** 2)
        # In the gap between two modes a quantile has no one value, and any there will do.
        return float(np.minimum(spans, 3 * std * dz).max())


def _middles(ordered_weights: Array) -> Array:
    levels = ordered_weights.cumsum()
    levels -= 0.5 * ordered_weights
    return levels


def _read_off(levels: Array, values: Array, z: Array) -> Array:
    return np.asarray(np.interp(ndtr(z), levels, values))


def _scatter(residuals: Array) -> Array:
    """Return the standard error of a sum over replicates, whose parts add up to 0."""
    return np.asarray(np.sqrt((residuals**2).sum(axis=-1) * REPLICATES / (REPLICATES - 1)))
