"""What a channel should read at each point. All results have shape (rows, points)."""

import numpy as np
from scipy.special import ndtr, ndtri, ndtri_exp, stdtr, stdtrit

from betawatch.analysis.checks.filtered import filtered
from betawatch.analysis.checks.observations import Observations
from betawatch.arrays import Array
from betawatch.likelihood.draws import Draws, convolved
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.marginals import Marginal
from betawatch.series.rows import GIVEN, HIGH, LOW

FARTHEST = 1e6  # of a score, so that one beyond the support can be summed


def score_range(seen: Observations, at: ParameterBatch, step: float = 0.0) -> tuple[Array, Array]:
    """Return the normal scores between which each observation lies; equal for an exact number.

    Numbers are taken as rounded to ``step``. If that is fine, it matters only at the extremes,
    which may lie on the edge of the support.
    """
    low, high, here = seen.rows[:, LOW, None], seen.rows[:, HIGH, None], _placed(seen, at)
    shape = len(low), at.count
    if seen.channel.detects:
        limit = -ndtri(np.clip(readings_at(seen, at, np.zeros(())), 0, 1))
        ends = np.where(low, limit, -np.inf), np.where(low, np.inf, limit)
    elif seen.variable and not seen.channel.noise and (states := _marginal(seen, here).states):
        nudge = np.where(low == high, 1e-8, -1e-8) * (1e-4 + np.abs(seen.values[:, None]))
        below = [
            (states.values < x[..., None]) * states.probabilities
            for x in (low - nudge, high + nudge)
        ]
        first, last = (ndtri(np.minimum(each.sum(axis=-1), 1)) for each in below)
        ends = np.where(first < last, first, np.inf), np.where(first < last, last, np.inf)
    else:
        values = seen.values[:, None]
        is_rounded = (values == values.min()) | (values == values.max()) | (step > values.std() / 8)
        half = step / 2 * (is_rounded & (low == high))
        first = np.broadcast_to(_scores(seen, at, low - half), shape)
        ends = first, first.copy()
        if (is_range := (high + half > low)[:, 0]).any():
            ends[1][is_range] = _scores(seen.only(is_range), at, (high + half)[is_range])
    first, last = (np.nan_to_num(each).clip(-FARTHEST, FARTHEST) for each in ends)
    return np.broadcast_to(first, shape), np.broadcast_to(last, shape)


def readings_at(seen: Observations, at: ParameterBatch, scores: Array) -> Array:
    """Return about the readings that have these scores, or a detection's probability."""
    if seen.sharing:
        mean, std = filtered(seen, at)
        return mean if seen.channel.detects else mean + std * scores
    here, noise = _placed(seen, at), seen.channel.noise
    if seen.variable:
        centre, values = (_marginal(seen, here).from_standard(z) for z in (np.zeros(()), scores))
    else:
        centre = values = here.response(seen.name)
    errors: Array = np.zeros(())
    if seen.stages:
        errors = seen.rows[:, GIVEN:] * scores
    elif noise:
        errors = stdtrit(noise.freedom, ndtr(scores)) if noise.freedom else scores
        errors = errors * noise.scale(here.scope, centre)
    values = centre + np.sign(scores) * np.hypot(values - centre, errors)
    return np.broadcast_to(values, (len(seen.rows), at.count))


def _scores(seen: Observations, at: ParameterBatch, values: Array) -> Array:
    if seen.sharing:
        mean, std = filtered(seen, at)
        return (values - mean) / std
    here, noise = _placed(seen, at), seen.channel.noise
    if not seen.variable:
        quantity = here.response(seen.name)
        if not noise:  # any scale will do that is small beside what is unknown
            unknown = np.atleast_2d(quantity).std(axis=1, keepdims=True)
            return np.asarray((values - quantity) / (1e-3 * unknown + 1e-100))
        z = (values - quantity) / noise.scale(here.scope, quantity)
        return -np.sign(z) * ndtri(stdtr(noise.freedom, -np.abs(z))) if noise.freedom else z
    if seen.stages:
        error, least = seen.rows[:, GIVEN:], np.asarray(-np.inf)
        below = convolved(_marginal(seen, here), error, False, least, values)
    elif noise:
        rows = np.column_stack([seen.rows[:, GIVEN:], values])
        below = Draws(seen.model, "below", (seen.name,)).log_densities(at, rows)
    else:
        return np.where(np.isinf(values), values, _marginal(seen, here).score(values))
    return np.where(np.isinf(values), values, ndtri_exp(np.minimum(below, -1e-16)))


def _marginal(seen: Observations, here: ParameterBatch) -> Marginal:
    assert seen.variable
    return here.joint((seen.variable,)).marginals[seen.variable]


def _placed(seen: Observations, at: ParameterBatch) -> ParameterBatch:
    return at.given({name: values[:, None] for name, values in seen.given.items()})
