"""Whether a higher reading on a channel means a higher Pf, or a lower one.

Where all is formulas, the unknowns that the channel reads are drawn twice with all others held
(as in Sobol's pick-freeze), to see whether the reading and the margin move together near failure.
A program is never called. There the answer comes from β and the failures that the posterior has.
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from betawatch.arrays import Array
from betawatch.inference.posterior import Posterior
from betawatch.inference.risk import Risk
from betawatch.inference.simulation.margins import Margins
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.compiled import CompiledModel
from betawatch.model.function import Function
from betawatch.sampling import streams
from betawatch.sampling.weights import effective_size, resample

Direction = Literal[-1, 0, 1]

_PAIRS, _FEWEST_PAIRS = 1024, 256
_NUMBERS = 2**18  # in all the pairs together, which are fewer if there are long vectors
_SPREAD = 2.0  # of the variables' scores, so that some pairs come near failure
_NEAR = 4  # one pair in so many counts: those with the lowest margins
_CLEAR = 4.0  # standard errors


def direction(
    posterior: Posterior,
    channel: str,
    given: Mapping[str, float] | None = None,
    variable: str | None = None,
) -> Direction:
    """Return 1 if higher readings mean a higher Pf, -1 if a lower one, and 0 if it cannot tell.

    ``given`` has the channel's covariates, and the age ``t`` if the channel or the limit state has
    one. For a detection, "higher" means more finds. For data sets, name the ``variable`` that is
    higher, or else all of them are. It takes a few milliseconds, so keep the answer.
    """
    model, own = posterior.model, posterior.model.channels[channel]
    values = {name: np.asarray(float(x)) for name, x in (given or {}).items()}
    if own.covariate:
        return 0
    if own.sampled[1:] and not variable:
        first, *others = {direction(posterior, channel, given, name) for name in own.sampled}
        return 0 if others else first
    sampled, found = variable or next(iter(own.sampled), None), 0.0
    with np.errstate(all="ignore"):
        if model.margins and not isinstance(own.quantity, Function):
            found = _by_probing(posterior, channel, sampled, values)
        if not abs(found) > _CLEAR and posterior.risk:
            found = _by_points(posterior, posterior.risk, channel, sampled, values)
    return 1 if found > _CLEAR else -1 if found < -_CLEAR else 0


def _by_probing(
    posterior: Posterior, channel: str, sampled: str | None, given: Mapping[str, Array]
) -> float:
    """Return the z of a sign test: the margin falls in those pairs in which the reading rises."""
    model, rng = posterior.model, streams.DIRECTION()
    source = sampled or model.channels[channel].quantity
    read = model.reach([source])
    names = list(dict.fromkeys([*model.acting_variables, *model.variables_in([source])]))
    width = max(sum(map(model.entries, names)), model.margin_entries, 1)
    count = int(np.clip(_NUMBERS // width, _FEWEST_PAIRS, _PAIRS))

    def twice(x: Array, is_read: Array | bool) -> Array:
        return np.concatenate([x, np.where(is_read, x[..., rng.permutation(count)], x)], axis=-1)

    theta = posterior.points.theta[resample(posterior.weights.values, count)]
    theta = twice(theta.T, np.array([k in read for k in model.parameters], bool)[:, None]).T
    scores = {name: twice(_scores(model, name, count, rng), name in read) for name in names}
    at = ParameterBatch(model, theta, scores, given)
    if sampled:  # with its other extreme, where both govern
        reading = sum(_per_point(at.scope[k], at) for k in model.variables_in([sampled]))
    else:
        reading = _per_point(at.response(channel), at)
    margins = Margins(model).scaled_at(at)(at).reshape(2, count)
    signs = np.sign(np.diff(np.reshape(reading, (2, count)), axis=0) * (margins[0] - margins[1]))[0]
    moved = np.flatnonzero(np.abs(signs) > 0)
    near = signs[moved[np.argsort(margins.sum(axis=0)[moved])[: count // _NEAR]]]
    return float(near.sum() / np.sqrt(max(len(near), 1)))


def _scores(model: CompiledModel, name: str, count: int, rng: np.random.Generator) -> Array:
    if (factor := model.field_factors.get(name)) is not None:
        return _SPREAD * factor @ rng.standard_normal((factor.shape[1], count))
    entries = model.entries(name)
    return _SPREAD * rng.standard_normal((entries, count) if entries else count)


def _by_points(
    posterior: Posterior, risk: Risk, channel: str, sampled: str | None, given: Mapping[str, Array]
) -> float:
    """Return the z of the reading's rise where β is low, or failing that where failures are."""
    model, weights, failures = posterior.model, posterior.weights.values, risk.failures()
    if (reading := _typical(posterior.points.batch, channel, sampled, given)) is None:
        return 0.0
    rows = (weights > 0) & np.isfinite(reading)
    reading, weights = reading[rows], weights[rows] / weights[rows].sum()
    if not rows.any() or not np.ptp(reading):
        return 0.0
    centre, size = weights @ reading, effective_size(weights)
    if channel not in model.structure_channels:
        # The other parameters' part of β is taken out, as it may dwarf that of one which is known.
        read = model.reach([sampled or model.channels[channel].quantity])
        others = posterior.points.theta[rows][:, [k not in read for k in model.parameters]]
        both = np.column_stack([reading - centre, risk.beta[rows]])
        x, beta = _unexplained(both, others, weights).T
        is_varied = beta @ beta > 1e-18
        if is_varied and abs(z := -(x @ beta) * np.sqrt(size / (x @ x) / (beta @ beta))) > _CLEAR:
            return float(z)
    if (failing := _typical(failures.batch, channel, sampled, given)) is None:
        return 0.0
    rise = failures.weights @ np.nan_to_num(failing - centre)
    # A simulation's points come in chains, and so count for fewer.
    noise = (weights @ (reading - centre) ** 2) * 8 / min(size, effective_size(failures.weights))
    return float(failures.side * rise / np.sqrt(noise))


def _typical(
    batch: ParameterBatch, channel: str, sampled: str | None, given: Mapping[str, Array]
) -> Array | None:
    """Return the median reading at each point, or None if the points do not say."""
    model = batch.model
    if channel in model.structure_channels:
        return batch.responses.get(channel)
    at = ParameterBatch(model, batch.theta, given=given)
    if sampled:
        return _per_point(at.joint((sampled,)).marginals[sampled].from_standard(np.zeros(())), at)
    return _per_point(at.response(channel), at)


def _per_point(values: Array, at: ParameterBatch) -> Array:
    """A vector's entries are averaged."""
    return np.broadcast_to(np.atleast_2d(values).mean(axis=0), at.count)


def _unexplained(columns: Array, by: Array, weights: Array) -> Array:
    """Return what cubics in each column of ``by`` leave, times the roots of the weights."""
    by = by - weights @ by
    by = np.nan_to_num(by / np.sqrt(weights @ by**2))
    roots = np.sqrt(weights)[:, None]
    basis = roots * np.column_stack([np.ones(len(by)), by, by**2, by**3])
    return np.asarray(roots * columns - basis @ np.linalg.lstsq(basis, roots * columns)[0])
