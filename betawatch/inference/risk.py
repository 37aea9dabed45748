"""What a posterior says of failure, before it is judged and worded."""

from collections.abc import Callable, Sequence
from math import hypot, inf, isnan, sqrt
from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array
from betawatch.inference.curve import BetaMoments, Curve
from betawatch.inference.points import Failures
from betawatch.tolerances import FULL_ACCURACY_BETA

LANDMARKS = (0.05, 0.5, 0.95)  # levels of β's distribution that are known whatever the quantiles


class Errors(NamedTuple):
    """On the β scale, for the figure that is worst off; NaN where unknown."""

    integration: float
    surface: float
    reliability: float
    doubt: float  # from points at which the limit state is undefined
    sampling: tuple[float, float] | None = None  # one standard error of the mean and the quantiles
    audit: float = 0.0  # what independent checks found, beyond their own noise
    summaries: float = 0.0  # the part of that which the summaries of readings bring

    @property
    def total(self) -> float:
        reliability = 0 if isnan(self.reliability) else self.reliability
        total = hypot(reliability, self.surface, self.integration, self.audit)
        return inf if isnan(total) else total


class Estimate(NamedTuple):
    """The distribution of Pf at one age."""

    figures: list[float]  # β of the mean Pf, then β of each quantile of Pf
    landmarks: list[float]
    errors: Errors


class Shares(NamedTuple):
    """By name; empty where they are unknown."""

    variables: dict[str, float]
    parameters: dict[str, float]
    modes: dict[str, float]


class Drift(NamedTuple):
    """What tells how far the weights have moved since the errors and shares were estimated."""

    inverse_weights: Array
    mean_pfs: list[float]  # at each age, in its table's own unit


class Risk(NamedTuple):
    now: Estimate
    future: list[Estimate]  # at the forecast's ages
    curve: Curve
    moments: BetaMoments
    parameters: tuple[list[float], list[float]]  # their means, and their standard deviations
    infinite: float  # the probability that Pf is exactly 0 or 1
    shares: Shares
    prior_sensitivity: dict[str, float | None]
    drift: Drift
    beta: Array  # now, at each of the posterior's points; ±40 where Pf is 0 or 1
    failures: Callable[[], Failures]  # now; the posterior's own points may have none that fails
    notes: tuple[str, ...] = ()


def beta_levels(quantiles: Sequence[float]) -> Array:
    """Return the levels of an estimate's quantiles and landmarks. A high Pf is a low β."""
    return np.array([*(1 - each for each in quantiles), *LANDMARKS])


def difference(first: Sequence[float], second: Sequence[float]) -> float:
    """Return the largest difference between two lists of β, on the scale of ``compressed``."""
    if max(map(abs, (*first, *second))) > FULL_ACCURACY_BETA:
        first, second = compressed(np.array([first, second])).tolist()
    return max([abs(a - b) for a, b in zip(first, second, strict=True)])


def clear_gap(first: float, second: float, noise: float) -> float:
    """Return the gap between two β that a standard error of ``noise`` does not explain."""
    first, second = (min(max(x, -FULL_ACCURACY_BETA), FULL_ACCURACY_BETA) for x in (first, second))
    if isnan(first + second + noise):
        return inf
    return sqrt(max((first - second) ** 2 - (3 * noise) ** 2, 0))


def compressed(beta: Array) -> Array:
    """Return β, levelling off where ``tolerance_scale`` grows. It is the integral of 1 / that."""
    size, full = np.abs(beta), FULL_ACCURACY_BETA
    beyond = (1 - (full / np.maximum(size, full)) ** 3) * full / 3
    return np.asarray(np.copysign(np.minimum(size, full) + beyond, beta))
