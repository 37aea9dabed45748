"""β from the parts of a limit state: a sum over strata, and a union over cut sets."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from betawatch import tolerances
from betawatch.arrays import Array, Indices
from betawatch.reliability.bounds import Bounds
from betawatch.reliability.parts import Parts
from betawatch.reliability.regions import find_regions
from betawatch.reliability.result import BETA_LIMIT, Reliability, beta_of, tolerance_scale
from betawatch.reliability.union import Estimate, UnionSampler
from betawatch.reliability.whole import from_regions
from betawatch.sampling.weights import log_sum

_LIKELY = 0.7  # the β below which survival is sampled too
_REMOTE = 30.0  # the β beyond which the bounds are precise enough
_PLANE_ERROR = 0.5  # of the β of a plane that nothing has corrected


class SolvedParts:
    """Each part's own β, and what follows for the whole's nodes.

    With no lines in the parts' effort, their β are those of planes and only guide the sampling.
    """

    def __init__(self, parts: Parts) -> None:
        self._parts, self._regions = parts, find_regions(parts)
        regions, result = self._regions, parts.unconverged("", len(parts.nodes))
        if regions.is_rugged.any() and not parts.effort.lines:
            parts.effort = parts.whole.effort
        if parts.effort.lines:
            result = from_regions(parts, regions)
        alpha = regions.towards_failure()
        lacks = np.isnan(result.importance).any(axis=1, keepdims=True)
        self._own = replace(
            result,
            beta=np.where(np.isnan(result.beta), regions.nearest_beta(), result.beta),
            error=np.where(np.isnan(result.error), _PLANE_ERROR, result.error),
            importance=np.where(lacks, parts.importance(alpha, parts.nodes), result.importance),
        )

    def _log_totals(self, beta: Array) -> Array:
        """Return each cut set's log probability if its parts had these β: (nodes, cut sets)."""
        starts = self._parts.slot_cuts.searchsorted(np.arange(len(self._parts.cuts)))
        return np.logaddexp.reduceat(self._parts.log_probabilities(beta), starts, axis=1)

    def _cut_betas(self, errors: float = 0.0) -> Array:
        """Return each cut set's own β, moved by so many errors, shape (nodes, cut sets)."""
        beta = np.clip(self._own.beta + errors * self._own.error, -BETA_LIMIT, BETA_LIMIT)
        failure, survival = self._log_totals(beta), self._log_totals(-beta)
        return np.where(failure < survival, beta_of(failure), -beta_of(survival))

    def bounds(self, errors: float) -> Bounds:
        """Return those of each cut set's own β, so many errors to either side."""
        return Bounds(self._cut_betas(-errors), self._cut_betas(errors))

    def _mean(self, values: Array) -> Array:
        """Return what small changes in the parts' β add up to at each node."""
        terms = self._parts.table(self._influence * values)
        return np.asarray(terms.sum(axis=1))

    @cached_property
    def _influence(self) -> Array:
        return self._parts.influence(self._own.beta)

    @cached_property
    def _error(self) -> Array:
        """That of the parts' sum. Common random numbers give errors that add up in full."""
        if self._parts.effort.is_rough and self._parts.effort.lines:
            return np.sqrt(self._mean(self._influence * self._own.error**2))
        return self._mean(self._own.error)

    def result(self) -> Reliability:
        if len(self._parts.cuts) == 1 and self._parts.effort.lines:
            return self._described(self._cut_betas()[:, 0], self._error, "strata", 1.0)
        if self._parts.are_independent and self._parts.effort.lines and self._parts.effort.is_rough:
            span = self._if_independent(1) - self._if_independent(-1)
            return self._described(self._if_independent(), span / 2, "union", 1.0)
        beta, error = self._between_bounds()
        goal = self._parts.effort.union_goal
        overlaps: Array | float = 1.0
        is_open = (error > 0.7 * goal * tolerance_scale(beta)) & (np.abs(beta) < _REMOTE)
        if is_open.any():
            sampler = UnionSampler(self._parts, self._regions, self._own.beta)

            def keep(nodes: Indices, found: Estimate) -> None:
                better = found.error < error[nodes]
                beta[nodes[better]], error[nodes[better]] = (each[better] for each in found)

            if len(rare := np.flatnonzero(is_open & (beta > -_LIKELY))):
                keep(rare, sampler.from_failures(rare, self._error))
            if len(likely := np.flatnonzero(is_open & (beta < _LIKELY) & (error > goal))):
                keep(likely, sampler.from_survivals(likely))
            overlaps = sampler.overlaps()
        return self._described(beta, error, "union", overlaps)

    def _if_independent(self, errors: float = 0.0) -> Array:
        beta = self._cut_betas(errors)
        low = Bounds(beta, beta).of_series().low
        product = np.maximum(-beta_of(log_ndtr(beta).sum(axis=1)), low)
        return np.where(low > 6, low, product)  # which rounding spares

    def _between_bounds(self) -> Estimate:
        """Return the middle between independent cut sets and fully dependent ones."""
        low, high = self.bounds(0).of_series()
        independent = self._if_independent()
        error = self._error + (high - independent) / 2 + np.minimum(independent - low, 1)
        return Estimate((independent + high) / 2, np.where(np.abs(high) < BETA_LIMIT, error, 0))

    def _described(
        self, beta: Array, error: Array, method: str, overlap: Array | float
    ) -> Reliability:
        """Add the importance of the variables and the shares of the modes, by each part's share."""
        parts, whole, own = self._parts, self._parts.whole, self._own
        logs = parts.log_probabilities(own.beta)
        weights = np.exp(logs - log_sum(logs)[:, None])[parts.owner, parts.slot] * overlap

        # The unlikelier a stratum, the farther its variable is from the origin at the design point.
        squares = np.nan_to_num(own.importance) * np.clip(np.abs(own.beta), 0.1, None)[:, None] ** 2
        squares[own.beta < -tolerances.FULL_ACCURACY_BETA] = 0
        of_strata = np.minimum(ndtri_exp(parts.log_weights), 0) ** 2
        squares[:, : of_strata.shape[1]] += of_strata
        squares /= squares.sum(axis=1, keepdims=True) + 1e-100
        modes = np.array(
            [np.pad(c.modes, (0, parts.mode_count - len(c.modes)), "edge") for c in parts.cuts]
        )

        def gathered(values: Array, columns: Indices, count: int) -> Array:
            totals = np.zeros((len(logs), count + 1))
            where = parts.owner[:, None], columns[parts.kinds]
            np.add.at(totals, where, weights[:, None] * values)
            return np.asarray(totals[:, :-1] / totals[:, :-1].sum(axis=1, keepdims=True))

        shares = np.nan_to_num(own.shares, nan=1 / parts.mode_count)
        return whole.unconverged("", len(logs)).solved(
            np.arange(len(logs)),
            method,
            beta=beta,
            error=np.minimum(error, BETA_LIMIT),
            doubt=self._mean(own.doubt),
            importance=whole.of_all_variables(gathered(squares, parts.columns, whole.dimension)),
            shares=gathered(shares, modes, whole.mode_count),
        )
