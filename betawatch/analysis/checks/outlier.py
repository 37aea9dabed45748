"""A reading that lies far outside its prediction from the others."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from betawatch.analysis.checks.fit import Fit
from betawatch.analysis.checks.misfit import Misfit, shown_reading, slip, subject, when
from betawatch.analysis.checks.observations import Observations
from betawatch.analysis.checks.predictions import FARTHEST, readings_at, score_range
from betawatch.analysis.checks.scores import Scores, correlations
from betawatch.analysis.checks.trend import FEWEST_IN_STEP
from betawatch.arrays import Array, Indices, Mask
from betawatch.sampling.weights import log_sum
from betawatch.tolerances import NOTABLE_SPIKE

FEW = 8  # observations, which do not show their own level and scatter
_MOST_LEVERAGE = 0.8  # that a few hundred points can tell from 1
_APART = 2.5  # times the next largest deviation


def held_out(scores: Scores) -> Array:
    """Return about each row's score if it were left out of the fit: exactly, if all is linear."""
    nearest = scores.nearest
    leverage = 0 if scores.seen.channel.correlation_time else nearest.var(axis=1)
    return np.asarray(nearest.mean(axis=1) / np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE)))


def deviations(scores: Scores) -> tuple[Array, float]:
    """Return how far each row is from the median score, and the scatter about that."""
    if len(scores.series) < 3:
        return np.zeros(len(scores.mean)), 1.0
    centre = np.median(scores.series)
    gaps = np.clip(centre, scores.low.mean(axis=1), scores.high.mean(axis=1)) - centre
    return gaps, 1.483 * float(np.median(np.abs(scores.series - centre))) + 1e-9


def suspects(scores: Scores, limits: Array) -> Mask:
    """Mark the rows that stand out from their channel, wherever they have dragged the fit."""
    seen, z = scores.seen, held_out(scores)
    if seen.is_sharp:  # it holds at every point, so look whether they are pressed against it
        ends = np.array([scores.low, -scores.high])
        return np.asarray((ends.mean(axis=2) > -1.5 * ends.std(axis=2)).any(axis=0))
    gaps, scale = deviations(scores)
    # A wild reading hides by widening a scatter that is learnt, until it is a good part of it.
    is_far = (np.abs(scores.nearest).max(axis=1) > 3) | (np.abs(gaps) > 2 * limits * scale)
    may_hide = (z * z > max(seen.count / 20, 2)) & is_far
    found = (np.abs(gaps) > limits * scale) & (may_hide | (np.abs(z) > limits))
    if len(scores.series) >= FEW and scale < 1.5 and abs(np.median(scores.series)) < 1:
        found |= np.abs(z) > limits
    if found.any() and len(gaps) >= 2 * FEWEST_IN_STEP:
        found[found] = ~_is_step(gaps, np.flatnonzero(found))
    for is_remote in seen.remote().values():  # the fit passes through such a row, right or wrong
        found |= is_remote
    return np.asarray(found)


def _is_step(gaps: Array, rows: Indices) -> Mask:
    """Return whether nearly all from each of these rows to either end are as far out."""
    is_alike, places = gaps / gaps[rows, None] > 0.4, np.arange(len(gaps))
    later = places >= np.minimum(rows, len(gaps) - FEWEST_IN_STEP)[:, None]
    earlier = places <= np.maximum(rows, FEWEST_IN_STEP - 1)[:, None]
    shares = [(is_alike & each).sum(axis=1) / each.sum(axis=1) for each in (later, earlier)]
    return np.asarray(np.maximum(*shares) > 0.8)


def spikes(scores: Scores, limits: Array) -> Mask:
    """Mark correlated readings that are wild for their neighbours, whatever their level."""
    count = len(scores.series)
    if not scores.times.any() or scores.has_wild_innovations or count < 3 * FEW:
        return np.zeros(len(scores.mean), bool)
    rho = correlations(scores.places, scores.times)[scores.likeliest]
    z, after = scores.nearest.mean(axis=1) - np.median(scores.series), np.roll(rho, -1)
    jumps = np.array([z - rho * np.roll(z, 1), z - after * np.roll(z, -1)])
    scale = np.sqrt(np.sort(scores.innovations[scores.likeliest] ** 2)[:-2].mean())
    scale = max(scale, 1) if len(scores.times) == 1 else scale
    t = jumps / np.sqrt(1 - np.array([rho, after]) ** 2) / scale
    sizes = np.sqrt(count / 2 * np.log1p(t * t / (count / 2)))  # as rare as Student's t
    leaves, returns = (sizes > limits) & (np.abs(jumps) > NOTABLE_SPIKE) & ~scores.seen.is_bound
    found = leaves & (rho > 0.3) & ~np.roll(leaves & returns, 1)
    last = 1 - FEWEST_IN_STEP  # these may yet return, or become a step
    found[:last] &= (returns & (jumps[0] * jumps[1] > 0))[:last]
    return np.asarray(found)


def predicted(seen: Observations, fit: Fit, step: float) -> Array:
    """Return the size of the rows' scores under the prediction of a fit that has not seen them."""
    low, high = score_range(seen, fit.batch, step)
    tails = (log_sum(np.log(fit.weights) + log_ndtr(z)) for z in (-low, high))
    sizes = -ndtri_exp(np.minimum(np.minimum(*tails), np.log(0.5)))
    if seen.channel.detects:
        return np.asarray(sizes)
    # The points do not reach far, so it must also be far for how much their predictions differ.
    centres = np.nan_to_num(readings_at(seen, fit.batch, np.zeros(())))
    mean = centres @ fit.weights
    spread = np.sqrt((centres - mean[:, None]) ** 2 @ fit.weights)
    is_ruled_out = bool(seen.variable) & ((low == FARTHEST) | (high == -FARTHEST)).all(axis=1)
    return np.where(is_ruled_out, sizes, np.fmin(sizes, np.abs(seen.values - mean) / spread))


def apart(scores: Scores, limits: Array) -> Mask:
    """Mark the rows that no wider scatter or longer tail would join to the rest."""
    gaps, scale = deviations(scores)
    sizes = np.sort(np.abs(gaps))[::-1][: len(gaps) // 2 + 1]
    breaks = np.flatnonzero(sizes[:-1] > _APART * sizes[1:])
    least = sizes[breaks[-1]] if len(breaks) else np.inf
    return np.asarray((np.abs(gaps) >= least) & (np.abs(gaps) > limits * scale))


def outlier(scores: Scores, strays: Mask, *, is_dragged: bool) -> Misfit | None:
    """Tell of the latest. If the fit ``is_dragged`` by them, their pull is taken out roughly."""
    seen, rows = scores.seen, np.flatnonzero(strays)
    if not len(rows):
        return None
    row, count = int(rows[-1]), len(rows) + seen.impossible
    value, expected = seen.values[row], scores.expected(row)
    expected = _undragged(scores, strays, expected) if is_dragged else expected
    side, hint = (1 if value > expected[0] else -1), ""
    blamed = next((name for name, is_remote in seen.remote().items() if is_remote[row]), None)
    if seen.channel.detects:
        chance = expected[0] if value else 1 - expected[0]
        result = "A find" if value else "A miss"
        what = f'{result} on "{seen.name}" at {when(seen, row)} had a chance of only {chance:.1g}.'
    else:
        hint, shown = "" if blamed else slip(value, expected), shown_reading(seen, row)
        what = (
            f"One of the {subject(seen)} is {shown}, at {when(seen, row)}, where "
            "about {:.4g} was expected ({:.4g} to {:.4g}).".format(*expected)
            + hint
        )
    if count > 1:
        others = ", ".join(shown_reading(seen, each) for each in rows[-2:-5:-1])
        what += f" There {'is' if count == 2 else 'are'} {count - 1} more like it"
        what += f", such as {others}." if others and not blamed else "."
    advice = 'Take a mistake back with "betawatch retract", and keep out the like with "valid".'
    numbers = tuple(map(int, seen.numbers[rows]))
    found = Misfit(seen, "outlier", np.inf, what, advice, strays=numbers, occasions=count)
    if blamed:
        given = seen.given[blamed]
        what += (
            f' But "{blamed}" was then {given[row]:.6g}, and is usually about '
            f"{np.median(given):.4g}: is that the faulty reading?"
        )
        advice += f" If it is real, the model does not hold at such a value of {blamed}."
        return found._replace(what=what, advice=advice)
    if seen.variable and not hint:
        advice += (
            f' For a real one, try a longer tail for {seen.variable}: see "betawatch compare".'
        )
        reach = float(side < 0), float(side > 0)
        return found._replace(advice=advice, reach=reach, condition="If it is real, ")
    if not hint and seen.count == 2 * len(rows):
        what += " As many readings say the one as the other, so either may be the mistake."
        return found._replace(what=what, reach=(1, 1), condition="If the worse is right, ")
    advice += " If it is real, the structure is not as the model or its priors say."
    return found._replace(advice=advice).as_mistake(scores, side)


def impossible(seen: Observations) -> Misfit:
    """Take the rows that the distribution rules out; the sample may have none of them."""
    what = f"{seen.impossible:,} of the {subject(seen)} cannot be values of {seen.variable}"
    what += f", such as {shown_reading(seen, -1)} at {when(seen, -1)}" if len(seen.rows) else ""
    advice = 'Keep mistakes out with "valid". If they are real, change its distribution.'
    return Misfit(
        seen, "outlier", np.inf, f"{what}, and are left out.", advice, occasions=seen.impossible
    )


def _undragged(
    scores: Scores, strays: Mask, expected: tuple[float, float, float]
) -> tuple[float, float, float]:
    seen, row = scores.seen, np.flatnonzero(strays)[-1]
    if seen.channel.detects or seen.is_sharp:
        return expected
    if (others := scores.is_fair & ~strays).any():
        shift = float(np.median(scores.mean[others])) * scores.unit
    else:
        leverage = min(scores.leverage[row], _MOST_LEVERAGE)
        shift = (expected[0] - seen.values[row]) * leverage / (1 - leverage)
    return expected[0] + shift, expected[1] + shift, expected[2] + shift
