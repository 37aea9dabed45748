"""Readings that step or drift away from the model.

Each shape is a regression of the scores, with their level and correlation time free. So a drift is
weighed against the correlation that would best pass for it, and against a wider scatter.
"""

from math import lgamma, log
from typing import NamedTuple

import numpy as np

from betawatch.analysis.checks.misfit import Misfit, slip, subject, when
from betawatch.analysis.checks.scores import Scores
from betawatch.analysis.checks.significance import Significance
from betawatch.arrays import Array
from betawatch.sampling.weights import log_sum
from betawatch.tolerances import FALSE_FINDING, NOTABLE_SHIFT

FEWEST_IN_STEP = 5  # observations. Fewer are outliers
_VARIANCES = np.array([2.0, 50.0])[:, None, None]  # of a shape's size, in units of the scatter
_MOST_STEPS = 8
_LEAD = 1.0  # the log odds by which steps must be likelier than a drift
_WANDER = 2.0  # standard deviations: a smaller step may be only correlation
_RESTARTS_WITHIN = 100  # observations, in which memory = "auto" should have found a step


class _Shape(NamedTuple):
    log_odds: float  # of all shapes of its kind together
    start: int  # the row of the series at which the likeliest begins
    size: float


class _Regression:
    """The innovations less the steps that have been taken out, at each correlation time."""

    def __init__(self, scores: Scores) -> None:
        self._scores, self._residuals = scores, scores.innovations
        self._basis = [scores.constant / np.sqrt(scores.precision)[:, None]]
        self._log_scale = scores.log_scale
        self._is_scale_known = scores.is_scale_known and not scores.has_wild_innovations

    def step(self) -> _Shape:
        """Try one at every row, and take the likeliest out."""
        scores, count = self._scores, len(self._scores.series)
        places = slice(FEWEST_IN_STEP - 1, count - FEWEST_IN_STEP + 1)

        def products(values: Array) -> Array:
            terms = scores.constant * values
            later = terms[:, ::-1].cumsum(axis=1)[:, ::-1] - terms
            return np.asarray((values / scores.spread + later)[:, places])

        norms = products(scores.constant) + (scores.rho / scores.spread**2)[:, places]
        norms = norms - sum(products(each) ** 2 for each in self._basis)
        found, logs = self._weigh(products(self._residuals), norms)
        found = found._replace(start=found.start + places.start)
        column = self._unexplained(scores.whitened(1.0 * (np.arange(count) >= found.start)))
        self._basis.append(column / (np.linalg.norm(column, axis=1, keepdims=True) + 1e-100))
        self._residuals = self._unexplained(self._residuals)
        self._log_scale = logs - self._log_likelihood((self._residuals**2).sum(axis=1))
        return found

    def drift(self) -> _Shape:
        """Try straight rises from several rows on, in time and in number, and a bend."""
        scores, count = self._scores, len(self._scores.series)
        times, numbers = scores.places[scores.is_fair], scores.seen.numbers[scores.is_fair]
        starts = [0, 0, 0, *(int(count * x) for x in (0.2, 0.35, 0.5, 0.65, 0.8, 0.9))]
        shapes = np.maximum(times - times[starts, None], 0)
        shapes[1], shapes[2] = numbers, (times - (times[0] + times[-1]) / 2) ** 2
        shapes /= np.ptp(shapes, axis=1, keepdims=True) + 1e-100
        columns = self._unexplained(scores.whitened(shapes[:, None]))
        found, _ = self._weigh((columns * self._residuals).sum(2).T, (columns**2).sum(2).T)
        return found._replace(start=starts[found.start])

    def _unexplained(self, columns: Array) -> Array:
        for each in self._basis:
            columns = columns - (columns * each).sum(axis=-1, keepdims=True) * each
        return columns

    def _weigh(self, products: Array, norms: Array) -> tuple[_Shape, Array]:
        """Take shape (times, shapes). Return the likeliest, and the times' log weights with it."""
        norms, squares = np.maximum(norms, 1e-9), (self._residuals**2).sum(axis=1)
        gains = _VARIANCES * norms
        left = squares[:, None] - products**2 / norms * gains / (1 + gains)
        logs = np.logaddexp(*(self._log_likelihood(left) - np.log1p(gains) / 2)) - log(2)
        level = log_sum(self._log_scale + self._log_likelihood(squares))
        logs += (self._log_scale - level)[:, None]
        time, best = np.unravel_index(logs.argmax(), logs.shape)
        log_odds = float(log_sum(logs.ravel()) - log(logs.shape[1]))
        return _Shape(log_odds, int(best), float((products / norms)[time, best])), logs[:, best]

    def _log_likelihood(self, squares: Array) -> Array:
        """Where the model states the scatter, another is as unlikely as any false finding."""
        half = (len(self._scores.series) - 1) / 2
        free = lgamma(half) - half * np.log(np.maximum(squares, 1e-12) / 2) + log(FALSE_FINDING / 8)
        return np.logaddexp(-squares / 2, free) if self._is_scale_known else free


def trend(scores: Scores, significance: Significance) -> Misfit | None:
    seen, count = scores.seen, len(scores.series)
    if seen.stages or count < 2 * FEWEST_IN_STEP:
        return None
    regression = _Regression(scores)
    drift, step = regression.drift(), regression.step()
    if seen.history:
        earlier = Scores(seen.history, scores.fit, scores.step)
        if found := _steady_drift(earlier, significance):
            return found._replace(seen=seen)
    shape = max(drift, step)
    log_odds = float(np.logaddexp(drift.log_odds, step.log_odds) - log(2))
    since = seen.total - seen.numbers[scores.is_fair][step.start]
    if seen.channel.memory == "auto" and since <= _RESTARTS_WITHIN:  # it allows steps
        shape, log_odds = drift, drift.log_odds - max(step.log_odds, 0)
    if not significance.holds(seen, "trend", log_odds, _size(scores, shape)):
        return None
    large, occasions = ([], 1) if seen.channel.memory == "auto" else _steps(scores, significance)
    if not (large and occasions > 1):
        return _misfit(scores, shape._replace(log_odds=log_odds), is_step=shape is step)
    found = _misfit(scores, max(large, key=lambda each: each.start), is_step=True)
    what = f"{found.what} They have left the model in other ways too."
    return found._replace(what=what, occasions=occasions)


def _steps(scores: Scores, significance: Significance) -> tuple[list[_Shape], int]:
    """Return the large steps, and the occasions: one for each, and one for any other trend.

    A gauge that slips must be news, though an earlier trend has been acknowledged.
    """
    regression, large, has_other = _Regression(scores), [], False
    for _ in range(_MOST_STEPS):
        drift, step = regression.drift(), regression.step()
        best = max(drift, step)
        if best.log_odds < significance.log_odds_needed(scores.seen) or _size(scores, best) < 1:
            break
        if step.log_odds > drift.log_odds + _LEAD and abs(step.size) > _WANDER:
            large.append(step)
        else:
            has_other = True
    return large, len(large) + has_other


def _steady_drift(scores: Scores, significance: Significance) -> Misfit | None:
    """Look over all restarts for a drift, unless some number of steps is likelier."""
    regression = _Regression(scores)
    drift, steps = regression.drift(), 0.0
    for _ in range(_MOST_STEPS):
        if steps > drift.log_odds + 3 * _LEAD or (gain := regression.step().log_odds) < 0:
            break
        steps += gain
    lead = _LEAD * (3 if significance.was_found(scores.seen, "trend") else 1)
    if steps > drift.log_odds + lead:
        return None
    is_clear = significance.holds(scores.seen, "trend", drift.log_odds, _size(scores, drift))
    return _misfit(scores, drift, is_step=False) if is_clear else None


def _size(scores: Scores, shape: _Shape) -> float:
    """Correlated readings are expected to wander a little."""
    return abs(shape.size) / NOTABLE_SHIFT / (2 if scores.seen.channel.correlation_time else 1)


def _misfit(scores: Scores, shape: _Shape, *, is_step: bool) -> Misfit:
    seen, rows = scores.seen, np.flatnonzero(scores.is_fair)
    since, way = when(seen, rows[shape.start]), "up" if shape.size > 0 else "down"
    amount = f"{abs(shape.size) * scores.unit:.3g} ({abs(shape.size):.1f} standard deviations)"
    hint = ""
    amount += " against the model" if seen.given else ""
    if seen.channel.detects:
        more = "finds" if shape.size > 0 else "misses"
        what = (
            f"Since {since}, the {subject(seen)} have had more {more} than the earlier ones allow."
        )
    elif is_step:
        if not seen.given:
            before, after = np.split(seen.values[rows], [shape.start])
            low, centre, high = np.quantile(before, [0.025, 0.5, 0.975])
            if hint := slip(level := float(np.median(after)), (centre, low, high)):
                amount = f"{abs(level - centre):.3g}"  # scores that far out are no measure of it
        what = f"At {since}, the {subject(seen)} stepped {way} by about {amount}.{hint}"
    else:
        what = f"Since {since}, the {subject(seen)} have drifted {way} by about {amount}."
    advice = (
        'If the sensor is at fault, take its readings back with "betawatch retract". Otherwise '
    )
    if seen.sharing:  # which takes neither a memory nor a correlation time
        advice += 'model the cause, widen the "discrepancy", or start the asset afresh.'
    elif is_step and not seen.channel.memory:
        advice += 'set the channel\'s "memory", so that the figures follow.'
    else:
        advice += 'model the cause, with the age t or a covariate, or allow a "discrepancy".'
    may_wander = not (is_step and abs(shape.size) > _WANDER)
    if may_wander and not (seen.channel.correlation_time or seen.sharing):
        advice += ' If it only wanders, set correlation_time = "auto".'
    reach = -shape.size, shape.size
    found = Misfit(seen, "trend", shape.log_odds, what, advice, reach, "If that is real, ")
    return found.as_mistake(scores, shape.size) if hint else found._replace(may_be_false=True)
