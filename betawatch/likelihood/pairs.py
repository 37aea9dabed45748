"""The likelihood of a reading, given the one before it, when their errors are correlated.

Their scores z follow a first-order process: z = ρ z' + √(1 − ρ²) e, with ρ = exp(−Δ/τ) over a gap
Δ. A pair of readings is a row of its lag, the earlier reading and the later one. The lag is the
later reading's ``share``, (1 − ρ) / (1 + ρ), which is what it adds to the knowledge of a level.
While τ is still being learnt, the lag is the ``gap`` instead.
"""

from typing import Literal

import numpy as np

from betawatch.arrays import Array
from betawatch.model.marginals import LOG_ROOT_TWO_PI, log_mass

Lag = Literal["", "share", "gap"]  # none, for readings that are independent


def correlation(shares: Array) -> tuple[Array, Array]:
    """Return ρ and 1 − ρ²."""
    factor = 2 / (1 + shares)
    return factor - 1, shares * factor * factor


def moments_within(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the mean and variance of a normal score that lies between these two."""
    is_number = high - low < 1e-6
    low, high = np.maximum(low, -1e4), np.minimum(high, 1e4)
    log_total = log_mass(low, high) + LOG_ROOT_TWO_PI
    at_low, at_high = (np.exp(-z * z / 2 - log_total) for z in (low, high))
    mean = at_low - at_high
    variance = np.clip(1 + low * at_low - high * at_high - mean * mean, 0, 1)
    return np.where(is_number, low, mean), np.where(is_number, 0, variance)
