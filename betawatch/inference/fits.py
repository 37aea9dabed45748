"""Smooth curves with the moments of β, which give Pf a density and steadier quantiles."""

from functools import cache, partial
from math import asinh, copysign, log1p, sinh, sqrt

import numpy as np
from scipy.special import ndtri

from betawatch.arrays import Array
from betawatch.inference.curve import BetaMoments, Curve
from betawatch.inference.risk import Estimate, Risk, beta_levels, difference
from betawatch.model.analysis import Analysis
from betawatch.tolerances import FIT_ERROR

NO_CUBIC = "No rising cubic has the four moments of β, so the cubic normal fit was not used."


def smoothed(risk: Risk, analysis: Analysis) -> Risk:
    """Take the quantiles from the fit that was asked for, or one that agrees with the points."""
    fit, (figures, landmarks, errors) = analysis.fit, risk.now
    if fit == "points" or risk.infinite > 1e-9 or not risk.moments.std:
        return risk
    for family in (shifted_lognormal, cubic_normal):
        if fit in ("auto", family.__name__) and (curve := family(risk.moments)):
            beta = curve.beta(_scores(analysis.quantiles)).tolist()
            if fit != "auto" or difference(beta, figures[1:] + landmarks) < FIT_ERROR:
                fitted = [figures[0], *beta[: len(figures) - 1]]
                errors = errors._replace(
                    integration=errors.integration + difference(fitted, figures)
                )
                return risk._replace(
                    now=Estimate(fitted, beta[-len(landmarks) :], errors), curve=curve
                )
    return risk if fit == "auto" else risk._replace(notes=(NO_CUBIC,))


@cache
def _scores(quantiles: tuple[float, ...]) -> Array:
    return np.asarray(ndtri(beta_levels(quantiles)))


def shifted_lognormal(moments: BetaMoments) -> Curve:
    """Match three moments (Li et al., eqs. 15-19). A negative skewness mirrors the curve."""
    variation = 2 * sinh(asinh(moments.skewness / 2) / 3)  # solves c³ + 3c = skewness
    return Curve("shifted_lognormal", partial(_shifted_lognormal, moments, variation))


def _shifted_lognormal(moments: BetaMoments, variation: float, z: Array) -> Array:
    if abs(variation) < 1e-9:
        return moments.mean + moments.std * z
    v = copysign(sqrt(log1p(variation**2)), variation)
    return np.asarray(moments.mean + moments.std / variation * np.expm1(v * z - v**2 / 2))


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
        try:
            steps = np.linalg.solve(jacobian, misses).tolist()
        except np.linalg.LinAlgError:
            break
        b, c, d = b - steps[0], c - steps[1], d - steps[2]
    return None


def _cubic(moments: BetaMoments, b: float, c: float, d: float, z: Array) -> Array:
    return moments.mean + moments.std * (-c + z * (b + z * (c + z * d)))
