"""How much Pf owes to each prior, by power-scaling.

See Kallioinen, Paananen, Bürkner and Vehtari, "Detecting and diagnosing prior and likelihood
sensitivity with power-scaling". If a prior p is raised to the power α, then at α = 1

    d log Pf / dα = E[log p | failure, readings] − E[log p | readings].

As in their priorsense, the derivative is given per doubling of α, here with the sign of a halving.
It needs no points beyond those that are there, while weights of p^(−1/2) can have an infinite
variance.

A density's power depends on the quantity's scale. Here that is the prior's normal score, so a prior
widens about its median and stays proper, and a parameter and its logarithm give the same figure.
"""

from math import log

import numpy as np
from scipy.special import ndtr

from betawatch.arrays import Array
from betawatch.inference.points import REPLICATES, Failures, Points, scatter
from betawatch.model.joint import Joint
from betawatch.model.marginals import Marginal, UniformMarginal
from betawatch.reliability.result import BETA_LIMIT, beta_error, beta_of
from betawatch.sampling.weights import effective_size
from betawatch.tolerances import (
    FEWEST_EFFECTIVE_FAILURES,
    PRIOR_SENSITIVITY_ERROR,
    PRIOR_SENSITIVITY_SHARE,
)

_CHAIN = 3  # simulated failures are not independent, and so many are worth about one
_BANDWIDTH = 0.2  # of the estimate of a density at a prior's end, in standard deviations


def prior_sensitivity(
    points: Points, weights: Array, failures: Failures
) -> dict[str, float | None]:
    """Return the change of the predictive β for each halving of a parameter's prior's weight.

    It is None where it is too noisy to state.
    """
    prior, given = points.batch.model.prior, failures.weights
    is_found = beta_of(failures.log_probability) < BETA_LIMIT - 1
    if not (prior.marginals and is_found and effective_size(given) >= FEWEST_EFFECTIVE_FAILURES):
        return dict.fromkeys(prior.marginals)
    is_simulated = failures.batch is not points.batch
    theta = np.vstack([points.theta, failures.batch.theta]) if is_simulated else points.theta
    own, failing = slice(len(weights)), slice(-len(given), None)
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(_log_priors(prior, theta.T, [(own, weights), (failing, given)]))
    before, after = logs[:, own] @ weights, logs[:, failing] @ given
    residuals = (before[:, None] - logs[:, own]) * weights
    of_failures = (logs[:, failing] - after[:, None]) * given
    if not is_simulated:
        residuals += of_failures
    errors = scatter(np.array([np.bincount(points.replicate, x, REPLICATES) for x in residuals]))
    if is_simulated:
        errors = np.sqrt(errors**2 + _CHAIN * (of_failures**2).sum(axis=1))
    changes, errors = beta_error(failures.log_probability, np.array([after - before, errors]))
    changes, errors = log(2) * failures.side * changes, log(2) * errors
    is_clear = 2 * errors <= np.maximum(
        PRIOR_SENSITIVITY_ERROR, PRIOR_SENSITIVITY_SHARE * abs(changes)
    )
    return {
        name: round(change, 3) + 0.0 if clear else None  # never -0.0
        for name, change, clear in zip(prior.marginals, changes.tolist(), is_clear, strict=True)
    }


def _log_priors(prior: Joint, theta: Array, samples: list[tuple[slice, Array]]) -> Array:
    """Return the derivative by α of each log prior, up to a constant; shape (parameters, points).

    Correlated scores z have −zᵀR⁻¹z / 2. A parameter takes its own row of that sum, which widens
    its prior alone and keeps the correlations.
    """
    marginals, tied = list(prior.marginals.values()), prior.correlated
    z = np.clip([m.to_standard(x) for m, x in zip(marginals, theta, strict=True)], -37, 37)
    logs = -0.5 * z * z
    logs[tied] = -0.5 * z[tied] * np.linalg.solve(prior.factor @ prior.factor.T, z[tied])
    for i, marginal in enumerate(marginals):
        if marginal.states:
            logs[i] = np.maximum(marginal.log_density(theta[i]), -700)
        elif isinstance(marginal, UniformMarginal) and i not in tied:
            logs[i] = _at_ends(marginal, ndtr(z[i]), samples)
    return np.asarray(logs)


def _at_ends(flat: Marginal, share: Array, samples: list[tuple[slice, Array]]) -> Array:
    """No power changes a flat prior, so its range grows as a normal one's would, with α^(−1/2).

    That adds the density at each end, which this kernel estimates with no bias from its slope.
    ``share`` is a point's place in the range. An end at 0 is taken for a physical limit.
    """
    spreads = [np.sqrt(w @ (share[rows] - w @ share[rows]) ** 2) for rows, w in samples]
    width, total = _BANDWIDTH * min(spreads), np.zeros(len(share))
    for end, gap in ((-np.inf, share), (np.inf, 1 - share)):
        if flat.from_standard(np.asarray(end)):
            total -= (2 - gap / width) * np.exp(-gap / width) / (4 * width)
    return total
