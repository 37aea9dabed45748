"""Readings that put a parameter, or this very structure, where its prior rules it out.

If the readings prevail, the posterior lies far out in the prior. If the prior does, they all lie
to one side of their prediction. The Bayes factor for either is a mean over the posterior's points.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from betawatch.analysis.checks.misfit import Misfit, slip, subject
from betawatch.analysis.checks.predictions import readings_at
from betawatch.analysis.checks.scores import Scores
from betawatch.analysis.checks.significance import Significance
from betawatch.arrays import Array
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.unknowns import Unknowns
from betawatch.model.discrepancy import AgeNames
from betawatch.model.marginals import log_mass
from betawatch.sampling import streams
from betawatch.sampling.weights import log_mean
from betawatch.tolerances import NOTABLE_SHIFT

_WIDTHS = np.array([3.0, 10.0, 100.0])[:, None]  # of the wider priors, in units of the stated one
_SHIFTS = np.sinh(np.linspace(-3, 3, 24))  # of the scores, most of them near 0
_POINTS = 256
# With fewer independent observations a learnt correlation can be far out, and the posterior too.
_FEWEST_INDEPENDENT, _UNSURE = 10, 25.0


class _Unknown(NamedTuple):
    name: str
    scores: Array  # under its prior, at each point
    log_odds: float  # that its prior is too narrow


def prior(scores: Scores, significance: Significance) -> Misfit | None:
    seen, at = scores.seen, scores.fit.thinned(_POINTS)
    unknowns = list(_unknowns(scores, at))
    worst = max(unknowns, key=lambda each: each.log_odds, default=None)
    conflict = log_mean(np.array([each.log_odds for each in unknowns])) if worst else -np.inf
    if len(scores.times) > 1 and scores.precision[scores.longest] < _FEWEST_INDEPENDENT:
        conflict -= _UNSURE
    log_odds, offset = _offset(scores)
    kind = "prior" if worst else "distribution"
    is_offset = significance.holds(seen, kind, log_odds, abs(offset) / NOTABLE_SHIFT)
    is_conflict = significance.holds(seen, kind, conflict)
    if not (is_offset or is_conflict):
        return None
    log_odds, side = max(log_odds, 0) + max(conflict, 0), "above" if offset > 0 else "below"
    hint = "" if seen.channel.detects else _slip(scores)
    if seen.channel.detects:
        counts = int(seen.values[scores.is_fair].sum()), len(scores.series)
        what = "The {} are {} find(s) in {}, which the model finds incredible.".format(
            subject(seen), *counts
        )
    elif is_offset:
        what = (
            f"The {subject(seen)} lie on average {abs(offset):.1f} standard deviations {side} "
            f"what the model expects.{hint}"
        )
    else:
        what = f"The {subject(seen)} are far from what the model expected.{hint}"
    reach = (-offset, offset) if is_offset else (0.0, 0.0)
    if not worst:
        advice = "Check their unit and datum, and then give the model a parameter for their level."
        return Misfit(seen, "distribution", log_odds, what, advice, reach, "If they are right, ")

    if not is_conflict:
        worst = max(unknowns, key=lambda each: abs(each.scores.mean()))
    name, model = worst.name, seen.model
    given = model.parameters[name] if name in model.parameters else model.variables[name]
    what += f" They put {name} {_estimate(scores, worst, is_offset)}, but its prior is {given}."
    if not is_offset:
        reach = _pull(scores, worst, at)
    first = "the inspections" if seen.channel.detects else "their unit and datum"
    advice = f"Check {first}, and then widen or move the prior of {name}"
    others = [k for k in model.channels if k != seen.name and name in model.read_by[k]]
    advice += f', or see whether "{others[0]}" disagrees with them.' if others else "."
    found = Misfit(seen, "prior", log_odds, what, advice, reach, "If they are right, ")
    return found.as_mistake(scores, reach[1]) if hint else found._replace(may_be_false=True)


def _unknowns(scores: Scores, at: ParameterBatch) -> Iterator[_Unknown]:
    """A vector stands for its entry that is furthest out."""
    model, read = scores.seen.model, scores.seen.model.read_by[scores.seen.name]
    read = read.difference(*map(AgeNames.of, model.discrepancy))  # which are no user's
    found = {
        name: marginal.to_standard(values)
        for (name, marginal), values in zip(model.prior.marginals.items(), at.theta.T, strict=True)
        if name in read
    }
    if scores.seen.name in model.structure_channels:
        found |= {name: each for name, each in at.scores.items() if name in read}
    for name, each in found.items():
        u = np.nan_to_num(np.atleast_2d(each)).clip(-40, 40)
        u, entries = u[np.abs(u.mean(axis=1)).argmax()], len(u)
        squares = np.minimum(u * u, np.quantile(u * u, 0.98))  # or one point would decide
        logs = squares / 2 * (1 - _WIDTHS**-2) - np.log(_WIDTHS)
        yield _Unknown(name, u, log_mean(logs.ravel()) - np.log(entries))


def _offset(scores: Scores) -> tuple[float, float]:
    """Return the log odds that all scores are shifted, and by how much."""
    if len(scores.series) < 2:  # one alone is an outlier, or nothing
        return -np.inf, 0.0
    low, high = scores.low[scores.is_fair], scores.high[scores.is_fair]
    if len(scores.times) == 1 and not scores.times[0] and (high - low).mean() > 1:
        # Wide ranges are weighed as they are, since a score picked in each would say less.
        every = max(scores.at.count // 16, 1)
        table, counts = np.unique(
            np.hstack([low[:, ::every], high[:, ::every]]), axis=0, return_counts=True
        )
        low, high = np.split(table, 2, axis=1)
        high, shifts = np.maximum(high, low + 1e-4), _SHIFTS[:, None, None]
        gains = np.nan_to_num(log_mass(low - shifts, high - shifts) - log_mass(low, high))
        logs = np.swapaxes(gains, 1, 2) @ counts
        return log_mean(logs.ravel()), float(_SHIFTS[logs.mean(axis=1).argmax()])
    offsets, precision = _offsets(scores)
    gains = precision * np.array([[1.0], [100.0]])
    logs = precision * offsets**2 / 2 * gains / (1 + gains) - np.log1p(gains) / 2
    return log_mean(logs.ravel()), float(offsets.mean())


def _offsets(scores: Scores) -> tuple[Array, float]:
    """Return the level of the scores at each point, by generalised least squares."""
    time = scores.longest
    weights = scores.constant[time] / scores.spread[time]
    weights = weights - np.roll(weights * scores.rho[time], -1)
    return weights @ scores.each[scores.is_fair] / weights.sum(), float(scores.precision[time])


def _estimate(scores: Scores, unknown: _Unknown, is_offset: bool) -> str:
    """Go on from the posterior to where the offset would vanish, if that is plain to see."""
    name, side = unknown.name, "higher" if unknown.scores.mean() > 0 else "lower"
    values = scores.at.scope[name]
    if values.ndim != 1 or (is_offset and (scores.high - scores.low).mean() > 1):
        return f"far {side}"
    if not is_offset:
        return f"at about {np.median(values):.4g}"
    offsets = _offsets(scores)[0]
    if not abs(correlation := np.corrcoef(values, offsets)[0, 1]) > 0.9:
        return f"{side} than {np.median(values):.4g}"
    slope = correlation * offsets.std() / values.std()
    return f"at about {values.mean() - offsets.mean() / slope:.4g}"


def _pull(scores: Scores, unknown: _Unknown, at: ParameterBatch) -> tuple[float, float]:
    """Return how each side of the prediction would move, if the prior did not hold it back."""
    last, sign = scores.seen.only(slice(-1, None)), np.sign(unknown.scores.mean())
    low, high = (
        np.nan_to_num(np.corrcoef(readings_at(last, at, np.asarray(z))[0], unknown.scores)[0, 1])
        for z in (-3.0, 3.0)
    )
    return -sign * round(low * 2), sign * round(high * 2)


def _slip(scores: Scores) -> str:
    """Compare the middle reading with what the priors alone expect."""
    seen = scores.seen
    if not (unknowns := Unknowns(seen.model, [seen.name])).is_cheap:
        return ""
    row, rng = int(np.argsort(seen.values)[len(seen.values) // 2]), streams.MODEL_CHECK()
    at = unknowns.at(rng.standard_normal((_POINTS, unknowns.dimension)))
    alone = replace(seen.only(slice(row, row + 1)), sharing=())
    expected = readings_at(alone, at, ndtri(rng.random(_POINTS)))
    centre, low, high = np.quantile(np.nan_to_num(expected), [0.5, 0.025, 0.975])
    return slip(seen.values[row], (centre, low, high))
