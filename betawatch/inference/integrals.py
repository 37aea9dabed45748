"""The figures of Pf as weighted sums over points at which β is known.

All that does not depend on the weights is tabulated once, so an update is a few matrix products
and one running sum. Errors and shares cost more and move slowly, so they are estimated again only
when the weights have drifted.
"""

from dataclasses import replace
from functools import partial
from math import log
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from betawatch.arrays import Array
from betawatch.inference.curve import Curve
from betawatch.inference.moments import MomentTable
from betawatch.inference.points import REPLICATES, Failures, Points, scatter
from betawatch.inference.prior_sensitivity import prior_sensitivity
from betawatch.inference.risk import (
    LANDMARKS,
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
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.reliability.result import BETA_LIMIT, beta_error, beta_of, tolerance_scale
from betawatch.sampling.weights import (
    effective_size,
    log_sum,
    midpoints,
    normalise,
    weighted_quantiles,
)
from betawatch.surrogate.grid import SurfaceValues
from betawatch.tolerances import WEIGHT_DRIFT

_FORECAST_POINTS = 4000  # at the least
_SPREAD_RISK = 0.25  # of the effective sample size
_SAME_RISK = 0.1  # a difference of log probabilities
_OWN = -len(LANDMARKS)  # where the levels of the model's own quantiles end


class Integrals:
    """The ``Integrator`` of points that have a β now, and perhaps at later ages."""

    def __init__(
        self, points: Points, weights: Array, now: SurfaceValues, *, has_mean: bool = True
    ) -> None:
        self._points, self._details = points, now.details.astype(np.float32)
        self._has_mean, self._moments = has_mean, MomentTable(now.beta, points.theta, weights)
        self.tables = [PfTable(points, weights, now, has_mean=has_mean)]
        self._beta = self.tables[0].beta
        # A forecast may be rougher, and has many ages, so it takes only some of the points.
        self.in_forecast = slice(None, None, max(len(weights) // _FORECAST_POINTS, 1))

    def add_age(self, weights: Array, values: SurfaceValues) -> None:
        """``values`` are those at the points ``in_forecast``."""
        rows, points = self.in_forecast, self._points
        some = replace(points, replicate=points.replicate[rows])
        self.tables.append(PfTable(some, self.at_age(1, weights), values, has_mean=self._has_mean))

    def at_age(self, age: int, weights: Array) -> Array:
        """Return the weights of the points in that age's table."""
        return weights[self.in_forecast] / weights[self.in_forecast].sum() if age else weights

    def __call__(
        self, _: Evidence, weights: Array, earlier: Risk | None, failures: Failures | None = None
    ) -> Risk:
        """``failures`` are those of a simulation that gives the mean, if it found any."""
        first, *later = self.tables
        # The χ² divergence from the earlier weights is the sum of these, less 1.
        squares = weights * earlier.drift.inverse_weights * weights if earlier else weights
        divergence, sums, some = float(squares.sum()), [first.sums(weights, squares)], weights
        if later:
            some, their_squares = self.at_age(1, weights), divergence * self.at_age(1, squares)
            sums += [table.sums(some, their_squares) for table in later]
        given = partial(self._failures, weights, failures)
        if earlier and not _has_drifted(earlier.drift, divergence, sums):
            errors = [earlier.now.errors, *(each.errors for each in earlier.future)]
            found, priors, drift = earlier.shares, earlier.prior_sensitivity, earlier.drift
        else:
            errors = [first.errors(weights), *(table.errors(some) for table in later)]
            details = first.pf_shares(weights).astype(np.float32) @ self._details
            found = shares(self._points, weights, self._beta, details.astype(float))
            priors = prior_sensitivity(self._points, weights, self._least_noisy(weights, failures))
            drift = Drift(1 / np.maximum(weights, 1e-300), [each.mean for each in sums])
        levels = first.levels(weights)
        now = first.estimate(levels, sums[0], errors[0])
        future = [
            table.estimate(table.levels(some), its_sums, its_errors)
            for table, its_sums, its_errors in zip(later, sums[1:], errors[1:], strict=True)
        ]
        curve = Curve("points", partial(_read_off, levels, first.sorted_beta), step=0.2)
        moments = self._moments(weights)
        return Risk(now, future, curve, *moments, found, priors, drift, self._beta, given)

    def _least_noisy(self, weights: Array, simulated: Failures | None) -> Failures:
        """The points' own Pfs say more than simulated failures, if many share all of the risk."""
        own = self._failures(weights, None)
        if not simulated:
            return own
        is_whole = abs(own.log_probability - simulated.log_probability) < _SAME_RISK
        is_spread = effective_size(own.weights) > _SPREAD_RISK * effective_size(weights)
        return own if is_whole and is_spread else simulated

    def _failures(self, weights: Array, simulated: Failures | None) -> Failures:
        return simulated or self.tables[0].failures(self._points.batch, weights)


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
    """β and Pf at each point at one age.

    Unless it ``has_mean``, the mean of Pf is taken from elsewhere and left out of the errors.
    """

    def __init__(
        self, points: Points, weights: Array, surface: SurfaceValues, *, has_mean: bool = True
    ) -> None:
        beta, self._replicate, self._has_mean = surface.beta, points.replicate, has_mean
        self._levels = beta_levels(points.batch.model.analysis.quantiles)
        self._is_sorted = bool((beta[1:] >= beta[:-1]).all())  # as they are laid, for the present
        self._order = np.argsort(beta).astype(np.min_scalar_type(len(beta) - 1))
        self.sorted_beta, self.surface_error = (
            beta[self._order],
            surface.surface_error.astype(np.float32),
        )
        # The mean is summed on the rarer side, where it has all its digits.
        self.side = 1.0 if weights @ ndtr(-beta) <= 0.5 else -1.0
        # Pf and its upper bound have units of their own, so that they cannot all underflow.
        logs = log_ndtr(np.stack([-self.side * beta, self.surface_error - self.side * beta]))
        self._log_units = logs.max(axis=1).tolist()
        self._pfs = np.exp(logs - logs.max(axis=1, keepdims=True))
        scale, known = tolerance_scale(beta), np.isfinite(surface.node_error)
        node_error = np.where(known, np.minimum(surface.node_error / scale, 1), 0)
        self._node_terms = np.array(
            [node_error, ~known, np.minimum(surface.doubt / scale, 1)], np.float16
        )

    def levels(self, weights: Array) -> Array:
        """Return the distribution function of β at ``sorted_beta``."""
        return midpoints(weights if self._is_sorted else weights.take(self._order))

    def sums(self, weights: Array, squares: Array) -> _Sums:
        mean, most = self._pfs.dot(weights).tolist()
        return _Sums(mean, most, float(self._pfs[0].dot(squares)))

    def estimate(self, levels: Array, sums: _Sums, errors: Errors) -> Estimate:
        """``errors`` may be those of earlier weights."""
        mean, worst = map(_beta_of, sums, self._log_units)
        # A few far points can make this error, however little the other weights have moved.
        if self._has_mean and (error := difference([mean], [worst])) > errors.surface:
            errors = errors._replace(surface=error)
        beta = np.interp(self._levels, levels, self.sorted_beta).tolist()
        return Estimate([self.side * mean, *beta[:_OWN]], beta[_OWN:], errors)

    def pf_shares(self, weights: Array) -> Array:
        """Return each point's share of the mean Pf."""
        return normalise(self._log_bounds(weights, 0))

    def failures(self, batch: ParameterBatch, weights: Array) -> Failures:
        logs = self._log_bounds(weights, 0)
        return Failures(self.side, float(log_sum(logs)), batch, normalise(logs))

    def mean(self, weights: Array) -> tuple[float, float]:
        """Return β of the mean Pf, and its standard error."""
        log_mean = float(log_sum(logs := self._log_bounds(weights, 0)))
        error = scatter(self._by_replicate(normalise(logs) - weights))
        beta = float(beta_of(log_mean))
        return self.side * beta, float(beta_error(log_mean, error) / tolerance_scale(beta))

    def errors(self, weights: Array) -> Errors:
        parts, mean_error, of_surface = weights, 0.0, 0.0
        if self._has_mean:
            parts, (mean, mean_error) = self.pf_shares(weights), self.mean(weights)
            best = self.side * float(beta_of(log_sum(self._log_bounds(weights, 1))))
            of_surface = difference([mean], [best])
        on_both = self._node_terms.astype(float) @ np.stack([parts, weights], axis=1)
        node_error, unknown, doubt = on_both.max(axis=1).tolist()
        return Errors(
            integration=2 * max(mean_error, self._quantile_error(weights)),
            surface=max(of_surface, self._quantile_surface_error(weights)),
            reliability=2 * node_error if unknown < 0.5 else np.nan,
            doubt=doubt,
        )

    def error_shares(self, weights: Array, tolerance: float) -> Array:
        """Return each point's share of the surface's error: in the quantiles, or else the mean."""
        if self._quantile_surface_error(weights) > tolerance:
            spans = compressed(self.beta + self.surface_error) - compressed(
                self.beta - self.surface_error
            )
            parts = weights * np.minimum(spans, 1)
            return np.asarray(parts / parts.sum())
        least, most = self._log_bounds(np.ones(1), 1), self._log_bounds(np.ones(1), -1)
        with np.errstate(divide="ignore"):
            return normalise(np.log(weights) + most + np.log(-np.expm1(least - most)))

    @property
    def beta(self) -> Array:
        if self._is_sorted:
            return np.asarray(self.sorted_beta)
        beta = np.empty(len(self._order))
        beta[self._order] = self.sorted_beta
        return beta

    def _log_bounds(self, weights: Array, times: int) -> Array:
        """Return the logs of the weighted Pf, with β moved by so many times the surface's error."""
        with np.errstate(divide="ignore"):
            return np.asarray(
                np.log(weights) + log_ndtr(-self.side * self.beta - times * self.surface_error)
            )

    def _by_replicate(self, weights: Array) -> Array:
        return np.bincount(self._replicate, weights, REPLICATES).astype(float)

    def _quantile_surface_error(self, weights: Array) -> float:
        if not len(levels := self._levels[:_OWN]):
            return 0.0
        beta, error, ordered = (
            self.sorted_beta,
            self.surface_error[self._order],
            weights[self._order],
        )
        low, high = (weighted_quantiles(x, ordered, levels) for x in (beta - error, beta + error))
        return difference(low.tolist(), high.tolist()) / 2

    def _quantile_error(self, weights: Array) -> float:
        if not len(z := ndtri(self._levels[:_OWN])):
            return 0.0
        ordered, replicate = weights[self._order], self._replicate[self._order]
        totals = self._by_replicate(weights)
        curve = partial(_read_off, midpoints(ordered), self.sorted_beta)
        ends = np.searchsorted(self.sorted_beta, curve(z))
        below = np.array([np.bincount(replicate[:n], ordered[:n], REPLICATES) for n in ends], float)
        error = scatter(below - below.sum(axis=1, keepdims=True) * totals)
        # Lattices may all count alike. The level is then still in doubt by a point's weight.
        dz = np.maximum(error, ordered.take(ends, mode="clip") / 3) * np.exp(z * z / 2) * 2.5
        spans = (compressed(curve(z + dz)) - compressed(curve(z - dz))) / 2
        std = np.sqrt(ordered @ (self.sorted_beta - ordered @ self.sorted_beta) ** 2)
        # In the gap between two modes a quantile has no one value, and any there will do.
        # With β known at the points themselves, more of them can settle a quantile beside a gap.
        return float(np.minimum(spans, (3 if self._has_mean else 30) * std * dz).max())


def _beta_of(pf: float, log_unit: float) -> float:
    """As ``beta_of``, which takes several times as long over one number."""
    beta = -float(ndtri_exp(min(log(max(pf, 1e-300)) + log_unit, 0)))
    return max(min(beta, BETA_LIMIT), -BETA_LIMIT)


def _read_off(levels: Array, values: Array, z: Array) -> Array:
    return np.asarray(np.interp(ndtr(z), levels, values))
