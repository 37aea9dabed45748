"""The probability that any of many cut sets fails, at a cost that is linear in their number.

A part is drawn in proportion to its probability, and then a point at which it fails. The union's
probability is the parts' sum times the mean of 1/n, where n cut sets fail at the point: Owen,
Maximov and Chertkov, "Importance sampling the union of rare events with an application to power
systems analysis".

Under a common load n varies greatly, so 1/n is replaced by its expectation over a ``comb``. Where
failure is likely, combs beside plain draws give the probability of survival instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.reliability.comb import Comb
from betawatch.reliability.parts import Parts
from betawatch.reliability.regions import Regions
from betawatch.reliability.result import beta_error, beta_of, tolerance_scale
from betawatch.reliability.shifted import ShiftedNormals
from betawatch.sampling import streams
from betawatch.sampling.importance import weighted_points
from betawatch.sampling.integrand import Integrand
from betawatch.sampling.weights import log_sum
from betawatch.tolerances import INCOMPLETE_SEARCH_ERROR

_CANDIDATES = 13  # in a part's own variables, from which each point is picked
_CHUNK = 2**20  # coordinates of the points in memory at once


class Estimate(NamedTuple):
    beta: Array
    error: Array


class UnionSampler:
    """``beta`` is each part's own. Nodes are counted among those that the parts are of."""

    def __init__(self, parts: Parts, regions: Regions, beta: Array) -> None:
        self._parts, self._whole = parts, parts.whole
        logs = parts.log_probabilities(beta)
        self._log_sum = log_sum(logs)
        chances = np.exp(logs - self._log_sum[:, None])
        self._steps, self._numbers = chances.cumsum(axis=1), parts.table(parts.nodes).astype(int)
        self._log_unit = logs[parts.owner, parts.slot] - parts.log_weight
        self._density = ShiftedNormals.at_planes(regions, parts.nodes, is_central=regions.side < 0)
        self._least_beta = parts.table(beta, np.inf).min(axis=1)
        self._incomplete = (chances * parts.table(~regions.complete & ~regions.has_states)).sum(
            axis=1
        )
        self._by_part = np.zeros((2, len(beta)))  # the weight drawn, and that times 1/n

        typical = (np.maximum(beta, 0.7)[:, None] + 0.3) * regions.towards_failure()
        scores = parts.scores(typical[:, None], parts.nodes)[:, 0]
        shifts = chances[parts.owner, parts.slot, None] * self._loadings(scores, parts.nodes)
        mean = np.zeros((len(chances), 1, self._whole.dimension + 1))
        np.add.at(mean[:, 0], (parts.owner[:, None], parts.columns[parts.kinds]), shifts)
        self._mean = self._correlate(mean[..., :-1], np.arange(len(mean)))[:, 0]  # of failures

    def overlaps(self) -> Array:
        """Return each part's mean of 1/n so far, drawn towards its node's by one point's weight."""
        drawn, own = self._by_part
        usual = self._parts.table(own).sum(axis=1) / self._parts.table(drawn).sum(axis=1)
        return np.asarray((own + np.nan_to_num(usual, nan=1)[self._parts.owner]) / (drawn + 1))

    def from_failures(self, nodes: Indices, error_of_sum: Array) -> Estimate:
        """The weights estimate the parts' sum anew. The more precise of the two sums is used."""
        relative = error_of_sum / beta_error(np.minimum(self._log_sum, np.log(0.5)), 1)

        def estimate(at: Indices, count: int, means: Array) -> Estimate:
            w, y, ww, wy, yy = means
            by_weights = np.sqrt(np.maximum(yy / y**2 - 1, 1 / count) / count)
            of_ratio = np.maximum(yy / y**2 - 2 * wy / (w * y) + ww / w**2, ww / w**2 / count)
            by_sum = np.hypot(np.sqrt(of_ratio / count), relative[at])
            # Either sum can only miss a region, so one that is clearly the smaller is wrong.
            discord = np.log(w) / np.hypot(np.sqrt((ww / w**2 - 1) / count), relative[at])
            is_weighted = np.where(np.abs(discord) > 4, discord > 0, by_weights < by_sum)
            is_weighted |= not self._parts.effort.lines
            log_probability = self._log_sum[at] + np.log(np.where(is_weighted, y, y / w))
            error = beta_error(log_probability, np.where(is_weighted, by_weights, by_sum))
            error = np.hypot(error, is_weighted * self._incomplete[at] * INCOMPLETE_SEARCH_ERROR)
            return Estimate(beta_of(log_probability), np.where(log_probability < 0, error, np.inf))

        return self._until_precise(nodes, self._failures, estimate)

    def from_survivals(self, nodes: Indices) -> Estimate:
        def estimate(at: Indices, count: int, means: Array) -> Estimate:
            y, yy = means
            error = beta_error(np.log(y), np.sqrt(np.maximum(yy / y**2 - 1, 1 / count) / count))
            return Estimate(-beta_of(np.log(y)), np.where((y > 0) & (y < 1), error, np.inf))

        return self._until_precise(nodes, self._survivals, estimate)

    def _until_precise(
        self,
        nodes: Indices,
        sample: Callable[[Indices, int, np.random.Generator], list[Array]],
        estimate: Callable[[Indices, int, Array], Estimate],
    ) -> Estimate:
        """Estimate from the means of what is sampled, with more batches where the error asks."""
        whole, rows, count, sums = self._whole, np.arange(len(nodes)), 0, np.zeros(())
        beta, error = np.zeros((2, len(nodes)))
        # Correlated variables all move with a comb, and so may those that survival depends on.
        combed = 3 * whole.dimension * (bool(whole.joint.correlated) or sample == self._survivals)
        for batch, points in enumerate(self._parts.effort.union_points):
            size, found = max(_CHUNK // (points * (whole.dimension + 60 + combed)), 1), []
            for start in range(0, len(rows), size):
                rng = whole.rng(streams.UNION).spawn(batch + 1)[batch]
                found.append(np.sum(sample(nodes[rows[start : start + size]], points, rng), axis=2))
            count, sums = count + points, sums + np.hstack(found)
            beta[rows], error[rows] = estimate(nodes[rows], count, sums / count)
            going = (error > self._parts.effort.union_goal * tolerance_scale(beta))[rows]
            if not going.any():
                break
            rows, sums = rows[going], sums[:, going]
        return Estimate(beta, error)

    def _failures(self, nodes: Indices, points: int, rng: np.random.Generator) -> list[Array]:
        parts, distinct = self._parts, self._distinct(nodes)
        spots = (np.arange(points) + rng.random((distinct, 1))) / points * self._steps[nodes, -1:]
        offsets = 2 * np.arange(len(nodes))[:, None]
        slots = (self._steps[nodes] + offsets).ravel().searchsorted(spots + offsets)
        chosen = self._numbers[nodes].ravel()[slots.ravel()]
        own, w = self._in_parts(chosen, distinct * points, rng)

        z = self._completed(own, chosen, nodes, rng)

        # Only variables that many parts share are worth a comb. A state is drawn at the middle of
        # its scores, not spread over them as the comb assumes.
        mean = self._mean[nodes] * ~parts.is_discrete[:-1]
        shared = mean * np.clip(4 * np.abs(mean) - 2, 0, 1) * (len(parts.cuts) > 1)
        comb = Comb(self._whole, parts.cuts, parts.whole_nodes[nodes], shared)
        weights, counts = comb.through(z, comb.position(mean[:, None]))
        single = 1 / np.maximum(counts[0], 1)
        expected = (weights * (counts > 0)).sum(axis=0) / (weights * counts).sum(axis=0)
        np.add.at(self._by_part.T, chosen, np.column_stack([w, w * single.ravel()]))
        w = w.reshape(single.shape)
        y = w * np.where(expected > 0, expected, single)
        return [w, y, w * w, w * y, y * y]

    def _in_parts(
        self, chosen: Indices, distinct: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the scores of a failure of each part, and a weight whose mean is about 1."""

        def evaluate(u: Array, runs: Indices) -> tuple[Array, Array]:
            return -self._log_unit[runs, None], self._parts(u, runs)

        integrand = Integrand(evaluate, chosen, self._parts.dimension)
        u, logs = weighted_points(integrand, self._density.repeating(distinct), _CANDIDATES, rng)
        totals = np.exp(np.minimum(logs, 300)).cumsum(axis=1)
        luck = np.tile(rng.random(distinct), len(chosen) // distinct)
        picked = u[np.arange(len(u)), (totals < luck[:, None] * totals[:, -1:]).sum(axis=1)]
        return self._parts.scores(picked[:, None], chosen)[:, 0], totals[:, -1] / _CANDIDATES

    def _completed(
        self, own: Array, parts: Indices, nodes: Indices, rng: np.random.Generator
    ) -> Array:
        """Add plain draws of the other variables, moved as their correlation with these asks."""
        plain = self._plain(nodes, len(parts) // len(nodes), rng)
        where = self._parts.columns[self._parts.kinds[parts]], np.arange(len(parts))[:, None]
        by_variable = np.zeros((plain.shape[2] + 1, len(parts)))  # the last is the idle one
        z = by_variable[:-1].reshape(-1, *plain.shape[:2]).transpose(1, 2, 0)  # a view of it
        z[:] = plain
        if not self._whole.joint.correlated:
            by_variable[where] = own
            return z
        gaps = self._loadings(own - by_variable[where], parts)
        by_variable[:] = 0
        by_variable[where] = gaps
        return plain + self._correlate(z, nodes)

    def _survivals(self, nodes: Indices, points: int, rng: np.random.Generator) -> list[Array]:
        parts, z = self._parts, self._plain(nodes, points, rng)
        comb = Comb(self._whole, parts.cuts, parts.whole_nodes[nodes], self._mean[nodes])
        middle = np.minimum(self._least_beta[nodes, None], 1) - 0.7
        phase = np.broadcast_to(rng.random((self._distinct(nodes), points)), z.shape[:2])
        weights, counts = comb.beside(z, middle, phase)
        y = (weights * (counts == 0)).mean(axis=0)
        return [y, y * y]

    def _distinct(self, nodes: Indices) -> int:
        return len(nodes) if self._whole.effort.is_rough else 1

    def _plain(self, nodes: Indices, points: int, rng: np.random.Generator) -> Array:
        """Return draws of the correlated scores, shape (nodes, points, variables)."""
        z = rng.standard_normal((self._whole.dimension, self._distinct(nodes), points))
        z = z.transpose(1, 2, 0)
        if self._whole.joint.correlated:
            matrix = self._whole.correlation_at(self._parts.whole_nodes[nodes])
            z = z @ np.linalg.cholesky(matrix).transpose(0, 2, 1)
        return np.broadcast_to(z, (len(nodes), *z.shape[1:]))

    def _correlate(self, loadings: Array, nodes: Indices) -> Array:
        if not self._whole.joint.correlated:
            return loadings
        return loadings @ self._whole.correlation_at(self._parts.whole_nodes[nodes])

    def _loadings(self, scores: Array, parts: Indices) -> Array:
        """Return what ``_correlate`` turns into these shifts of each part's own scores."""
        if not self._whole.joint.correlated:
            return scores
        inverse = self._parts.factor_at(self._parts.inverse_factors, parts)
        return np.asarray(scores[:, None] @ inverse.transpose(0, 2, 1) @ inverse)[:, 0]
