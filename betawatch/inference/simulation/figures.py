"""From a simulation's rows to the distribution of Pf, with its sampling error."""

import numpy as np
from scipy.special import log_ndtr

from betawatch.arrays import Array
from betawatch.inference.integrals import Integrals
from betawatch.inference.points import REPLICATES, Failures, Points
from betawatch.inference.posterior import Posterior
from betawatch.inference.risk import Errors, Estimate, Risk
from betawatch.inference.simulation.outcome import Outcome, Rows
from betawatch.inference.simulation.regression import RowFit
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.compiled import CompiledModel
from betawatch.reliability.result import BETA_LIMIT, beta_of
from betawatch.sampling.weights import normalise
from betawatch.surrogate.grid import SurfaceValues
from betawatch.tolerances import REUSABLE_SHARE


def posterior(evidence: Evidence, outcome: Outcome, *, reusable: bool) -> Posterior:
    """Return the posterior for the evidence that was simulated."""
    model, cloud = evidence.model, outcome.augmented.posterior
    batch, count = ParameterBatch(model, cloud.theta), len(cloud.theta)
    batch.responses = cloud.responses
    known = np.where(np.isfinite(cloud.log_likelihood), cloud.log_likelihood, 0)
    log_prior = cloud.log_weights - known - np.log(len(cloud.log_weights))
    replicate = np.arange(count) * REPLICATES // count
    structure = outcome.structure.of(model) if outcome.structure else None
    points = Points(batch, log_prior.ravel(), replicate, structure=structure)
    weights = points.weights(known.ravel())

    def reweighted(other: Evidence, values: Array, _: Risk | None) -> Risk | None:
        moved, share = outcome.given(other)
        # With no failure found, no point can show that the new readings bring it nearer.
        if share < REUSABLE_SHARE or np.isinf(moved.augmented.events[0].log_mass).any():
            return None
        return _risk(other, points, values, moved)

    risk = _risk(evidence, points, weights.values, outcome)
    return Posterior(evidence, points, weights, risk, reweighted if reusable else None)


def _risk(evidence: Evidence, points: Points, weights: Array, outcome: Outcome) -> Risk:
    ages = range(len(outcome.augmented.events))
    now, *future = (_risk_at(evidence, points, weights, outcome, age) for age in ages)
    return now._replace(future=[each.now for each in future])


def _failures(model: CompiledModel, rows: Rows, age: int, mean: float) -> Failures | None:
    cloud, side = rows.events[age], 1.0 if rows.sides[age].sum() >= 0 else -1.0
    weights = normalise(np.where(rows.sides[age][:, None] == side, cloud.log_weights, -np.inf))
    batch = ParameterBatch(model, cloud.theta)
    batch.responses = cloud.responses
    log_probability = float(log_ndtr(-side * mean))
    return Failures(side, log_probability, batch, weights.ravel()) if weights.any() else None


def _risk_at(
    evidence: Evidence, points: Points, weights: Array, outcome: Outcome, age: int
) -> Risk:
    model, nested = evidence.model, outcome.nested_at(age)
    rows = nested if model.analysis.updating == "nested" else None
    mean, mean_error = (rows or outcome.augmented).mean(age)
    beta, quantile_error, gap = np.full(len(weights), mean), mean_error, 0.0
    if nested and abs(mean) < BETA_LIMIT:
        fit = RowFit(model, outcome.augmented.posterior, nested, age)
        (beta, quantile_error), gap = (
            fit.over_posterior(),
            nested.disagreement(outcome.augmented, age),
        )

    none = np.zeros(len(beta))
    values = SurfaceValues(beta, none, none, none, np.tile(outcome.details, (len(beta), 1)))
    failures = _failures(model, outcome.augmented, age, mean)
    risk = Integrals(points, weights, values, has_mean=False)(evidence, weights, None, failures)
    # The points have an error too, which the scatter of their runs shows.
    quantile_error = float(np.hypot(max(quantile_error, gap), risk.now.errors.integration / 2))
    doubt = 0.0
    if outcome.undefined and not age:
        doubt = float(beta_of(log_ndtr(-mean) + np.log1p(-min(outcome.undefined, 0.999))) - mean)
    sampling = mean_error, quantile_error
    errors = Errors(2 * max(sampling), 0, 0, doubt, sampling, outcome.summaries, outcome.summaries)
    return risk._replace(now=Estimate([mean, *risk.now.figures[1:]], risk.now.landmarks, errors))
