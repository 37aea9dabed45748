"""How far the figures would move if the readings had been kept whole instead of summarised."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from betawatch.arrays import Array
from betawatch.inference.risk import compressed
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.ageing import AGE
from betawatch.reliability.result import BETA_LIMIT, Reliability, beta_of
from betawatch.sampling.weights import effective_size, log_mean, normalise, weighted_quantiles
from betawatch.tolerances import FEWEST_EFFECTIVE_POINTS

_TELLING = 1.3, 0.0  # the β at which a forecast is checked, since its points are enough there
ROUGH_SUMMARIES = "The summary of the readings disagrees with a sample of the readings themselves."


def summary_error(
    evidence: Evidence,
    theta: Array,
    beta: Array,
    failures: Array,
    mean_beta: float,
    at: ParameterBatch | None = None,
) -> float:
    """``theta`` are equally weighted points of the posterior, with a ``beta`` each.

    ``failures`` are points in proportion to their share of the mean Pf, or of survival if
    ``mean_beta`` is negative. ``at`` holds all these points with their variables, if any is read.
    """
    model, count = evidence.model, len(theta)
    gaps = evidence.summary_gap(at or ParameterBatch(model, np.vstack([theta, failures])))
    if gaps is None:
        return 0.0
    is_known, levels = (
        np.isfinite(gaps := gaps.mean(axis=0)),
        1 - np.array(model.analysis.quantiles),
    )
    if not is_known[:count].any():
        return np.inf
    gaps = np.where(is_known, gaps, -1e300)
    if effective_size(normalise(gaps[:count])) < FEWEST_EFFECTIVE_POINTS:
        # The true posterior lies beyond the points, by about so many standard deviations.
        shift = max(float(gaps[:count][is_known[:count]].std()), 3)
        if np.median(np.abs(beta)) >= BETA_LIMIT - 1:  # so its spread says nothing of its slope
            return np.inf
        reach = np.abs(np.median(beta)) - np.array([0, shift * beta.std()])
        return max(shift * float(compressed(beta).std()), float(np.ptp(compressed(reach))))

    def figures(logs: Array) -> Array:
        gain = log_mean(logs[count:]) - log_mean(logs[:count]) if len(failures) else 0.0
        quantiles = weighted_quantiles(beta, normalise(logs[:count]), levels)
        return compressed(np.append(quantiles, beta_of(log_ndtr(-abs(mean_beta)) + gain)))

    return float(np.abs(figures(gaps) - figures(np.zeros(len(gaps)))).max())


def forecast_summary_error(
    evidence: Evidence,
    theta: Array,
    solver: Callable[[Array, float], Reliability],
    ages: Sequence[float],
    means: Sequence[float],
) -> float:
    """Return how far an effective age's filter moves the forecast's ``means``, which are β.

    The present Pf may be far too small to show it. ``theta`` are as for ``summary_error``.
    """
    errors = [0.0]
    nearest = {ages[int(np.abs(np.subtract(means, x)).argmin())] for x in _TELLING if ages}
    for age in nearest if evidence.model.learnt else ():
        gaps = evidence.summary_gap(
            ParameterBatch(evidence.model, theta, given={AGE: np.array(age)})
        )
        assert gaps is not None
        weights, pf = normalise(gaps[0]), ndtr(-np.nan_to_num(solver(theta, age).beta))
        own, finer = ndtri(np.clip([pf.mean(), weights @ pf], 1e-15, 0.999))
        if np.count_nonzero(pf > 1e-15) < FEWEST_EFFECTIVE_POINTS / 2:
            continue  # too few points fail to tell
        size = effective_size(weights)
        noise = 2 * (1 / size - 1 / len(theta)) if size > FEWEST_EFFECTIVE_POINTS else 0
        errors.append(max((own - finer) ** 2 - noise, 0) ** 0.5)
    return float(max(errors))
