"""The prior and the posterior as tables of quantiles, for drawing."""

from operator import itemgetter

import numpy as np
from pydantic import BaseModel
from scipy.special import ndtr

from betawatch.assessment.quality import trusted_risk, trusts_parameters
from betawatch.inference.posterior import Posterior
from betawatch.model.compiled import CompiledModel

_SCORES = np.linspace(-2.8, 2.8, 29)


class Spread(BaseModel):
    """Quantiles at ``PlotData.levels``."""

    beta: list[float] = []
    parameters: dict[str, list[float]] = {}


class Residuals(BaseModel):
    """Some of a channel's observations in time order, as normal scores under their predictions."""

    times: list[float]  # in seconds since 1970
    values: list[float]  # the observations themselves
    scores: list[float]
    expected: list[float]  # the score that its rank among all observations would have
    count: int  # of all observations


class PlotData(BaseModel):
    levels: list[float]
    prior: Spread
    posterior: Spread
    residuals: dict[str, Residuals] = {}


def plot_data(
    model: CompiledModel,
    prior_beta: list[float],
    posterior: Posterior | None,
    residuals: dict[str, Residuals],
) -> PlotData:
    levels, after = ndtr(_SCORES), {}
    before = {k: m.from_standard(_SCORES).tolist() for k, m in model.prior.marginals.items()}
    if posterior and trusts_parameters(posterior):
        after = {k: posterior.quantiles(itemgetter(k), levels).tolist() for k in model.parameters}
    return PlotData(
        levels=levels.tolist(),
        prior=Spread(beta=prior_beta, parameters=before),
        posterior=Spread(beta=beta_quantiles(posterior), parameters=after),
        residuals=residuals,
    )


def beta_quantiles(posterior: Posterior | None) -> list[float]:
    return risk.curve.beta(_SCORES).tolist() if (risk := trusted_risk(posterior)) else []
