"""Markov chains that stay in an event, and mix alike in any number of dimensions.

The move is that of Papaioannou, Betz, Zwirglmaier and Straub, "MCMC algorithms for Subset
Simulation", also known as preconditioned Crank-Nicolson. It leaves the standard normal distribution
unchanged, so only the weight and the margin decide whether it is accepted.
"""

from collections.abc import Callable

import numpy as np

from betawatch.arrays import Array, Mask
from betawatch.sampling.integrand import Particles


def move(
    integrand: Callable[[Array], Particles],
    state: Particles,
    stride: Array,
    rng: np.random.Generator,
    *,
    cap: Array | float = np.inf,
    level: Array | float = 0.0,
) -> tuple[Particles, Mask]:
    """Return the chains' next states, and which of them moved. A ``stride`` is at most 1.

    The chains follow φ · min(weight, exp(cap)) over margin ≤ level.
    """
    noise = rng.standard_normal(state.z.shape)
    trial = integrand(np.sqrt(1 - stride**2) * state.z + stride * noise)
    with np.errstate(invalid="ignore"):
        gain = np.minimum(trial.log_weight, cap) - np.minimum(state.log_weight, cap)
    accepted = (np.log(rng.random(gain.shape)) < gain) & (trial.margin <= level)
    return Particles(
        np.where(accepted[..., None], trial.z, state.z),
        np.where(accepted, trial.log_weight, state.log_weight),
        np.where(accepted, trial.margin, state.margin),
    ), accepted
