"""The distribution of β, as a rising function of a standard normal score, and so that of Pf."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import asinh, log1p, sinh, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr, ndtri

from betawatch.arrays import Array
from betawatch.reliability.result import beta_of
from betawatch.sampling.weights import log_sum

NO_CUBIC = "No rising cubic has the four moments of β, so the cubic normal fit was not used."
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


def shifted_lognormal(moments: BetaMoments) -> Curve:
    """Match three moments (Li et al., eqs. 15-19). A negative skewness mirrors the curve."""
    variation = 2 * sinh(asinh(moments.skewness / 2) / 3)  # solves c³ + 3c = skewness
    return Curve("shifted_lognormal", partial(_shifted_lognormal, moments, variation))


def _shifted_lognormal(moments: BetaMoments, variation: float, z: Array) -> Array:
    if abs(variation) < 1e-9:
        return moments.mean + moments.std * z
    v = np.sign(variation) * sqrt(log1p(variation**2))
    return np.asarray(moments.mean + moments.std * np.expm1(v * z - v**2 / 2) / variation)


def cubic_normal(moments: BetaMoments) -> Curve | None:
    """Match four moments (Li, Zhao and Lu, eq. 39), or return None if no rising cubic does.

    The coefficients solve Fleishman's equations, which the paper's eq. 40 only approximates.
    """
    skewness, excess = moments.skewness, moments.kurtosis - 3
    if not 0 < excess < 90:
        return None
    d = max((sqrt(max(6 * excess - 8 * skewness**2 + 4, 0)) - 2) / 36, 0.0)
    b, c, d = 1 - 3 * min(d, 0.25), skewness / (6 + 36 * d), min(d, 0.25)
    for _ in range(25):
        variance = b * b + 6 * b * d + 2 * c * c + 15 * d * d
        third = b * b + 24 * b * d + 105 * d * d + 2
        inner = 12 + 48 * b * d + 141 * c * c + 225 * d * d
        fourth = b * d + c * c * (1 + b * b + 28 * b * d) + d * d * inner
        misses = [variance - 1, 2 * c * third - skewness, fourth - excess / 24]
        if not max(map(abs, misses)) < 1e6:
            break
        if max(map(abs, misses)) < 1e-9:
            rising = d > 0 and c * c < 3 * b * d
            return Curve("cubic_normal", partial(_cubic, moments, b, c, d)) if rising else None
        jacobian = [
            [2 * b + 6 * d, 4 * c, 6 * b + 30 * d],
            [4 * c * (b + 12 * d), 2 * third, 4 * c * (12 * b + 105 * d)],
            [
                d + c * c * (2 * b + 28 * d) + 48 * d**3,
                2 * c * (1 + b * b + 28 * b * d + 141 * d * d),
                b + 28 * b * c * c + 2 * d * inner + d * d * (48 * b + 450 * d),
            ],
        ]
        b, c, d = (np.array([b, c, d]) - np.linalg.lstsq(jacobian, misses)[0]).tolist()
    return None


def _cubic(moments: BetaMoments, b: float, c: float, d: float, z: Array) -> Array:
    return moments.mean + moments.std * (-c + z * (b + z * (c + z * d)))
