"""Importance sampling at all nodes at once, from unit normals shifted to each node's regions.

It assumes nothing of the limit state's shape, and its cost is fixed.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtri

from betawatch.arrays import Array, Indices, Mask
from betawatch.model.marginals import LOG_ROOT_TWO_PI
from betawatch.reliability.bands import BandMoves
from betawatch.reliability.problem import Problem
from betawatch.reliability.regions import Regions
from betawatch.reliability.result import BETA_LIMIT, Reliability, beta_error, beta_of
from betawatch.reliability.states import StateChances
from betawatch.sampling import streams
from betawatch.sampling.importance import weighted_points
from betawatch.sampling.integrand import BATCH, Integrand
from betawatch.sampling.lattice import shifted_lattices
from betawatch.sampling.weights import log_sum

_REPLICATES = 6
_POWERS = np.array([1, 0.7, 0.45, 0.2])  # of the states' probabilities, in a component each


@dataclass(frozen=True)
class ShiftedNormals:
    """A mixture for each run. Its lattice's best coordinate runs towards each component's mean."""

    means: Array  # (runs, components, dimension)
    shares: Array  # (runs, components)
    distinct: int | None = None  # the number of runs after which their random numbers repeat
    moves: BandMoves | None = None
    states: StateChances | None = None

    @classmethod
    def at_planes(cls, regions: Regions, nodes: Indices, is_central: Mask | bool = False) -> Self:
        """A node that has no plane, or ``is_central``, gets the standard normal itself."""
        used = regions.used(nodes)
        beta, alpha = regions.beta[nodes, :used], regions.alpha[nodes, :used]
        beta = np.where(np.reshape(is_central | np.isinf(beta).all(axis=1), (-1, 1)), 0, beta)
        # A band's plane does not tell its probability.
        logs = np.where(regions.has_band[nodes, None] & np.isfinite(beta), 0, log_ndtr(-beta) / 2)
        means = np.where(np.isfinite(beta), beta, 0)[..., None] * alpha
        moves = BandMoves.even(regions.bands, nodes) if regions.bands else None
        density = cls(means, np.exp(logs - log_sum(logs)[:, None]), moves=moves)
        has_states = regions.has_states[nodes, None]
        if has_states.any():
            return density._with_states(regions.steps(nodes), has_states)
        return density

    def _with_states(self, steps: Array, has_states: Mask) -> Self:
        """Give these runs components that range from likely states to likely continuous values."""
        states = StateChances.tempered(steps, np.append(np.ones(self.shares.shape[1]), _POWERS))
        means = self.means * ~states.is_discrete[:, None]
        longest = means[np.arange(len(means)), np.linalg.norm(means, axis=2).argmax(axis=1)]
        means = np.hstack([means, _POWERS[:, None] * longest[:, None]])
        shares = np.hstack(
            [self.shares * ~has_states, has_states * np.ones(len(_POWERS)) / len(_POWERS)]
        )
        return replace(self, means=means, shares=shares, states=states)

    def repeating(self, distinct: int | None) -> Self:
        return replace(self, distinct=distinct)

    def draw(self, runs: Indices, points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        means, dimension = self.means[runs], self.means.shape[2]
        columns = dimension + (4 if self.moves else 2)
        uniform = shifted_lattices(self.distinct or len(runs), points, columns, rng)
        uniform = np.tile(uniform, (len(runs) // len(uniform), 1, 1))
        lengths = np.linalg.norm(means, axis=2, keepdims=True)
        along = means / np.maximum(lengths, 1e-9)
        components = np.zeros((len(runs), 1), dtype=int)
        if means.shape[1] > 1:
            steps = self.shares[runs].cumsum(axis=1).T[:-1, :, None]
            components = (uniform[..., dimension + 1] > steps).sum(axis=0)
            chosen = np.arange(len(runs))[:, None], components
            along, lengths = along[chosen], lengths[chosen]
        z: Array = ndtri(uniform[..., 1 : dimension + 1])
        t = lengths[..., 0] + ndtri(uniform[..., 0]) - np.einsum("...k,...k", z, along)
        z += t[..., None] * along
        if self.states:
            z = self.states.draw(z, runs, components)
        if self.moves:
            z = self.moves.move(z, runs, uniform[..., -2:])
        logs = self._log_ratios(z, runs)
        return z, -(log_sum(logs, axis=1) if logs.shape[1] > 1 else logs[:, 0])

    def _log_ratios(self, z: Array, runs: Indices) -> Array:
        """Return the log of each component's part over φ, shape (runs, components, points)."""
        means, points = self.means[runs], z.transpose(0, 2, 1)
        with np.errstate(divide="ignore"):
            constant = np.log(self.shares[runs]) - (means * means).sum(axis=2) / 2
        logs = means @ points + constant[..., None]
        if self.states:
            logs += self.states.log_ratios(z, runs)
        if self.moves:
            stays, densities, _ = self.moves.densities(z, runs)
            factor = stays[:, None]
            for gap, density in enumerate(np.moveaxis(densities, 1, 0)):
                normal = self.moves.bands.normals[self.moves.nodes[runs], gap, None]
                t = normal @ points - means @ normal.transpose(0, 2, 1)
                factor = factor + density[:, None] * np.exp(
                    np.minimum(t * t / 2, 300) + LOG_ROOT_TWO_PI
                )
            logs += np.log(factor)
        return np.asarray(logs)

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
        means = self.means + trust * (parts @ z / total - self.means)
        if states := self.states:
            means *= ~states.is_discrete[:, None]
            states = states.refit(z, parts / total, trust)
        moves = self.moves and self.moves.refit(z, weights)
        return replace(self, means=means, moves=moves, states=states)


def shifted_sampling(
    problem: Problem, regions: Regions, nodes: Indices, points: int
) -> Reliability:
    """Return the result at the given nodes, each of which must have a plane."""
    size = max(BATCH // (points * (problem.dimension + regions.used(nodes))), 1)
    parts = (nodes[start : start + size] for start in range(0, len(nodes), size))
    return Reliability.joined([_estimate(problem, regions, part, points) for part in parts])


def _estimate(problem: Problem, regions: Regions, nodes: Indices, points: int) -> Reliability:
    distinct = None if problem.effort.is_rough else 1
    density = ShiftedNormals.at_planes(regions, nodes).repeating(distinct)
    rng, log_unit = problem.rng(streams.SHIFTED_NORMALS), log_ndtr(-regions.beta[nodes].min(axis=1))

    def evaluate(z: Array, runs: Indices) -> tuple[Array, Array]:
        return -log_unit[runs, None], regions.margin(z, nodes[runs])

    def sample(points: int) -> tuple[Array, Array]:
        integrand = Integrand(evaluate, np.arange(len(nodes)), problem.dimension)
        z, logs = weighted_points(integrand, density, points, rng)
        return z, np.exp(np.minimum(logs, 300))

    for _ in range(5 if regions.is_rugged[nodes].any() else 2):
        density = density.refit(*sample(min(points, 2048)))
    means, heaviest = np.empty((_REPLICATES, len(nodes))), np.zeros(len(nodes))
    for replicate in range(_REPLICATES):
        z, weights = sample(points)
        means[replicate], heaviest = weights.mean(axis=1), np.maximum(heaviest, weights.max(axis=1))

    total, masses = means.mean(axis=0), density.split(z, weights).sum(axis=2)
    error = np.maximum(means.std(axis=0, ddof=1) * _REPLICATES**0.5, heaviest / points)
    shifts, used = (
        density.means + (density.states.distances() if density.states else 0),
        masses.shape[1],
    )
    towards = problem.importance(shifts.reshape(-1, problem.dimension), nodes.repeat(used))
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
