"""The distribution of β, as a rising function of a standard normal score, and so that of Pf."""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr, ndtri

from betawatch.arrays import Array
from betawatch.reliability.result import beta_of
from betawatch.sampling.weights import log_sum

_SCORES = np.linspace(-12, 12, 4801)


class BetaMoments(NamedTuple):
    mean: float
    std: float
    skewness: float
    kurtosis: float


def central_moments(origin: float, m1: float, m2: float, m3: float, m4: float) -> BetaMoments:
    """Convert the mean powers of β − origin (Li et al., eqs. 12-14). The std is NaN if negative."""
    variance = m2 - m1**2
    if variance < 1e-18:
        return BetaMoments(origin + m1, 0.0 if variance > -1e-18 else np.nan, 0.0, 3.0)
    third, fourth = m3 - 3 * m2 * m1 + 2 * m1**3, m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4
    return BetaMoments(origin + m1, sqrt(variance), third / variance**1.5, fourth / variance**2)


@dataclass(frozen=True)
class Curve:
    """β at each standard normal score. ``step`` is how finely its slope can be taken."""

    name: str
    beta: Callable[[Array], Array]
    step: float = 1e-4

    def beta_of_mean_pf(self) -> float:
        """Integrate Pf over the distribution (Li et al., eq. 20)."""
        beta, log_weights = self.beta(_SCORES), -(_SCORES**2) / 2
        side = 1.0 if beta[len(beta) // 2] > 0 else -1.0
        return side * float(
            beta_of(log_sum(log_ndtr(-side * beta) + log_weights) - log_sum(log_weights))
        )

    def quantile(self, probability: ArrayLike) -> Array:
        return ndtr(-self.beta(-ndtri(np.asarray(probability, dtype=float))))

    def cdf(self, pf: ArrayLike) -> Array:
        return ndtr(-self._score(-ndtri(np.clip(pf, 0.0, 1.0))))

    def pdf(self, pf: ArrayLike) -> Array:
        beta = -ndtri(np.clip(pf, 0.0, 1.0))
        z = self._score(beta)
        with np.errstate(all="ignore"):
            slope = (self.beta(z + self.step) - self.beta(z - self.step)) / (2 * self.step)
            return np.where(np.isfinite(z) & (slope > 0), np.exp((beta**2 - z**2) / 2) / slope, 0.0)

    def _score(self, beta: Array) -> Array:
        return np.asarray(np.interp(beta, self.beta(_SCORES), _SCORES, left=-np.inf, right=np.inf))
