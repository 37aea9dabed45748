"""Tests each observation against the prediction from the earlier ones (Page's CUSUM).

A residual is ranked among the earlier residuals, so no distribution is assumed, and what it owes
to its predecessor is taken out. Three sums gather the log odds that the level has risen by a
standard deviation, that it has fallen by one, and that the scatter has doubled.

The reference is renewed at fixed counts of observations, so that batching makes no difference.
"""

from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from betawatch.arrays import Array
from betawatch.likelihood.condensed import Condensed
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import appended
from betawatch.sampling.weights import midpoints
from betawatch.series.correlation import PairSums, independent_share
from betawatch.series.rows import GIVEN, LOW, NO_ROWS, TIME
from betawatch.series.trend import LeastSquares, Regressors

_LIMITS = np.array([[11.5], [11.5], [16.0]])  # log odds at which each sum gives the alarm
_CLIP = 3.5  # on an innovation, so that no single reading can give the alarm
# The reference is renewed when it can grow by a sixteenth, but within these counts.
_FEWEST_FRESH, _MOST_FRESH = 8, 1024


def _steps(innovations: Array, rho: Array) -> Array:
    """Return what each observation adds to the three sums, shape (3, observations)."""
    shift = np.sqrt(independent_share(rho))
    rise, cost = shift * innovations, shift * shift / 2
    wider = (1 - rho) * (3 / 8 * innovations * innovations - np.log(2))
    return np.array([rise - cost, -rise - cost, wider])


_LARGEST_STEPS = _steps(np.array([-_CLIP, _CLIP]), np.zeros(2)).max(axis=1, keepdims=True)


class ChangeDetector(Stored):
    stored = (
        *("_trend", "_reference", "pairs", "_known", "_fresh", "_last"),
        *("_sums", "_starts", "_lengths", "_alarmed", "changed"),
    )

    def __init__(self, regressors: Regressors | None, *, tests: bool) -> None:
        """Without ``tests``, it only estimates the correlation."""
        self._regressors, self._tests = regressors, tests
        self._trend, self.pairs = LeastSquares(), PairSums()
        self._reference = Condensed(bins=128, audited=False)
        self._ranks: tuple[Array, Array] | None = None
        self._known = 0  # observations in the reference
        self._fresh = self._last = NO_ROWS  # those not in the reference yet, and the latest
        self._sums: Array = np.zeros((3, 1))
        # For each sum, the time and the number of the observations since it was last at zero.
        self._starts, self._lengths = np.full(3, np.nan), np.zeros(3)
        self._alarmed = 0  # the sum that gave the alarm
        self._headroom: tuple[float, float, float] | None = None  # see can_wait
        self.changed: float | None = None  # the time of the first observation that did not fit

    def load(self, contents: Any) -> Self:
        detector = super().load(contents)
        detector._ranks = _ranks(detector._reference)
        return detector

    @property
    def since_change(self) -> int:
        """How many observations it took to give the alarm."""
        return int(self._lengths[self._alarmed])

    @property
    def shift(self) -> float:
        """The change of level, in the reference's standard deviations; 0 for one of scatter."""
        if self.changed is None or self._ranks is None:
            return 0.0
        residual = self._last[:, LOW]
        if self._regressors:
            residual, _ = self._trend.residuals(self._regressors(self._last[:, GIVEN:]), residual)
        size = max(1.0, abs(float(np.interp(residual[0], *self._ranks))))
        return (size, -size, 0.0)[self._alarmed]

    def can_wait(self, rows: Array) -> bool:
        """Whether these observations can neither start or end an alarm, nor renew the reference."""
        if self.changed is not None or len(rows) >= self._until_renewal:
            return False
        if not (self._ranks and self._tests):
            return True
        if self._regressors:
            return bool((self._sums + len(rows) * _LARGEST_STEPS < _LIMITS).all())
        # A step is monotonic or convex in ρ, and so largest at 0 or 1. Over both steps in which a
        # normal score x has a part, it adds at most x²/2 + 1/8 to a level's sum, and 3x²/4 to the
        # scatter's.
        if self._headroom is None:
            rise, fall, wider = (_LIMITS - self._sums)[:, 0].tolist()
            before = float(np.interp(self._last[0, LOW], *self._ranks))
            self._headroom = min(rise, fall), wider, before * before
        (level, scatter, squares), scores = self._headroom, np.interp(rows[:, LOW], *self._ranks)
        squares += float(scores.dot(scores))
        return squares / 2 + (len(rows) + 1) / 8 < level and 3 / 4 * squares < scatter

    def push(self, rows: Array) -> int:
        """Take exact observations up to the first that starts or ends an alarm; return how many."""
        taken, was_calm, self._headroom = 0, self.changed is None, None
        while taken < len(rows) and (self.changed is None) == was_calm:
            part = rows[taken : taken + (self._until_renewal if was_calm else _MOST_FRESH)]
            if self._ranks and self._tests:
                part = part[: self._test(part)]
            if self.changed is not None:  # the reference stays that of the time before
                self._fresh = NO_ROWS
            elif was_calm:
                self._fresh = appended(self._fresh, part.copy())
                if not self._until_renewal:
                    self._renew(self._fresh)
            self._last, taken = part[-1:].copy(), taken + len(part)
        return taken

    @property
    def _until_renewal(self) -> int:
        return min(max(_FEWEST_FRESH, self._known // 16), _MOST_FRESH) - len(self._fresh)

    def _renew(self, rows: Array) -> None:
        residuals = values = rows[:, LOW]
        usable = np.full(len(rows), not self._regressors)
        if self._regressors:
            regressors = self._regressors(rows[:, GIVEN:])
            if self._known:
                residuals, leverage = self._trend.residuals(regressors, values)
                usable = leverage < 0.5
        clipped = residuals
        if self._ranks:  # one wild reading must not set the trend or hide the correlation
            low, high = np.interp([-1.3, 1.3], self._ranks[1], self._ranks[0])
            reach = 5 * (high - low) if high > low and self._known > 30 else np.inf
            clipped = np.where(usable, np.clip(residuals, low - reach, high + reach), residuals)
        if self._regressors:
            self._trend = self._trend.add(regressors, values - residuals + clipped)
        if usable.any():
            self._reference = self._reference.add(residuals[usable, None], np.ones(usable.sum()))
            self._ranks = _ranks(self._reference)
            self.pairs = self.pairs.add(rows[:, TIME], clipped, usable)
        self._known, self._fresh = self._known + len(rows), NO_ROWS

    def _test(self, rows: Array) -> int:
        assert self._ranks is not None
        both = np.concatenate((self._last, rows))
        residuals, times = both[:, LOW], both[:, TIME]
        leverage: Array | float = 1 / self._known
        if self._regressors:
            regressors = self._regressors(both[:, GIVEN:])
            residuals, leverage = self._trend.residuals(regressors, residuals)
            leverage = leverage[1:]
        scores = np.interp(residuals, *self._ranks)
        rho = np.minimum(self.pairs.correlation.rho(times[1:] - times[:-1]), 0.9999)
        innovations = ((scores[1:] - rho * scores[:-1]) / np.sqrt(1 - rho**2)).clip(-_CLIP, _CLIP)
        # The reference has errors of its own, which would otherwise add up like a change.
        steps = _steps(innovations / np.sqrt(1 + 30 * leverage / independent_share(rho)), rho)
        if self.changed is not None:
            return self._recover(steps)
        sums = _cusum(self._sums, steps)
        alarms = np.nonzero((sums > _LIMITS).any(axis=0))[0]
        count = int(alarms[0]) + 1 if len(alarms) else len(rows)
        # Each sum's change would have begun with the first observation after it was last at zero.
        begins = np.concatenate((self._sums, sums[:, : count - 1]), axis=1) <= 0
        latest, has_begun = count - 1 - begins[:, ::-1].argmax(axis=1), begins.any(axis=1)
        self._starts = np.where(has_begun, rows[latest, TIME], self._starts)
        self._lengths = np.where(has_begun, count - latest, self._lengths + count)
        self._sums = sums[:, count - 1 : count].copy()
        if len(alarms):
            self._alarmed = int((self._sums / _LIMITS).argmax())
            self.changed, self._sums = float(self._starts[self._alarmed]), np.zeros((3, 1))
        return count

    def _recover(self, steps: Array) -> int:
        """Gather the odds that the change is over, as those of the change were gathered."""
        sums = _cusum(self._sums[0], -steps[self._alarmed])
        if not (over := sums > _LIMITS[0]).any():
            self._sums = np.full((3, 1), sums[-1])
            return len(sums)
        self.changed, self._sums = None, np.zeros((3, 1))
        return int(over.argmax()) + 1


def _cusum(start: Array, steps: Array) -> Array:
    """Return the running sums along the last axis, each put back to zero when it falls below."""
    totals = start + steps.cumsum(axis=-1)
    return np.asarray(totals - np.minimum.accumulate(np.minimum(totals, 0), axis=-1))


def _ranks(reference: Condensed) -> tuple[Array, Array] | None:
    """Return values and their normal scores, which go on rising beyond the extremes."""
    if not len(reference.weights):
        return None
    values, index = np.unique(reference.rows[reference.weights > 0, 0], return_inverse=True)
    weights = np.asarray(np.bincount(index, reference.weights[reference.weights > 0]), float)
    scores = ndtri((midpoints(weights) + 0.5) / (weights.sum() + 1))
    reach = 2 * max(values[-1] - values[0], abs(values[0]) * 1e-3, 1e-300)
    values = np.concatenate(([values[0] - reach], values, [values[-1] + reach]))
    return values, np.concatenate(([-12.0], scores, [12.0]))
