"""The figures of Pf as weighted sums over points at which β is known.

All that does not depend on the weights is tabulated once, so an update is a few matrix products
and one running sum. Errors and shares cost more and move slowly, so they are estimated again only
when the weights have drifted.
"""

from functools import partial
from math import log
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from betawatch.arrays import Array
from betawatch.inference.curve import Curve
from betawatch.inference.moments import MomentTable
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
        self.tables = [PfTable(points, weights, now, keeps_pfs=True)]  # and later ages follow
        self._moments = MomentTable(now.beta, points.theta, weights)

    def __call__(self, _: Evidence, weights: Array, earlier: Risk | None) -> Risk:
        first = self.tables[0]
        # The χ² divergence from the earlier weights is the sum of these, less 1.
        squares = weights * earlier.drift.inverse_weights * weights if earlier else weights
        sums = [table.sums(weights, squares) for table in self.tables]
        if earlier and not _has_drifted(earlier.drift, float(squares.sum()), sums):
            errors = [earlier.now.errors, *(each.errors for each in earlier.future)]
            found, drift = earlier.shares, earlier.drift
        else:
            errors = [table.errors(weights) for table in self.tables]
            details = first.pf_shares(weights).astype(np.float32) @ self._details
            found = shares(self._points, weights, first.beta, details.astype(float))
            drift = Drift(1 / np.maximum(weights, 1e-300), [each.mean for each in sums])
        levels = first.levels(weights)
        now = first.estimate(levels, sums[0], errors[0])
        future = [
            table.estimate(table.levels(weights), its_sums, its_errors)
            for table, its_sums, its_errors in zip(
                self.tables[1:], sums[1:], errors[1:], strict=True
            )
        ]
        curve = Curve("points", partial(_read_off, levels, first.sorted_beta), step=0.2)
        return Risk(now, future, curve, *self._moments(weights), found, drift)


class _Sums(NamedTuple):
    """Of Pf over the points, in a table's own units."""

    mean: float
    most: float  # the largest mean that the surface's error allows
    by_squares: float


def _has_drifted(drift: Drift, squares: float, sums: list[_Sums]) -> bool:
    """Take the χ² divergence of the weights, and of the points' shares of each mean Pf."""
    return not squares < 1 + WEIGHT_DRIFT or not all(
        now > 0 and by_squares / now * then / now < 1 + WEIGHT_DRIFT
        for then, (now, _, by_squares) in zip(drift.mean_pfs, sums, strict=True)
    )


class PfTable:
    """β at each point at one age. If it ``keeps_pfs`` too, it is quicker and twice the size."""

    def __init__(
        self, points: Points, weights: Array, surface: SurfaceValues, *, keeps_pfs: bool
    ) -> None:
        beta, self._replicate = surface.beta, points.replicate
        self._levels = beta_levels(points.batch.model.analysis.quantiles)
        self._is_sorted = bool((beta[1:] >= beta[:-1]).all())  # as they are laid, for the present
        self._order = np.argsort(beta).astype(np.min_scalar_type(len(beta) - 1))
        self.sorted_beta, self._error = beta[self._order], surface.surface_error.astype(np.float32)
        # The mean is summed on the rarer side, where it has all its digits.
        self._side = 1.0 if weights @ ndtr(-beta) <= 0.5 else -1.0
        # Pf and its upper bound have units of their own, so that they cannot all underflow.
        self._log_units = log_ndtr(self._scores().max(axis=1)).tolist()
        self._kept = self._pfs() if keeps_pfs else None
        scale, known = tolerance_scale(beta), np.isfinite(surface.node_error)
        node_error = np.where(known, np.minimum(surface.node_error / scale, 1), 0)
        self._node_terms = np.array(
            [node_error, ~known, np.minimum(surface.doubt / scale, 1)], np.float16
        )

    def levels(self, weights: Array) -> Array:
        """Return the distribution function of β at ``sorted_beta``."""
        return _middles(weights if self._is_sorted else weights.take(self._order))

    def sums(self, weights: Array, squares: Array) -> _Sums:
        pfs = self._pfs() if self._kept is None else self._kept
        mean, most = pfs.dot(weights).tolist()
        return _Sums(mean, most, float(pfs[0].dot(squares)))

    def estimate(self, levels: Array, sums: _Sums, errors: Errors) -> Estimate:
        """``errors`` may be those of earlier weights."""
        mean, worst = map(_beta_of, sums, self._log_units)
        # A few far points can make this error, however little the other weights have moved.
        if (error := difference([mean], [worst])) > errors.surface:
            errors = errors._replace(surface=error)
        beta = np.interp(self._levels, levels, self.sorted_beta).tolist()
        return Estimate([self._side * mean, *beta[:-3]], beta[-3:], errors)

    def pf_shares(self, weights: Array) -> Array:
        """Return each point's share of the mean Pf."""
        return normalise(self._log_bounds(weights, 0))

    def errors(self, weights: Array) -> Errors:
        logs, totals = self._log_bounds(weights, 0), self._by_replicate(weights)
        parts, log_mean = normalise(logs), float(log_sum(logs))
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
            spans = compressed(self.beta + self._error) - compressed(self.beta - self._error)
            parts = weights * np.minimum(spans, 1)
            return np.asarray(parts / parts.sum())
        least, most = self._log_bounds(np.ones(1), 1), self._log_bounds(np.ones(1), -1)
        with np.errstate(divide="ignore"):
            return normalise(np.log(weights) + most + np.log(-np.expm1(least - most)))

    @property
    def beta(self) -> Array:
        beta = np.empty(len(self._order))
        beta[self._order] = self.sorted_beta
        return beta

    def _scores(self) -> Array:
        scores = -self._side * self.beta
        return np.stack([scores, scores + self._error])

    def _pfs(self) -> Array:
        return np.asarray(np.exp(log_ndtr(self._scores()) - np.array(self._log_units)[:, None]))

    def _log_bounds(self, weights: Array, times: int) -> Array:
        """Return the logs of the weighted Pf, with β moved by so many times the surface's error."""
        with np.errstate(divide="ignore"):
            return np.asarray(
                np.log(weights) + log_ndtr(-self._side * self.beta - times * self._error)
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


def _beta_of(pf: float, log_unit: float) -> float:
    """As ``beta_of``, which takes several times as long over one number."""
    beta = -float(ndtri_exp(min(log(max(pf, 1e-300)) + log_unit, 0)))
    return max(min(beta, BETA_LIMIT), -BETA_LIMIT)


def _middles(ordered_weights: Array) -> Array:
    levels = ordered_weights.cumsum()
    levels -= 0.5 * ordered_weights
    return levels


def _read_off(levels: Array, values: Array, z: Array) -> Array:
    return np.asarray(np.interp(ndtr(z), levels, values))


def _scatter(residuals: Array) -> Array:
    """Return the standard error of a sum over replicates, whose parts add up to 0."""
    return np.asarray(np.sqrt((residuals**2).sum(axis=-1) * REPLICATES / (REPLICATES - 1)))
