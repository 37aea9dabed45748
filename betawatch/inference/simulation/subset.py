"""Updating by subset simulation, with the likelihood as a limit state (Straub).

A point belongs to the posterior if a uniform p lies below its scaled weight. That event is reached
through levels of log weight − log p, with no need to know the scale (Betz, Papaioannou, Beck and
Straub's adaptive form). Failure is then reached through levels of the margin, inside it.
"""

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.inference.simulation.target import Particles, Target, select
from betawatch.sampling.weights import log_sum

_CHAIN = 8
_MOST_LEVELS = 40  # a probability below 1e-36 counts as none
_NEGLIGIBLE = np.log(1e-12)
_VARIANCE_OF_A_LEVEL = 4 * (_CHAIN - 1)  # times the points; the 4 is for the chains' correlation


def reach_posterior(
    target: Target, points: int, rng: np.random.Generator
) -> tuple[Array, Array, Particles]:
    """Return each row's log evidence, its relative error, and points of its posterior."""
    rows, dimension = target.shape
    chains = _Chains(target, points, rng)
    particles = target(rng.standard_normal((rows, points, dimension)))
    log_mass, variance = np.zeros(rows), np.zeros(rows)
    cap = np.full((rows, 1), -np.inf)  # the points follow min(weight, exp(cap))
    for _ in range(_MOST_LEVELS):
        with np.errstate(invalid="ignore"):
            excess = np.where(
                np.isinf(cap), particles.log_weight, np.maximum(particles.log_weight - cap, 0)
            )
            excess = np.where(cap == np.inf, 0, excess)
            size = np.nan_to_num(np.exp(2 * log_sum(excess) - log_sum(2 * excess)), nan=points)
        # Until the first level the points follow no weight at all.
        scores = excess - np.log(rng.random(excess.shape))
        rise = -_level(-scores)
        last = (size > points / _CHAIN)[:, None]
        kept = np.where(last, excess, np.where(scores >= rise, 0, -np.inf))
        log_mass += log_sum(kept) - np.log(points) + np.where(last, 0, rise)[:, 0]
        variance += np.where(last[:, 0], 1 / size - 1 / points, _VARIANCE_OF_A_LEVEL / points)
        is_there = last[:, 0] & ((size > 0.7 * points) | (cap[:, 0] == np.inf))
        if is_there.all():
            particles = particles.pick(select(kept, points, rng))
            break
        cap = np.where(last, np.inf, np.where(np.isinf(cap), 0, cap) + rise)
        particles = chains.fill(particles, select(kept, points // _CHAIN, rng), cap, np.inf)
    is_possible = (
        is_there
        & (particles.log_weight.min(axis=1) > -np.inf)
        & ~target.misses_a_bound(particles.z)
    )
    return np.where(is_possible, log_mass, -np.inf), np.sqrt(np.abs(variance)), particles


def reach_failure(
    target: Target, start: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return each row's log probability of the event, its relative error, and points of it."""
    particles, (rows, points, _) = _tilted(target(start)), start.shape
    chains, seeds = _Chains(target, points, rng), points // _CHAIN
    log_probability, variance = np.zeros(rows), np.zeros(rows)
    for _ in range(_MOST_LEVELS):
        margin = particles.margin
        level, top = np.maximum(_level(margin), 0), margin.max(axis=1, keepdims=True)
        inside = np.where(margin <= level, 0, -np.inf)
        share = (margin <= level).mean(axis=1)
        log_probability += np.log(share)
        variance += 4 * (1 / share - 1) / points
        if ((level == 0) | (level == top)).all():
            break
        particles = chains.fill(particles, select(inside, seeds, rng), np.inf, level)
    # Chains that have stuck while their region is still likely show nothing about failure.
    variance[(level[:, 0] > 0) & (log_probability > _NEGLIGIBLE)] = np.inf
    log_probability[level[:, 0] > 0] = -np.inf
    chosen = select(np.where(particles.margin <= level, 0, -np.inf), points, rng)
    return log_probability, np.sqrt(variance), particles.pick(chosen).z


def _tilted(particles: Particles) -> Particles:
    """Let a flat margin fall a little outwards, where any failure must be. Its sign stays."""
    radii = np.einsum("rnk,rnk->rn", particles.z, particles.z)
    return particles._replace(margin=particles.margin * (1 + 1e-7 / (1 + radii)))


def _level(values: Array) -> Array:
    """Return a level with about one in ``_CHAIN`` of each row's values at or below it.

    It lies just under the next value, which leaves the product of the shares unbiased.
    """
    above = np.partition(values, count := values.shape[1] // _CHAIN, axis=1)[:, count, None]
    level = np.where(
        above == np.inf,
        np.where(values < np.inf, values, -np.inf).max(axis=1, keepdims=True),
        np.nextafter(above, -np.inf),
    )
    return np.where((values <= level).any(axis=1, keepdims=True), level, above)


class _Chains:
    """Papaioannou's conditional sampling, which mixes alike in any number of dimensions."""

    def __init__(self, target: Target, points: int, rng: np.random.Generator) -> None:
        self._target, self._rng = target, rng
        self._stride = np.full((target.shape[0], 1, 1), 0.6)

    def fill(
        self, particles: Particles, seeds: Indices, cap: Array | float, level: Array | float
    ) -> Particles:
        """Grow a chain from each seed, on the capped weight and at or below the margin's level."""
        state, states = particles.pick(seeds), []
        # Steps are shorter along an axis on which the points are confined.
        spread = np.clip(state.z.std(axis=1).mean(axis=0), 0.02, 1)
        spread = np.where(spread > 1 - 3 / np.sqrt(seeds.size), 1, spread)
        for _ in range(_CHAIN):
            stride = np.minimum(self._stride * spread, 1)
            noise = self._rng.standard_normal(state.z.shape)
            trial = _tilted(self._target(np.sqrt(1 - stride**2) * state.z + stride * noise))
            with np.errstate(invalid="ignore"):
                gain = np.minimum(trial.log_weight, cap) - np.minimum(state.log_weight, cap)
            accepted = (np.log(self._rng.random(gain.shape)) < gain) & (trial.margin <= level)
            state = state.moved(trial, accepted)
            states.append(state)
            change = np.exp(0.7 * (accepted.mean(axis=1) - 0.4))[:, None, None]
            self._stride = np.minimum(self._stride * change, 5)
        return Particles(*(np.concatenate(parts, axis=1) for parts in zip(*states, strict=True)))
