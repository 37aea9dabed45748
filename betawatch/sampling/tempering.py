"""Tempered sampling, for a posterior that its peaks do not describe.

A population starts wider than the prior and is led to the posterior in steps that each halve its
effective sample size, with Metropolis moves in between. Ching and Chen, "Transitional Markov chain
Monte Carlo method for Bayesian model updating, model class selection, and model averaging".
"""

import numpy as np

from betawatch.arrays import Array
from betawatch.sampling import streams
from betawatch.sampling.mixture import log_standard_normal
from betawatch.sampling.modes import LogDensity
from betawatch.sampling.weights import effective_size, normalise, resample

_MOST_STAGES = 200


def temper(
    log_density: LogDensity, dimension: int, size: int = 2048, *, moves: int, seed: int = 0
) -> Array:
    """Return equally weighted points of the density, or none if it cannot be reached."""
    rng = streams.TEMPERING(seed)
    for width in (1.5, 4.0, 10.0):  # readings may rule out all of the prior's bulk
        u = width * rng.standard_normal((8 * size, dimension))
        target = log_density(u)
        if np.isfinite(target).sum() > 10 * dimension:
            break
    else:
        return u[:0]

    power = 0.0
    for _ in range(_MOST_STAGES):
        gain = target - log_standard_normal(u / width)
        step = _next_step(gain, 1 - power)
        power += step
        chosen = resample(normalise(step * gain), size, rng.random())
        u, target = u[chosen], target[chosen]
        for _ in range(moves if power < 1 else 3 * moves):
            move_population(log_density, u, target, rng, power=power, width=width)
        if power >= 1:
            return u
    return u[:0]


def move_population(
    log_density: LogDensity,
    u: Array,
    target: Array,
    rng: np.random.Generator,
    *,
    power: float,
    width: float = np.inf,
) -> None:
    """Make one Metropolis move of the points and their log densities, in place.

    They follow the density to this ``power``, times a normal one of this ``width`` to the rest.
    """
    trial = u + _differences(u, rng)
    found = log_density(trial)
    start = log_standard_normal(trial / width) - log_standard_normal(u / width)
    accepted = np.log(rng.random(len(u))) < power * (found - target) + (1 - power) * start
    u[accepted], target[accepted] = trial[accepted], found[accepted]


def _next_step(gain: Array, most: float) -> float:
    """Return the largest rise in the power, up to ``most``, that keeps half the effective size."""
    gain = gain[np.isfinite(gain)]
    low, high = -700.0, 0.0  # the logarithm of a fraction of ``most``
    if effective_size(normalise(most * gain)) > len(gain) / 2:
        return most
    for _ in range(20):
        middle = (low + high) / 2
        kept = effective_size(normalise(most * np.exp(middle) * gain)) > len(gain) / 2
        low, high = (middle, high) if kept else (low, middle)
    return float(most * np.exp(low))


def _differences(u: Array, rng: np.random.Generator) -> Array:
    """Return steps along the differences of other points, at all scales (ter Braak's moves).

    They have the population's shape, and the longest can jump between its modes.
    """
    scales = np.minimum(np.exp(rng.uniform(-5, 0.5, (len(u), 1))), 1)
    jitter = 0.01 * u.std(axis=0) * rng.standard_normal(u.shape) * (rng.random(scales.shape) < 0.3)
    return np.asarray(scales * (rng.permutation(u) - rng.permutation(u) + jitter))
