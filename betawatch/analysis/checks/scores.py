"""Observations as normal scores, and those less what each owes to the one before it.

A bound, a state or a rounded number has a range of scores, in which one is picked by a hash of its
number (Dunn and Smyth's randomised quantile residuals). Correlated scores follow a first-order
process, and so does any selection from them, over its longer gaps.
"""

from datetime import timedelta
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from betawatch.analysis.checks.fit import Fit
from betawatch.analysis.checks.observations import Observations
from betawatch.analysis.checks.predictions import readings_at, score_range
from betawatch.arrays import Array, Mask
from betawatch.series.rows import TIME, run_starts

_SCORES, _FEWEST_POINTS, _MOST_POINTS = 8192, 16, 256  # few rows have leverage, and get more points
_TIMES = 60  # the correlation times that are tried, for "auto"
_PLAUSIBLE = 4.0  # log-likelihood below the best


class Scores:
    """Arrays have shape (rows, points) or (rows,). Those of the series are (times, its rows)."""

    def __init__(self, seen: Observations, fit: Fit, step: float | None = None) -> None:
        self.seen, self.fit, channel = seen, fit, seen.channel
        budget = _SCORES // 4 if channel.noise and seen.variable else _SCORES
        self.at = fit.thinned(min(max(budget // len(seen.rows), _FEWEST_POINTS), _MOST_POINTS))
        self.step = self._resolution() if step is None else step
        self.low, self.high = score_range(seen, self.at, self.step)
        self.each = within(self.low, self.high, seen.numbers)
        self.mean = self.each.mean(axis=1)
        # The rows that are a fair sample. A block's bound is not, as it is read off its own start.
        self.is_fair: Mask = seen.is_typical & ~(
            seen.is_bound & bool(channel.block or seen.is_sharp)
        )
        self.series = self.mean[self.is_fair]

    def only(self, rows: Mask) -> "Scores | None":
        if rows.all():
            return self
        return Scores(self.seen.only(rows), self.fit) if rows.any() else None

    @cached_property
    def nearest(self) -> Array:
        """The score in each range that is least surprising."""
        return np.asarray(np.clip(0, self.low, self.high))

    @cached_property
    def leverage(self) -> Array:
        return np.asarray(self.each.var(axis=1))

    @cached_property
    def _units(self) -> Array:
        last = self.seen.only(slice(-1, None))
        low, high = (readings_at(last, self.at, np.asarray(z)) for z in (-1.0, 1.0))
        return np.asarray(np.nan_to_num(high - low) / 2)

    @property
    def unit(self) -> float:
        """The model's standard deviation of the latest reading, in the channel's units."""
        return float(self._units.mean())

    @property
    def is_scale_known(self) -> bool:
        """Whether it is given, or follows from the level, rather than learnt from the scatter."""
        last = self.seen.only(slice(-1, None))
        shares = self._units / (np.abs(readings_at(last, self.at, np.zeros(()))) + 1e-100)
        return any(np.ptp(each) <= 1e-6 * each.mean() for each in (self._units, shares))

    def expected(self, row: int) -> tuple[float, float, float]:
        """Return the median of a row's prediction, and the ends of its 95% range."""
        at = self.fit.thinned(_MOST_POINTS)
        scores = ndtri(_uniform(np.arange(at.count, dtype=float)))
        values = np.sort(
            np.nan_to_num(readings_at(self.seen.only(slice(row, row + 1)), at, scores))
        )
        centre = np.median(readings_at(self.seen.only(slice(row, row + 1)), at, np.zeros(())))
        return float(centre), float(values[0, at.count // 40]), float(values[0, -at.count // 40])

    @cached_property
    def places(self) -> Array:
        """The rows' times, in which those that share a time are set apart by their order."""
        times, numbers = self.seen.rows[:, TIME], self.seen.numbers
        gaps, steps = np.diff(times), np.maximum(np.diff(numbers), 1)
        usual = np.median((gaps / steps)[gaps > 0]) / 8 if gaps.any() else 1.0
        return np.append(0, np.where(gaps > 0, gaps, usual * steps).cumsum())

    @cached_property
    def times(self) -> Array:
        """The correlation times that the model allows; 0 stands for none."""
        given = self.seen.channel.correlation_time
        if isinstance(given, timedelta):
            return np.array([given.total_seconds()])
        if not given or len(self.places) < 2:
            return np.zeros(1)
        shortest = np.quantile(np.diff(self.places), 0.1) / 3
        return np.append(0, np.geomspace(shortest, 20 * self.places[-1], _TIMES))

    @cached_property
    def rho(self) -> Array:
        return correlations(self.places[self.is_fair], self.times)

    @cached_property
    def spread(self) -> Array:
        """The standard deviation of what a score does not owe to the one before it."""
        return np.sqrt(1 - self.rho**2)

    def whitened(self, values: Array) -> Array:
        """Map (..., 1, rows of the series) to (..., times, rows of the series)."""
        return np.asarray((values - self.rho * np.roll(values, 1, axis=-1)) / self.spread)

    @cached_property
    def constant(self) -> Array:
        """What a shift of all scores by one does to their innovations."""
        return (1 - self.rho) / self.spread

    @cached_property
    def precision(self) -> Array:
        """How many independent observations the series is worth, at each time."""
        return np.asarray((self.constant**2).sum(axis=1))

    @cached_property
    def innovations(self) -> Array:
        """They are taken about the series' own level."""
        found = self.whitened(self.series)
        levels = (found * self.constant).sum(axis=1) / self.precision
        found = found - levels[:, None] * self.constant
        if self.has_wild_innovations:
            most = 4.5 * np.median(np.abs(found), axis=1, keepdims=True)
            found = found.clip(-most, most)
        return np.asarray(found)

    @property
    def has_wild_innovations(self) -> bool:
        """Student's t is that of the innovations, which normal scores do not tame."""
        channel = self.seen.channel
        return bool(channel.correlation_time and channel.noise and channel.noise.freedom)

    @cached_property
    def squares(self) -> Array:
        return np.asarray((self.innovations**2).sum(axis=1) + 1e-200)

    @cached_property
    def log_scale(self) -> Array:
        """The part of each time's log-likelihood that does not depend on the scores."""
        return np.asarray(-np.log(self.spread).sum(axis=1) - np.log(self.precision) / 2)

    @cached_property
    def log_likelihood(self) -> Array:
        """That of each time, with the level and the scale of the scores integrated out."""
        return self.log_scale - (len(self.series) - 1) / 2 * np.log(self.squares)

    @property
    def likeliest(self) -> int:
        return int(self.log_likelihood.argmax())

    @property
    def longest(self) -> int:
        """The longest time that is plausible, at which the series says least."""
        return int(
            np.flatnonzero(self.log_likelihood >= self.log_likelihood.max() - _PLAUSIBLE)[-1]
        )

    @property
    def share(self) -> float:
        """How much of an independent observation each counts as, at the least."""
        is_correlated = self.times.any() and len(self.series)
        return float(self.precision[self.longest]) / len(self.series) if is_correlated else 1.0

    def _resolution(self) -> float:
        """Return the step that numbers seem to be rounded to, unless no sensor is so coarse."""
        seen = self.seen
        values = seen.values[~seen.is_bound]
        if seen.stages or not (len(values) and seen.channel.takes_numbers):
            return 0.0
        distinct = np.unique(values)
        if 2 <= len(distinct) <= len(values) / 2:
            gaps = np.diff(distinct) / (gap := float(np.diff(distinct).min()))
            # Values come back, or a slow signal passes through evenly spaced ones.
            is_even = len(gaps) > 1 and np.abs(gaps - gaps.round()).max() < 1e-3
            if (is_even or len(distinct) <= len(run_starts(values)) / 2) and gap <= 4 * self.unit:
                return gap
        scaled = distinct * 10.0 ** np.arange(9)[:, None]
        steps = 10.0 ** -np.flatnonzero((np.abs(scaled - scaled.round()) < 1e-5).all(axis=1))
        return float(steps[steps <= 12 * self.unit].max(initial=0))


def correlations(places: Array, times: Array) -> Array:
    """Return that of each score with the one before it, shape (times, rows)."""
    gaps = np.diff(places, prepend=-np.inf)
    return np.minimum(np.exp(-gaps / times[:, None]), 1 - 1e-9)


def within(low: Array, high: Array, numbers: Array) -> Array:
    """Pick a score in each range, as a standard normal one would fall there."""
    if not (is_range := (low < high).any(axis=1)).any():
        return low
    scores, share = low.copy(), _uniform(numbers[is_range])[:, None]
    low, high = low[is_range], high[is_range]
    side = np.where(low > -high, -1, 1)  # from the nearer tail, which keeps its digits
    logs = np.log1p(-share) + log_ndtr(side * low), np.log(share) + log_ndtr(side * high)
    scores[is_range] = (side * ndtri_exp(np.logaddexp(*logs))).clip(low, high)
    return scores


def _uniform(numbers: Array) -> Array:
    """Return numbers between 0 and 1 that look independent (the SplitMix64 hash)."""
    x = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(((x >> np.uint64(24)) + 0.5) / 2**40)
