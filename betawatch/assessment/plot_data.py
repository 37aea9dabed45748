"""The prior and the posterior as tables of quantiles, for drawing."""

import numpy as np
from scipy.special import ndtr

from betawatch.assessment.result import Portrait, Spread
from betawatch.inference.estimate import Estimate
from betawatch.inference.finding import WORTHLESS
from betawatch.model.compiled import CompiledModel

_SCORES = np.linspace(-2.8, 2.8, 29)


def portrait(model: CompiledModel, prior: Estimate | None, posterior: Estimate | None) -> Portrait:
    before = {k: m.from_standard(_SCORES).tolist() for k, m in model.prior.marginals.items()}
    after = {}
    if posterior and posterior.cloud and posterior.integration_error <= WORTHLESS:
        theta, weights = posterior.cloud
        found = (
            np.quantile(theta, ndtr(_SCORES), axis=0, weights=weights, method="inverted_cdf")
            if theta.size
            else theta
        )
        after = dict(zip(model.parameters, found.T.tolist(), strict=True))
    return Portrait(
        levels=ndtr(_SCORES).tolist(),
        prior=Spread(beta=_beta(prior), parameters=before),
        posterior=Spread(beta=_beta(posterior), parameters=after),
    )


def _beta(estimate: Estimate | None) -> list[float]:
    is_known = estimate and estimate.total_error <= WORTHLESS
    return estimate.curve.beta(_SCORES).tolist() if estimate and is_known else []
