"""Updating as the papers give it: ξ on the grid's own nodes, moments of β, and a fitted curve.

The method cannot tell when the posterior has become too narrow for its nodes. So its answer is
compared with the adaptive one, on the surface through the same nodes, and the gap is its error.
"""

from math import hypot

import numpy as np
from scipy.special import ndtr, ndtri

from betawatch.arrays import Array
from betawatch.errors import AnalysisError
from betawatch.inference.curve import central_moments
from betawatch.inference.fits import NO_CUBIC, cubic_normal, shifted_lognormal
from betawatch.inference.posterior import Posterior
from betawatch.inference.risk import Estimate, beta_levels, difference
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.reliability.result import BETA_LIMIT
from betawatch.surrogate.grid import Grid

TOO_COARSE = (
    "The grid no longer resolves the posterior, or the fitted curve does not suit it. "
    'Use updating = "adaptive".'
)


def updating_factor(log_likelihood: Array, weights: Array) -> Array:
    """Return ξ at each node, scaled so that ``weights @ ξ == 1`` (Li et al., eq. 10).

    Both arguments have shape (nodes,). Sparse grids have negative weights, so the sum may be too.
    """
    top = log_likelihood.max()
    if not np.isfinite(top) or weights @ (likelihood := np.exp(log_likelihood - top)) <= 0:
        raise AnalysisError(TOO_COARSE)
    return np.asarray(likelihood / (weights @ likelihood))


def on_nodes(grid: Grid, evidence: Evidence, adaptive: Posterior) -> Posterior:
    """Return the posterior with the papers' figures, or raise ``AnalysisError``."""
    check = adaptive.risk
    assert check is not None
    analysis, (rows, weights) = evidence.model.analysis, grid.quadrature
    theta, beta = grid.nodes()[0][rows], grid.nodes()[1].beta[rows]
    weights = weights * updating_factor(
        evidence.log_likelihood(ParameterBatch(evidence.model, theta)), weights
    )
    known = np.isfinite(beta)
    if np.abs(weights[~known]).sum() > 1e-5:
        raise AnalysisError("β is missing at nodes that the readings give weight to.")
    theta, beta, weights = theta[known], beta[known], weights[known] / weights[known].sum()

    origin, means = float(weights @ beta), weights @ theta
    moments = central_moments(origin, *(float(weights @ (beta - origin) ** k) for k in range(1, 5)))
    if np.isnan(moments.std):
        raise AnalysisError(TOO_COARSE)
    default = "shifted_lognormal" if analysis.updating == "grid" else "cubic_normal"
    is_cubic = (default if analysis.fit == "auto" else analysis.fit) == "cubic_normal"
    cubic = cubic_normal(moments) if is_cubic else None
    curve = cubic or shifted_lognormal(moments)

    if analysis.updating == "grid":
        mean = curve.beta_of_mean_pf()
    else:  # the second paper sums Pf itself (Li, Zhao and Lu, eq. 11)
        mean = float(np.clip(-ndtri(weights @ ndtr(-beta)), -BETA_LIMIT, BETA_LIMIT))
    *quantiles, low, median, high = curve.beta(ndtri(beta_levels(analysis.quantiles))).tolist()
    if not np.isfinite(figures := [mean, *quantiles]).all():
        raise AnalysisError(TOO_COARSE)
    error = hypot(difference(figures, check.now.figures), check.now.errors.integration)
    now = Estimate(figures, [low, median, high], check.now.errors._replace(integration=error))
    variances = weights @ (theta - means) ** 2
    parameters = means.tolist(), np.sqrt(np.where(variances >= 0, variances, np.nan)).tolist()
    notes = (NO_CUBIC,) if is_cubic and not cubic else ()
    return adaptive.with_risk(
        check._replace(now=now, curve=curve, moments=moments, parameters=parameters, notes=notes)
    )
