"""Tests each observation against the prediction from the earlier ones (Page's CUSUM).

A residual is ranked among the earlier residuals, so no distribution is assumed, and what it owes
to its predecessor is taken out. Three sums gather the log odds that the level has risen by a
standard deviation, that it has fallen by one, and that the scatter has doubled.

The reference is renewed at fixed counts of observations, so that batching makes no difference.
"""

from copy import copy

import numpy as np
from scipy.special import ndtri

from betawatch.arrays import Array
from betawatch.likelihood.summaries import Condensed
from betawatch.series.correlation import Correlation, Fit, worth
from betawatch.series.rows import GIVEN, LOW, TIME, joined
from betawatch.series.trend import Shapes, Trend

_LIMITS = np.array([[11.5], [11.5], [16.0]])  # log odds at which each sum gives the alarm
_FIRST = 8  # observations that only serve as the reference
_CLIP = 3.5  # no single reading can give the alarm
_LARGEST_STEPS = np.array([[_CLIP - 0.5], [_CLIP - 0.5], [3 / 8 * _CLIP**2 - np.log(2)]])


class ChangeDetector:
    def __init__(self, *, tests: bool) -> None:
        self._tests = tests
        self._trend, self._reference, self._correlation = (
            Trend(),
            Condensed(bins=128),
            Correlation(),
        )
        self._ranks: tuple[Array, Array] | None = None
        self._fresh: Array | None = None  # observations that are not in the reference yet
        self._last: Array | None = None
        self._sums, self._starts = np.zeros((3, 1)), np.full(3, np.nan)
        self._lengths = np.zeros(3, dtype=int)
        self._known = self._alarmed = 0
        self._origin = np.nan  # subtracted from residuals, to keep their digits
        self.fit = Fit(0.0, 0.0)
        self.neighbours = 0.0  # the mean correlation of an observation with the one before
        self.changed: float | None = None  # the time of the first observation that did not fit

    @property
    def is_correlated(self) -> bool:
        """Whether ``neighbours`` is too large to ignore, or to be chance."""
        pairs = self._correlation.pairs
        return pairs >= 20 and self.neighbours > max(0.2, 3.7 / pairs**0.5)

    @property
    def slack(self) -> int:
        """How many more observations cannot give the alarm, whatever they are."""
        if self.changed is not None:
            return 0
        return int(((_LIMITS - self._sums) / _LARGEST_STEPS).min())

    @property
    def since_change(self) -> int:
        """How many observations it took to give the alarm."""
        return int(self._lengths[self._alarmed])

    def push(self, rows: Array, shapes: Shapes) -> int:
        """Take exact observations up to the first that gives or ends an alarm; return how many."""
        if self.changed is None:
            due = max(_FIRST, self._known // 16) - (0 if self._fresh is None else len(self._fresh))
            rows = rows[:due]
        was_changed = self.changed is not None
        if self._ranks and self._tests:
            rows = rows[: self._test(rows, shapes)]
        if self.changed is not None:  # the reference stays that of the time before
            self._fresh = None
        elif not was_changed:
            self._fresh = joined(self._fresh, rows)
            if len(rows) == due:
                self._renew(self._fresh, shapes)
        self._last = rows[-1:]
        return len(rows)

    def _renew(self, rows: Array, shapes: Shapes) -> None:
        regressors, values = shapes(rows[:, GIVEN:]), rows[:, LOW]
        self._trend, self._reference = copy(self._trend), copy(self._reference)
        self._correlation = copy(self._correlation)
        if regressors.shape[1] == 1:
            residuals, usable = values, np.ones(len(rows), dtype=bool)
        elif self._known:
            residuals, leverage = self._trend.residuals(regressors, values)
            usable = leverage < 0.5
        else:
            residuals, usable = values, np.zeros(len(rows), dtype=bool)
        tamed = residuals
        if self._ranks:  # one wild reading must not set the trend or hide the correlation
            low, high = np.interp([-1.3, 1.3], self._ranks[1], self._ranks[0])
            reach = 5 * (high - low) if high > low and self._known > 30 else np.inf
            tamed = np.where(usable, np.clip(residuals, low - reach, high + reach), residuals)
        self._trend.add(regressors, values - residuals + tamed)
        pairs = usable[1:] & usable[:-1]
        if usable.any():
            self._reference.add(residuals[usable, None], np.ones(usable.sum()))
            self._ranks = _ranks(self._reference)
            origin = self._origin = residuals[usable][0] if np.isnan(self._origin) else self._origin
            self._correlation.add(
                np.diff(rows[:, TIME])[pairs], tamed[:-1][pairs] - origin, tamed[1:][pairs] - origin
            )
            self.fit = self._correlation.fit()
            self.neighbours = self._correlation.mean(self.fit)
        self._known, self._fresh = self._known + len(rows), None

    def _test(self, rows: Array, shapes: Shapes) -> int:
        assert self._ranks is not None
        both = joined(self._last, rows)
        regressors, residuals = shapes(both[:, GIVEN:]), both[:, LOW]
        leverage: Array | float = 1 / self._known
        if regressors.shape[1] > 1:
            residuals, leverage = self._trend.residuals(regressors, residuals)
            leverage = leverage[1:]
        scores = np.interp(residuals, *self._ranks)
        rho = np.minimum(self.fit.rho(np.diff(both[:, TIME])), 0.9999)
        news = np.clip((scores[1:] - rho * scores[:-1]) / np.sqrt(1 - rho**2), -_CLIP, _CLIP)
        # The reference has errors of its own, which would otherwise add up like a change.
        news /= np.sqrt(1 + 30 * leverage / worth(rho))
        shift = np.sqrt(worth(rho))
        wider = 3 / 8 * (1 - rho) * news**2 - np.log(2) * (1 - rho)
        steps = np.array([shift * (news - shift / 2), -shift * (news + shift / 2), wider])
        if self.changed is not None:
            return self._recover(steps)
        totals = self._sums + steps.cumsum(axis=1)
        sums = totals - np.minimum.accumulate(np.minimum(totals, 0), axis=1)
        alarms = (sums > _LIMITS).any(axis=0)
        count = int(alarms.argmax()) + 1 if alarms.any() else len(rows)
        # Each sum's change would have begun with the first observation after it was last at zero.
        begins = np.hstack([self._sums, sums[:, : count - 1]]) <= 0
        latest = count - 1 - begins[:, ::-1].argmax(axis=1)
        self._starts = np.where(begins.any(axis=1), rows[latest, TIME], self._starts)
        self._lengths = np.where(begins.any(axis=1), count - latest, self._lengths + count)
        self._sums = sums[:, count - 1 : count]
        if alarms.any():
            self._alarmed = int((self._sums / _LIMITS).argmax())
            self.changed, self._sums = float(self._starts[self._alarmed]), np.zeros((3, 1))
        return count

    def _recover(self, steps: Array) -> int:
        """Gather the odds that the change is over, as those of the change were gathered."""
        totals = self._sums[0] - steps[self._alarmed].cumsum()
        sums = totals - np.minimum.accumulate(np.minimum(totals, 0))
        if not (over := sums > _LIMITS[0]).any():
            self._sums = np.full((3, 1), sums[-1])
            return len(sums)
        self.changed, self._sums = None, np.zeros((3, 1))
        return int(over.argmax()) + 1


def _ranks(reference: Condensed) -> tuple[Array, Array]:
    """Return values and their normal scores, which go on rising beyond the extremes."""
    values, index = np.unique(reference.rows[reference.weights > 0, 0], return_inverse=True)
    weights = np.bincount(index, reference.weights[reference.weights > 0])
    scores = ndtri((weights.cumsum() - weights / 2 + 0.5) / (weights.sum() + 1))
    reach = 2 * max(values[-1] - values[0], abs(values[0]) * 1e-3, 1e-300)
    return np.array([values[0] - reach, *values, values[-1] + reach]), np.array(
        [-12.0, *scores, 12.0]
    )
