"""Importance sampling at all nodes at once, from unit normals shifted to each node's regions.

It assumes nothing of the limit state's shape, and its cost is fixed.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtri

from betawatch.arrays import Array, Indices
from betawatch.reliability.problem import Problem
from betawatch.reliability.regions import Regions
from betawatch.reliability.result import BETA_LIMIT, Reliability, beta_error, beta_of
from betawatch.sampling import streams
from betawatch.sampling.importance import weighted_points
from betawatch.sampling.integrand import BATCH, Integrand
from betawatch.sampling.lattice import shifted_lattices
from betawatch.sampling.weights import log_sum

_PILOTS, _POINTS, _REPLICATES = (256, 256), 256, 6


@dataclass(frozen=True)
class ShiftedNormals:
    """A mixture for each run. Its lattice's best coordinate runs towards each component's mean."""

    means: Array  # (runs, components, dimension)
    shares: Array  # (runs, components)
    is_common: bool  # whether all runs get the same random numbers

    @classmethod
    def at_planes(cls, beta: Array, alpha: Array, *, is_common: bool) -> Self:
        logs = log_ndtr(-beta) / 2
        means = np.where(np.isfinite(beta), beta, 0)[..., None] * alpha
        return cls(means, np.exp(logs - log_sum(logs)[:, None]), is_common)

    def draw(self, runs: Indices, points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        means, count = self.means[runs], 1 if self.is_common else len(runs)
        uniform = shifted_lattices(count, points, means.shape[2] + 2, rng)
        steps = self.shares[runs].cumsum(axis=1)[:, None, :-1]
        centres = means[np.arange(len(runs))[:, None], (uniform[..., 1:2] > steps).sum(axis=2)]
        noise, length = (
            ndtri(uniform[..., 2:]),
            np.sqrt((centres * centres) @ np.ones(means.shape[2])),
        )
        along = centres / np.maximum(length, 1e-9)[..., None]
        z = noise + (length + ndtri(uniform[..., 0]) - (noise * along).sum(-1))[..., None] * along
        return z, -log_sum(self._log_ratios(z, runs), axis=1)

    def _log_ratios(self, z: Array, runs: Indices) -> Array:
        """Return the log of each component's part over φ, shape (runs, components, points)."""
        means = self.means[runs]
        with np.errstate(divide="ignore"):
            constant = np.log(self.shares[runs]) - (means * means).sum(axis=2) / 2
        return np.asarray(means @ z.transpose(0, 2, 1) + constant[..., None])

    def split(self, z: Array, weights: Array) -> Array:
        """Divide each point's weight among the components, shape (runs, components, points)."""
        logs = self._log_ratios(z, np.arange(len(z)))
        return np.asarray(np.exp(logs - log_sum(logs, axis=1)[:, None]) * weights[:, None])

    def refit(self, z: Array, weights: Array) -> Self:
        """Move each mean towards its points', as far as their effective number warrants."""
        parts = self.split(z, weights)
        total = parts.sum(axis=2, keepdims=True) + 1e-100
        size = total**2 / ((parts**2).sum(axis=2, keepdims=True) + 1e-100)
        trust = size / (size + 2 + z.shape[2] / 2)
        return replace(self, means=self.means + trust * (parts @ z / total - self.means))


def shifted_sampling(problem: Problem, regions: Regions, nodes: Indices) -> Reliability:
    """Return the result at the given nodes, each of which must have a plane."""
    size = max(BATCH // (_POINTS * (problem.dimension + regions.used(nodes))), 1)
    parts = (nodes[start : start + size] for start in range(0, len(nodes), size))
    return Reliability.joined([_estimate(problem, regions, part) for part in parts])


def _estimate(problem: Problem, regions: Regions, nodes: Indices) -> Reliability:
    used, is_common = regions.used(nodes), not problem.effort.is_rough
    beta, alpha = regions.beta[nodes, :used], regions.alpha[nodes, :used]
    density = ShiftedNormals.at_planes(beta, alpha, is_common=is_common)
    rng, log_unit = problem.rng(streams.SHIFTED_NORMALS), log_ndtr(-beta.min(axis=1))

    def evaluate(z: Array, runs: Indices) -> tuple[Array, Array]:
        return -log_unit[runs, None], regions.margin(z, nodes[runs])

    def sample(points: int) -> tuple[Array, Array]:
        integrand = Integrand(evaluate, np.arange(len(nodes)), problem.dimension)
        z, logs = weighted_points(integrand, density, points, rng)
        return z, np.exp(np.minimum(logs, 300))

    for points in _PILOTS:
        density = density.refit(*sample(points))
    means, heaviest = np.empty((_REPLICATES, len(nodes))), np.zeros(len(nodes))
    for replicate in range(_REPLICATES):
        z, weights = sample(_POINTS)
        means[replicate], heaviest = weights.mean(axis=1), np.maximum(heaviest, weights.max(axis=1))

    total, masses = means.mean(axis=0), density.split(z, weights).sum(axis=2)
    error = np.maximum(means.std(axis=0, ddof=1) * _REPLICATES**0.5, heaviest / _POINTS)
    towards = problem.importance(density.means.reshape(-1, problem.dimension), nodes.repeat(used))
    towards = np.nan_to_num(towards).reshape(len(nodes), used, -1)
    with np.errstate(all="ignore"):
        log_probability = np.log(total) + log_unit
        shares = problem.mode_shares(z, weights, nodes)
        columns = {
            "beta": regions.side[nodes] * beta_of(log_probability),
            "error": np.fmin(beta_error(log_probability, error / _REPLICATES / total), BETA_LIMIT),
            "importance": (masses[:, None] @ towards)[:, 0] / masses.sum(axis=1, keepdims=True),
            "shares": shares / shares.sum(axis=1, keepdims=True),
        }
    found = (total > 0) & (log_probability < 0)
    blank = problem.unconverged("sampling lost the failures", len(nodes))
    return blank.solved(found, "importance", **{k: v[found] for k, v in columns.items()})
