"""Subset simulation: a rare event is reached through nested ones, each an eighth of the last.

Au and Beck, "Estimation of small failure probabilities in high dimensions by subset simulation".

A posterior is such an event too: a point belongs to it if a uniform p lies below its scaled weight.
Levels of log weight − log p reach it with no need to know the scale, as in Betz, Papaioannou, Beck
and Straub, "Bayesian inference with Subset Simulation: strategies and improvements".
"""

from collections.abc import Callable

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.sampling.chains import move
from betawatch.sampling.integrand import BATCH, Integral, Integrand, Particles, pick, select
from betawatch.sampling.weights import log_sum
from betawatch.tolerances import LEAST_PROBABILITY, STALLED_PROBABILITY

CHAIN = 8  # states that grow from each seed; a run's points must be a multiple of it
_BATCH = 2 * BATCH  # a step of the chains evaluates only an eighth of it
_CORRELATION = 4  # about how much the chains' correlation inflates a level's variance
_FIRST_STRIDE, _ACCEPTANCE, _ADAPTATION = 0.6, 0.4, 0.7
_EVEN_WEIGHTS = 0.7  # the effective share of the points at which they are taken for the posterior


def reach_posterior(integrand: Integrand, points: int, rng: np.random.Generator) -> Integral:
    """Return the mean of the weight, and this many points of φ · weight. The margin is ignored."""
    batches = integrand.batches(points, _BATCH)
    return Integral.join(_posterior(batch, points, rng) for batch in batches)


def reach_event(
    integrand: Integrand,
    points: int,
    rng: np.random.Generator,
    *,
    start: Callable[[Indices], Array] | None = None,
    least: float = LEAST_PROBABILITY,
) -> Integral:
    """Return the event's probability under φ · weight, or 0 if it is below ``least``.

    If there is a weight, ``start`` must give points of that posterior for some of the runs.
    """
    parts = []
    for batch in integrand.batches(points, _BATCH):
        shape = len(batch.runs), points, batch.dimension
        z = start(batch.runs) if start else rng.standard_normal(shape)
        parts.append(_event(batch, z, rng, least))
    return Integral.join(parts)


def _posterior(integrand: Integrand, points: int, rng: np.random.Generator) -> Integral:
    chains, runs = _Chains(integrand, rng), len(integrand.runs)
    particles = integrand(rng.standard_normal((runs, points, integrand.dimension)))
    log_mass, variance = np.zeros(runs), np.zeros(runs)
    cap = np.full((runs, 1), -np.inf)  # the points follow min(weight, exp(cap)); at first, φ alone
    for _ in range(_most_levels(LEAST_PROBABILITY)):
        with np.errstate(invalid="ignore"):
            log_weight = particles.log_weight
            excess = np.where(np.isinf(cap), log_weight, np.maximum(log_weight - cap, 0))
            excess = np.where(cap == np.inf, 0, excess)
            size = np.nan_to_num(np.exp(2 * log_sum(excess) - log_sum(2 * excess)), nan=points)
        scores = excess - np.log(rng.random(excess.shape))
        rise = -_level(-scores)
        # Once the rest of the weight leaves more effective points than a level would, it is used.
        last = (size > points / CHAIN)[:, None]
        kept = np.where(last, excess, np.where(scores >= rise, 0, -np.inf))
        log_mass += log_sum(kept) - np.log(points) + np.where(last, 0, rise)[:, 0]
        variance += np.where(last[:, 0], 1 / size - 1 / points, _variance(1 / CHAIN, points))
        arrived = last[:, 0] & ((size > _EVEN_WEIGHTS * points) | (cap[:, 0] == np.inf))
        if arrived.all():
            particles = particles.pick(select(kept, points, rng))
            break
        cap = np.where(last, np.inf, np.where(np.isinf(cap), 0, cap) + rise)
        particles = chains.grow(particles, kept, cap, np.inf)
    arrived &= particles.log_weight.min(axis=1) > -np.inf
    return Integral(np.where(arrived, log_mass, -np.inf), np.sqrt(np.abs(variance)), particles.z)


def _event(integrand: Integrand, start: Array, rng: np.random.Generator, least: float) -> Integral:
    chains, (runs, points, _) = _Chains(integrand, rng), start.shape
    particles = chains.evaluate(start)
    log_probability, variance = np.zeros(runs), np.zeros(runs)
    for _ in range(_most_levels(least)):
        margin = particles.margin
        level, top = np.maximum(_level(margin), 0), margin.max(axis=1, keepdims=True)
        share = (margin <= level).mean(axis=1)
        log_probability += np.log(share)
        variance += _variance(share, points)
        if ((level == 0) | (level == top)).all():
            break
        particles = chains.grow(particles, np.where(margin <= level, 0, -np.inf), np.inf, level)
    stalled = level[:, 0] > 0
    variance[stalled & (log_probability > np.log(STALLED_PROBABILITY))] = np.inf
    log_probability[stalled] = -np.inf
    chosen = select(np.where(particles.margin <= level, 0, -np.inf), integrand.kept, rng)
    return Integral(log_probability, np.sqrt(variance), pick(particles.z, chosen))


def _most_levels(least: float) -> int:
    return int(np.ceil(-np.log(least) / np.log(CHAIN)))


def _variance(share: Array | float, points: int) -> Array | float:
    """Return the relative variance of one level's conditional probability."""
    return _CORRELATION * (1 / share - 1) / points


def _level(values: Array) -> Array:
    """Return a level with about one in ``CHAIN`` of each run's values at or below it.

    It lies just under the next value, which leaves the product of the shares unbiased.
    """
    above = np.partition(values, count := values.shape[1] // CHAIN, axis=1)[:, count, None]
    level = np.where(
        above == np.inf,
        np.where(values < np.inf, values, -np.inf).max(axis=1, keepdims=True),
        np.nextafter(above, -np.inf),
    )
    return np.where((values <= level).any(axis=1, keepdims=True), level, above)


class _Chains:
    """Fills each level from the last, with a stride that adapts to the rate of acceptance."""

    def __init__(self, integrand: Integrand, rng: np.random.Generator) -> None:
        self._integrand, self._rng = integrand, rng
        self._stride = np.full((len(integrand.runs), 1, 1), _FIRST_STRIDE)

    def evaluate(self, z: Array) -> Particles:
        """Let a flat margin fall a little outwards, where any failure must be. Its sign stays."""
        particles, radii = self._integrand(z), np.einsum("rnk,rnk->rn", z, z)
        return particles._replace(margin=particles.margin * (1 + 1e-7 / (1 + radii)))

    def grow(
        self, particles: Particles, log_weights: Array, cap: Array | float, level: Array | float
    ) -> Particles:
        """Return as many particles again, from chains whose seeds are drawn by these weights."""
        seeds = select(log_weights, log_weights.shape[1] // CHAIN, self._rng)
        state, states = particles.pick(seeds), []
        # Steps are shorter along an axis on which the points are confined.
        spread = np.clip(state.z.std(axis=1).mean(axis=0), 0.02, 1)
        spread = np.where(spread > 1 - 3 / np.sqrt(seeds.size), 1, spread)
        for _ in range(CHAIN):
            stride = np.minimum(self._stride * spread, 1)
            state, accepted = move(self.evaluate, state, stride, self._rng, cap=cap, level=level)
            states.append(state)
            change = np.exp(_ADAPTATION * (accepted.mean(axis=1) - _ACCEPTANCE))
            self._stride = np.minimum(self._stride * change[:, None, None], 5)
        return Particles(*(np.concatenate(parts, axis=1) for parts in zip(*states, strict=True)))
