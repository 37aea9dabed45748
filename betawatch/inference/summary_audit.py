"""How far the figures would move if the readings had been kept whole instead of summarised."""

import numpy as np
from scipy.special import log_ndtr

from betawatch.arrays import Array
from betawatch.inference.risk import compressed
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.reliability.result import beta_of
from betawatch.sampling.weights import effective_size, log_mean, normalise, weighted_quantiles
from betawatch.tolerances import FEWEST_EFFECTIVE_POINTS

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
        return shift * float(compressed(beta).std())

    def figures(logs: Array) -> Array:
        gain = log_mean(logs[count:]) - log_mean(logs[:count]) if len(failures) else 0.0
        quantiles = weighted_quantiles(beta, normalise(logs[:count]), levels)
        return compressed(np.append(quantiles, beta_of(log_ndtr(-abs(mean_beta)) + gain)))

    return float(np.abs(figures(gaps) - figures(np.zeros(len(gaps)))).max())
