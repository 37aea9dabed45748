"""A quick look at a channel's new observations, which says whether the last check still stands."""

from dataclasses import replace

import numpy as np

from betawatch.analysis.checks.fit import points_at
from betawatch.analysis.checks.outlier import deviations
from betawatch.analysis.checks.predictions import readings_at, score_range
from betawatch.analysis.checks.scores import Scores, within
from betawatch.analysis.checks.stuck import unusual_runs
from betawatch.arrays import Array
from betawatch.series.rows import HIGH, LOW, NO_ROWS, TIME
from betawatch.series.series import ChannelSeries
from betawatch.tolerances import NOTABLE_SPIKE

_MARGIN = 0.8  # of a score, short of an outlier's
_RECENT = 16  # observations, whose mean score is followed
_MOVES = 1.3, 2.0  # of that mean, for independent and for correlated ones


class Screen:
    """It scores them at the one point that was most like the posterior as a whole."""

    def __init__(
        self, scores: Scores, limit: float, series: ChannelSeries, waiting: Array, *, is_off: bool
    ) -> None:
        """If the channel ``is_off`` as a whole, what it usually reads is no news either."""
        self._seen = seen = scores.seen
        central = ((scores.each - scores.mean[:, None]) ** 2).sum(axis=0).argmin(keepdims=True)
        self._at, self._step = points_at(scores.at, central), scores.step
        self._series, self._marks = series, self._marks_of(series)
        self._total = self._followed = seen.total
        # Earlier rows are scored again where a covariate may have come for them.
        has_sources = not seen.model.channels.keys().isdisjoint(seen.given)
        self._back = _RECENT // 2 if seen.sharing else 8 * _RECENT if has_sources else _RECENT
        rows = _last(series, waiting, self._back + 1)
        self._anchor, z = rows[-1, :HIGH].tolist(), self._scores(rows)[1]
        self._level, self._is_off, reach = float(z[-_RECENT:].mean()), is_off, limit - _MARGIN
        self._band = [-reach, reach]
        if is_off:
            reach *= max(deviations(scores)[1], 1)
            self._band = [min(self._level, 0) - reach, max(self._level, 0) + reach]
        self._jump = np.inf
        if seen.channel.correlation_time and len(z) > 1:
            self._jump = max(0.9 * NOTABLE_SPIKE, 4 * float(np.median(np.abs(np.diff(z)))))
        self._known = self._unusual(rows)[0]
        self._values = [np.inf, -np.inf]  # between which a number needs no scoring
        if not (
            seen.given
            or seen.sharing
            or seen.channel.detects
            or seen.channel.correlation_time
            or seen.is_sharp
        ):
            last = seen.only(slice(-1, None))
            self._values = [readings_at(last, self._at, np.asarray(z)).item() for z in self._band]

    def is_uneasy(self, series: ChannelSeries, waiting: Array) -> bool:
        assert series.sample
        total, is_same = series.sample.total + len(waiting), series is self._series
        new = total - self._total
        if is_same and not new:
            return False
        if new < 0 or self._seen.is_sharp or not (is_same or self._marks == self._marks_of(series)):
            return True
        rows = _last(series, waiting, new + 1)
        if len(rows) <= new or rows[0, :HIGH].tolist() != self._anchor:  # one came late, or is gone
            return True
        self._series, self._total, self._anchor = series, total, rows[-1, :HIGH].tolist()
        (least, most), is_due = self._values, total >= self._followed + _RECENT
        if (
            not is_due
            and all(row[LOW] <= most and row[HIGH] >= least for row in rows[1:].tolist())
            and least < most
        ):
            return False
        self._followed = total
        unusual, level = self._unusual(_last(series, waiting, new + self._back))
        moves = _MOVES[bool(self._seen.channel.correlation_time)] * (3 if self._is_off else 1)
        return not unusual <= self._known or abs(level - self._level) > moves

    def _marks_of(self, series: ChannelSeries) -> tuple[object, ...]:
        assert series.sample
        runs = unusual_runs(series.runs, self._seen.since) if series.runs else []
        return (
            series.changed,
            series.sample.start,
            [(x.first, int(4 * np.log(x.length))) for x in runs],
        )

    def _scores(self, rows: Array) -> tuple[Array, Array]:
        """Return the least surprising ones, and fair ones."""
        numbers = np.arange(self._total - len(rows), self._total, dtype=float)
        seen = replace(self._seen, rows=rows, numbers=numbers, is_typical=np.ones(len(rows), bool))
        seen, self._at.cache = replace(seen, sharing=(seen,) if seen.sharing else ()), {}
        with np.errstate(all="ignore"):
            low, high = score_range(seen, self._at, self._step)
            return np.clip(0, low, high)[:, 0], within(low, high, numbers)[:, 0]

    def _unusual(self, rows: Array) -> tuple[set[tuple[float, float]], float]:
        """Return those rows' times and values, and the recent mean score."""
        nearest, fair = self._scores(rows)
        is_unusual = (nearest < self._band[0]) | (nearest > self._band[1])
        is_unusual[1:] |= np.abs(nearest[1:] - nearest[:-1]) > self._jump
        return {(row[TIME], row[LOW]) for row in rows[is_unusual].tolist()}, float(
            fair[-_RECENT:].mean()
        )


def _last(series: ChannelSeries, waiting: Array, count: int) -> Array:
    if len(waiting) >= count:
        return waiting[-count:]
    latest = series.sample.latest if series.sample else NO_ROWS
    return (np.concatenate((latest, waiting)) if len(waiting) else latest)[-count:]
