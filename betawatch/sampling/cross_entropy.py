"""Improves an importance density by fitting it to its own weighted points, a few times over.

Kurtz and Song, "Cross-entropy-based adaptive importance sampling using Gaussian mixture".
"""

from dataclasses import replace

import numpy as np

from betawatch.sampling.importance import LatticeDensity, weighted_points
from betawatch.sampling.integrand import Integrand
from betawatch.sampling.mixture import Mixture
from betawatch.sampling.weights import normalise

_ROUNDS = 4
_TRUNCATED = 20  # the heaviest weights are made equal, so that a few points do not decide the fit
_START_SHARE, _DEFENSIVE_SHARE = 0.1, 0.3


def cross_entropy(
    integrand: Integrand, start: Mixture, points: int, rng: np.random.Generator
) -> Mixture:
    """Return a mixture that is fitted to an integrand of one run, with a share of ``start``."""
    fitted = mixture = start
    for _ in range(_ROUNDS):
        (z,), (log_weights,) = weighted_points(integrand, LatticeDensity(mixture), points, rng)
        weights = normalise(log_weights)
        if weights.any():
            weights = np.minimum(weights, np.sort(weights[weights > 0])[-_TRUNCATED:][0])
            fitted = fitted.refit(z, weights / weights.sum(), steps=2, smooth=True)
            mixture = _defensive(fitted).blend(start, _START_SHARE)
    return mixture


def _defensive(fitted: Mixture) -> Mixture:
    """Add a wider copy of each component, which bounds the weights of points in its tails."""
    lengths = np.linalg.norm(fitted.factors, axis=1, keepdims=True)
    shares = fitted.shares**0.7
    even = replace(fitted, shares=shares / shares.sum())
    floor = 1.0 if fitted.means.shape[1] < 20 else np.median(lengths, axis=2, keepdims=True)
    wide = replace(even, factors=even.factors * np.maximum(floor / lengths, 1))
    return even.blend(wide, _DEFENSIVE_SHARE)
