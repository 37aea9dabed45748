"""From a simulation's rows to the distribution of Pf, with its sampling error."""

from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy.special import log_ndtr

from betawatch.arrays import Array
from betawatch.inference.integrals import Integrals
from betawatch.inference.points import REPLICATES, Points
from betawatch.inference.posterior import Posterior
from betawatch.inference.risk import Errors, Estimate, Risk, compressed, difference
from betawatch.inference.simulation.outcome import Outcome, Rows
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.compiled import CompiledModel
from betawatch.reliability.result import BETA_LIMIT, beta_error, beta_of, tolerance_scale
from betawatch.sampling import streams
from betawatch.sampling.weights import log_sum, normalise
from betawatch.surrogate.grid import SurfaceValues
from betawatch.tolerances import REUSABLE_SHARE

_OUT_OF_REACH = 10.5  # β of a row in which no failure was found


def posterior(evidence: Evidence, outcome: Outcome, *, reusable: bool) -> Posterior:
    """Return the posterior for the evidence that was simulated."""
    model, cloud = evidence.model, outcome.augmented.posterior
    batch, count = ParameterBatch(model, cloud.theta), len(cloud.theta)
    batch.responses = cloud.responses
    known = np.where(np.isfinite(cloud.log_likelihood), cloud.log_likelihood, 0)
    log_prior = cloud.log_weights - known - np.log(len(cloud.log_weights))
    points = Points(batch, log_prior.ravel(), np.arange(count) * REPLICATES // count)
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


def _risk_at(
    evidence: Evidence, points: Points, weights: Array, outcome: Outcome, age: int
) -> Risk:
    model = evidence.model
    rows = outcome.nested if model.analysis.updating == "nested" else None
    mean, mean_error = _mean(rows or outcome.augmented, age)
    beta, quantile_error = np.full(len(weights), mean), mean_error
    if outcome.nested and abs(mean) < BETA_LIMIT:
        beta, quantile_error = _over_parameters(model, outcome, outcome.nested, age)
        # Rows that disagree on the mean have missed something, which their scatter does not show.
        other, other_error = _mean(outcome.nested, age)
        gap = difference([mean], [other]) - 3 * float(np.hypot(mean_error, other_error))
        quantile_error = max(quantile_error, gap)

    none = np.zeros(len(beta))
    values = SurfaceValues(beta, none, none, none, np.tile(outcome.details, (len(beta), 1)))
    risk = Integrals(points, weights, values)(evidence, weights, None)
    if outcome.nested:  # the points are those of Markov chains, so they too have an error
        quantile_error = float(np.hypot(quantile_error, 0.04 * min(risk.moments.std, 1)))
    doubt = 0.0
    if outcome.undefined and not age:
        doubt = float(beta_of(_log_pf(mean) + np.log1p(-min(outcome.undefined, 0.999))) - mean)
    errors = Errors(2 * max(mean_error, quantile_error), 0, 0, doubt, (mean_error, quantile_error))
    return risk._replace(now=Estimate([mean, *risk.now.figures[1:]], risk.now.landmarks, errors))


def _log_pf(beta: Array | float) -> Array:
    return np.asarray(log_ndtr(-beta))


def _row_betas(rows: Rows, age: int) -> Array:
    with np.errstate(invalid="ignore"):
        return rows.sides[age] * beta_of(rows.events[age].log_mass - rows.posterior.log_mass)


def _mean(rows: Rows, age: int) -> tuple[float, float]:
    """Return β of the ratio of the means, and its standard error from the replicates."""
    weights, beta = normalise(rows.posterior.log_mass + rows.log_shares), _row_betas(rows, age)
    beta = np.where(weights > 0, beta, 0)
    side = 1.0 if weights @ np.exp(_log_pf(beta)) <= 0.5 else -1.0
    with np.errstate(divide="ignore"):
        logs = np.log(weights) + _log_pf(side * beta)
    log_mean, risk = float(log_sum(logs)), normalise(logs)
    if beta_of(log_mean) > BETA_LIMIT - 1:
        return side * BETA_LIMIT, np.inf if np.isinf(rows.events[age].error).any() else 0.0
    residuals = np.bincount(rows.replicate, risk - weights)
    scatter = np.sqrt((residuals**2).sum() * len(residuals) / (len(residuals) - 1))
    # A few replicates may agree by luck, so their own errors are a floor.
    counts = (rows.sides[age] == side) & (risk > 0)
    floor = 0.7 * np.linalg.norm(risk[counts] * np.minimum(rows.events[age].error[counts], 1e3))
    error = beta_error(log_mean, max(scatter, floor)) / tolerance_scale(beta_of(log_mean))
    return side * float(beta_of(log_mean)), float(error)


def _over_parameters(
    model: CompiledModel, outcome: Outcome, rows: Rows, age: int
) -> tuple[Array, float]:
    """Return β at each point of the posterior, and the standard error of its quantiles.

    A polynomial through the rows averages their noise. What it misses beyond that noise is taken
    from the nearest row. The error comes from resampling the rows.
    """
    weights = normalise(outcome.augmented.posterior.log_weights.ravel())
    theta = outcome.augmented.posterior.theta
    centre = weights @ theta
    units = np.sqrt(weights @ (theta - centre) ** 2) + 1e-12 * np.abs(centre) + 1e-100
    correlation = np.atleast_2d(np.cov(((theta - centre) / units).T, aweights=weights, ddof=0))
    factor = np.linalg.cholesky(correlation + 1e-10 * np.eye(len(centre)))
    whiten = np.linalg.inv(factor).T / units[:, None]
    beta = _row_betas(rows, age)
    usable = np.isfinite(beta)
    if usable.sum() < 20:
        return np.zeros(len(weights)), np.inf
    fixed = rows.posterior.theta[:: rows.posterior.log_weights.shape[1]]
    x, at = (fixed[usable] - centre) @ whiten, (theta - centre) @ whiten
    relative = np.minimum(rows.events[age].error[usable], 1.5)
    # The log of a noisy estimate is too low on average.
    rare = _log_pf(np.abs(beta[usable])) + np.log1p(relative**2) / 4 * (np.abs(beta[usable]) > 1)
    beta = np.sign(beta[usable]) * np.minimum(beta_of(rare), _OUT_OF_REACH)
    error = beta_error(_log_pf(np.abs(beta)), np.sqrt(np.log1p(relative**2)))
    noise = np.maximum(error, 0.005) ** 2
    trust = 1 / (noise + np.median(noise)) / (1 + ((x**2).sum(axis=1) / (2 * x.shape[1] + 4)) ** 2)

    degrees = [d for d in range(5) if comb(x.shape[1] + d, d) <= len(x) / 3]
    degree = min(degrees, key=lambda d: _held_out_miss(_powers(x, d), beta, trust))
    known, wanted = _powers(x, degree), _powers(at, degree)
    distances = (x**2).sum(axis=1) - 2 * at @ x.T
    levels, rng = 1 - np.array(model.analysis.quantiles or (0.5,)), streams.QUANTILE_BOOTSTRAP()

    def predict(counts: Array) -> Array:
        root = np.sqrt(counts * trust)
        coefficients = np.linalg.lstsq(known * root[:, None], beta * root)[0]
        misses = beta - known @ coefficients
        real = max(1 - 1.5 * (root**2 @ noise) / max(root**2 @ misses**2, 1e-300), 0)
        nearest = (distances + np.where(counts > 0.3, 0, np.inf)).argmin(axis=1) if real else 0
        return np.asarray(wanted @ coefficients + np.sqrt(real) * misses[nearest])

    def quantiles(values: Array) -> Array:
        return compressed(np.quantile(values, levels, weights=weights, method="inverted_cdf"))

    resampled = [quantiles(predict(rng.exponential(size=len(beta)))) for _ in range(16)]
    return predict(np.ones(len(beta))), float(np.std(resampled, axis=0).max())


def _powers(x: Array, degree: int) -> Array:
    columns = np.column_stack([np.ones(len(x)), np.clip(x, -4, 4)])
    terms = list(combinations_with_replacement(range(columns.shape[1]), degree))
    return np.asarray(columns[:, np.array(terms, dtype=int)].prod(axis=2))


def _held_out_miss(powers: Array, beta: Array, trust: Array) -> float:
    """Return the weighted square miss of each row by a fit to all the others."""
    basis, y = np.linalg.qr(powers * np.sqrt(trust)[:, None]).Q, beta * np.sqrt(trust)
    leverage = np.minimum((basis**2).sum(axis=1), 0.999)
    return float((((y - basis @ (basis.T @ y)) / (1 - leverage)) ** 2).sum())
