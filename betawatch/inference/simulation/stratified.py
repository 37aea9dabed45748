"""A few points of the posterior that give the quantiles of Pf as well as very many would.

Each run draws many by importance sampling, sorts them by β, and keeps some at even steps of weight.
"""

import numpy as np

from betawatch.inference.risk import compressed
from betawatch.inference.simulation.integrand import posterior_integrand
from betawatch.inference.simulation.regression import RowFit
from betawatch.inference.simulation.transport import TransportMap
from betawatch.sampling.importance import ImportanceDensity, LatticeDensity
from betawatch.sampling.integrand import Integral
from betawatch.sampling.subspace import SubspaceDensity
from betawatch.sampling.weights import effective_size, normalise, resample

_FEWEST, _MOST = 1024, 16384  # points a run
_PER_VARIANCE = 12_000  # of β; these leave the 95% quantile a standard error of under 0.005


def stratified(
    transport: TransportMap, posterior: Integral, fit: RowFit, budget: int, rng: np.random.Generator
) -> Integral | None:
    """Return the posterior with such points, or None if importance sampling does not serve."""
    runs, kept, dimension = posterior.z.shape
    one, integrand = transport.take(slice(1)), posterior_integrand(transport)
    spread = compressed(fit.trend(one.at(posterior.z[:1]).theta)).var()
    count = int(np.clip(min(_PER_VARIANCE * spread, 4 * budget / runs), _FEWEST, _MOST))
    density: ImportanceDensity = (fitted := SubspaceDensity.fit(integrand, posterior))
    if fitted.mixture and np.array_equal(fitted.basis, np.eye(dimension)):
        density = LatticeDensity(fitted.mixture)
    chosen = []
    for _ in range(runs):
        z, log_ratio = density.draw(integrand.runs[:1], count, rng)
        log_weight, at = one.weigh(z)
        if effective_size(weights := normalise((log_weight + log_ratio)[0])) < kept / 2:
            return None
        order = fit.order(at.theta)
        chosen.append(z[0, order[resample(weights[order], kept, rng.random())]])
    return posterior._replace(z=np.array(chosen))
