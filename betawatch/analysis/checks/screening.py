"""A quick look at a channel's new observations, which says whether the last check still stands."""

from dataclasses import replace
from math import log

import numpy as np

from betawatch.analysis.checks.fit import points_at
from betawatch.analysis.checks.outlier import deviations
from betawatch.analysis.checks.predictions import readings_at, score_range
from betawatch.analysis.checks.scores import Scores, within
from betawatch.analysis.checks.stuck import unusual_runs
from betawatch.arrays import Array
from betawatch.series.rows import HIGH, LOW, TIME
from betawatch.series.series import ChannelSeries
from betawatch.tolerances import NOTABLE_SPIKE

_MARGIN = 0.8  # of a score, short of an outlier's
_RECENT = 16  # observations, whose mean is followed
_MOVE, _WIDER_MOVE = 1.3, 2.5  # of that mean, in standard deviations: if independent, and if not


class Screen:
    """It scores them at the one point that was most like the posterior as a whole."""

    def __init__(
        self, scores: Scores, limit: float, series: ChannelSeries, waiting: Array, *, is_off: bool
    ) -> None:
        """If the channel ``is_off`` as a whole, what it usually reads is no news either."""
        self._seen = seen = scores.seen
        central = ((scores.each - scores.mean[:, None]) ** 2).sum(axis=0).argmin(keepdims=True)
        self._at, self._step = points_at(scores.at, central), scores.step
        self._series, self._marks, self._total = series, self._marks_of(series), seen.total
        # Earlier rows are scored again where a covariate may have come for them.
        has_sources = not seen.model.channels.keys().isdisjoint(seen.given)
        self._back = _RECENT // 2 if seen.sharing else 8 * _RECENT if has_sources else _RECENT
        rows = _last(series, waiting, self._back + 1)
        self._anchor, z = rows[-1, :HIGH].tolist(), self._scores(rows)[1]
        self._level, scale = float(z[-_RECENT:].mean()), max(deviations(scores)[1] * is_off, 1)
        centres, reach = (0, self._level * is_off), (limit - _MARGIN) * scale
        self._band = min(centres) - reach, max(centres) + reach
        self._move, self._jump = scale * _MOVE, np.inf
        if seen.channel.correlation_time and len(z) > 1:
            self._move = scale * _WIDER_MOVE
            self._jump = max(0.9 * NOTABLE_SPIKE, 4 * float(np.median(np.abs(np.diff(z)))))
        self._known = self._unusual(rows)[0]
        # Where every reading has the same prediction, most numbers need no scoring.
        self._usual = self._usual_mean = np.inf, -np.inf
        if not (seen.given or seen.sharing or seen.channel.detects or self._jump < np.inf):
            self._usual = self._reading(self._band[0]), self._reading(self._band[1])
            low, self._mean, high = (
                self._reading(self._level + x * self._move) for x in (-1, 0, 1)
            )
            self._usual_mean = low, high

    def is_uneasy(self, series: ChannelSeries, waiting: Array) -> bool:
        assert series.sample
        total, is_same = series.sample.total + len(waiting), series is self._series
        if is_same and total == self._total:
            return False
        if self._seen.is_sharp or not (is_same or self._marks == self._marks_of(series)):
            return True
        if (new := total - self._total) < 0:
            return True
        anchor, *rows = _last(series, waiting, new + 1).tolist()
        if len(rows) < new or anchor[:HIGH] != self._anchor:  # one came late, or has changed
            return True
        self._series, self._total, self._anchor = series, total, (anchor, *rows)[-1][:HIGH]
        if rows and all(map(self._is_usual, rows)):
            return False
        unusual, level = self._unusual(_last(series, waiting, new + self._back))
        return not unusual <= self._known or abs(level - self._level) > self._move

    def _is_usual(self, row: list[float]) -> bool:
        if not self._usual[0] <= row[LOW] == row[HIGH] <= self._usual[1]:
            return False
        self._mean += 2 / _RECENT * (row[LOW] - self._mean)
        return bool(self._usual_mean[0] <= self._mean <= self._usual_mean[1])

    def _reading(self, score: float) -> float:
        last = self._seen.only(slice(-1, None))
        return float(readings_at(last, self._at, np.asarray(score))[0, 0])

    def _marks_of(self, series: ChannelSeries) -> tuple[object, ...]:
        """Return what calls for the tests if it changes. A long run does so as it grows."""
        assert series.sample
        runs = unusual_runs(series.runs, self._seen.since) if series.runs else []
        lengths = [(run.first, int(4 * log(run.length))) for run in runs]
        return series.changed, series.sample.start, lengths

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
        found = {(row[TIME], row[LOW]) for row in rows[is_unusual].tolist()}
        return found, float(fair[-_RECENT:].mean())


def _last(series: ChannelSeries, waiting: Array, count: int) -> Array:
    if len(waiting) >= count or not series.sample:
        return waiting[-count:]
    latest = series.sample.latest[len(waiting) - count :]
    return np.concatenate((latest, waiting)) if len(waiting) else latest
