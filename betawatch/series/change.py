"""Tests each observation against the prediction from the earlier ones, by rank and by size.

By rank (Page's CUSUM): a residual is ranked among the earlier residuals, so no distribution is
assumed, and what it owes to its predecessor is taken out. Three sums gather the log odds that the
level has risen by a standard deviation, that it has fallen by one, and that the scatter has
doubled. By size: see ``steps``.

The reference is renewed at fixed counts of observations, so that batching makes no difference. It
does not learn from observations that a test suspects, or a change would become part of it.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from betawatch.arrays import Array, Mask
from betawatch.likelihood.condensed import Condensed
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import appended
from betawatch.sampling.weights import midpoints
from betawatch.series.correlation import PairSums, growth, independent_share
from betawatch.series.declared import DeclaredWander
from betawatch.series.rows import LOW, NO_ROWS, TIME
from betawatch.series.steps import (
    CONTEXT,
    RECOVERED,
    WINDOW,
    Observed,
    StepTest,
    Tails,
    Trial,
    cusum,
    innovation_model,
    recovery,
    strays,
)
from betawatch.series.trend import Regressors, Trend

_LIMITS = np.array([[11.8], [11.8], [16.0]])  # log odds at which each sum gives the alarm
_SHIFT = 0.8  # at which the level's sums aim: that is surest to find a shift of 1 in 48 readings
_SUSPECT = 0.4  # the share of its limit at which a sum keeps its observations from the reference
_CLIP = 3.5  # on an innovation, so that no single reading can give the alarm
_HOLD, _TRIGGER = 4, 3.2  # of the step test
_LEEWAY = 5  # standard deviations of a declared wander, within which no level is a change
_USUAL = 3  # standard deviations, within which a wander that is shared may jump
_FEWEST_FOR_STEPS = 20  # pairs
# The reference is renewed when it can grow by a sixteenth, but within these counts.
_FEWEST_FRESH, _MOST_FRESH = 8, 1024
_RISE, _FALL, _WIDER, _STEP, _JOINT = range(5)  # the causes of an alarm; the first are the sums


class JointVerdict(NamedTuple):
    """What the joint test says of a channel."""

    time: float = -np.inf  # of the first observation to which it applies
    wanders: bool = False  # whether a slow wander that it shares with others explains its level
    changed: float | None = None
    since_change: int = 0
    shift: float = 0.0


def _steps(innovations: Array, rho: Array) -> Array:
    """Return what each observation adds to the three sums, shape (3, observations)."""
    shift = _SHIFT * np.sqrt(independent_share(rho))
    rise, cost = shift * innovations, shift * shift / 2
    wider = (1 - rho) * (3 / 8 * innovations * innovations - np.log(2))
    return np.array([rise - cost, -rise - cost, wider])


_LARGEST_STEPS = _steps(np.array([-_CLIP, _CLIP]), np.zeros(2)).max(axis=1, keepdims=True)


class ChangeDetector(Stored):
    stored = (
        *("_trend", "_reference", "pairs", "_tails", "_resolution", "_known", "_until_renewal"),
        *("_fresh", "_recent", "_sums", "_starts", "_lengths", "_on_trial", "_verdict"),
        *("_cause", "changed", "since_change", "shift"),
    )

    def __init__(
        self, regressors: Regressors | None, wander: DeclaredWander, *, tests: bool
    ) -> None:
        """Without ``tests``, it only estimates the correlation."""
        self._tests, self._trend = tests, Trend(regressors)
        self._leeway = _LEEWAY * wander.std
        self.pairs, self._tails = PairSums(), Tails()
        self._reference = Condensed(bins=128, audited=False)
        self._resolution = np.inf  # the least difference of neighbours, which shows rounding
        self._known, self._until_renewal = 0, _FEWEST_FRESH + _HOLD
        self._fresh = self._recent = NO_ROWS  # those not in the reference yet, and the latest
        self._sums: Array = np.zeros((3, 1))
        # For each sum, the time and the number of the observations since it was last at zero.
        self._starts, self._lengths = np.full(3, np.nan), np.zeros(3)
        self._on_trial = 0  # observations since a jump that may yet prove a step
        self._verdict = JointVerdict()
        self._cause = 0
        self.changed: float | None = None  # the time of the first observation that did not fit
        self.since_change = 0  # how many observations it took to give the alarm
        self.shift = 0.0  # of the level, in the reference's standard deviations; 0 for the scatter
        self._ranks: tuple[Array, Array] | None = None
        self._step_test: StepTest | None = None
        self._unit = 0.0  # the standard deviation of an innovation
        self._caution = 1.0
        self._calm = 0, np.nan  # how many waiting values have no jump, and the last of them
        self._headroom: tuple[float, float] | None = None  # see can_wait

    def load(self, contents: Any) -> Self:
        detector = super().load(contents)
        detector._verdict = JointVerdict(*detector._verdict)
        detector._prepare()
        return detector

    @property
    def is_joint(self) -> bool:
        """Whether the alarm came from the joint test."""
        return self.changed is not None and self._cause == _JOINT

    def hear(self, verdict: JointVerdict) -> None:
        self._verdict = verdict

    def can_wait(self, rows: Array) -> bool:
        """Whether these observations can neither start or end an alarm, nor renew the reference."""
        if self.changed is not None or self._verdict.changed is not None:
            return False
        if len(rows) >= self._until_renewal or self._on_trial:
            return False
        if not (self._ranks and self._tests):
            return True
        if self._trend or self._leeway:
            is_safe = (self._sums + len(rows) * _LARGEST_STEPS < _LIMITS).all()
            return len(rows) < _HOLD and bool(is_safe)
        values = np.concatenate((self._recent[-1:, LOW], rows[:, LOW]))
        if self._step_test and len(rows) >= _HOLD and self._has_jump(values):
            return False
        # A step is monotonic or convex in ρ, and so largest at 0 or 1. Over both steps in which a
        # normal score x has a part, it adds at most x²/2 + 1/8 to a level's sum, and 3x²/4 to the
        # scatter's.
        if self._headroom is None:
            rise, fall, wider = (_LIMITS - self._sums)[:, 0].tolist()
            self._headroom = min(rise, fall), wider
        (level, scatter), scores = self._headroom, np.interp(values, *self._ranks)
        squares = float(scores.dot(scores))
        return squares / 2 + len(values) / 8 < level and 3 / 4 * squares < scatter

    def push(self, rows: Array) -> int:
        """Take exact observations up to the first that starts or ends an alarm; return how many."""
        taken, was_calm, self._headroom = 0, self.changed is None, None
        self._calm = 0, np.nan
        while taken < len(rows) and (self.changed is None) == was_calm:
            part = rows[taken : taken + (self._until_renewal if was_calm else _MOST_FRESH)]
            part = part[: self._follow_verdict(part)]
            self._recent = appended(self._recent, part)[-CONTEXT:].copy()
            if not was_calm and self.changed is None:  # the way back is no new step
                self._recent = self._recent[-1:]
            elif was_calm:
                self._fresh = appended(self._fresh, part.copy())
                self._until_renewal -= len(part)
                if self.changed is not None:
                    self._check_alarm()
                elif not self._until_renewal:
                    self._renew()
            taken += len(part)
        return taken

    def _has_jump(self, values: Array) -> bool:
        """Whether a trial may start among them. The last few can give no alarm yet."""
        count, value = self._calm
        if len(values) - _HOLD < count <= len(values) and values[count - 1] == value:
            return False
        assert self._step_test
        rho, self._calm = self._step_test.rho.item(), (0, np.nan)
        news = values[1:] - rho * values[:-1] - (1 - rho) * self.pairs.moments.mean
        if np.abs(news).max() > 0.999 * _TRIGGER * self._unit:
            return True
        self._calm = len(values), float(values[-1])
        return False

    def _follow_verdict(self, rows: Array) -> int:
        """Start or end an alarm of the joint test, or else test. Return how many rows that took."""
        time, _, changed, count, shift = self._verdict
        ends, starts = (
            changed is None and self.is_joint,
            changed is not None and self.changed is None,
        )
        if not (starts or ends):
            return self._test(rows)
        if earlier := int(rows[:, TIME].searchsorted(time)):  # blocks are held back
            return self._test(rows[:earlier])
        if starts and self._known + len(self._fresh) < count + _FEWEST_FRESH:
            self._verdict = JointVerdict()  # it has started again since that change
            return self._test(rows)
        self._cause, self.changed, self.since_change, self.shift = _JOINT, changed, count, shift
        return 1

    def _test(self, rows: Array) -> int:
        if not (self._ranks and self._tests) or self.is_joint:
            return len(rows)
        both, first = np.concatenate((self._recent, rows)), len(self._recent)
        residuals, leverage = self._trend.residuals(both)
        times, leverage = both[:, TIME], np.maximum(leverage, 1 / self._known)
        scores = self._scores(residuals[first - 1 :])
        rho = np.minimum(self.pairs.correlation.rho(times[first:] - times[first - 1 : -1]), 0.9999)
        innovations = ((scores[1:] - rho * scores[:-1]) / np.sqrt(1 - rho**2)).clip(-_CLIP, _CLIP)
        # The reference has errors of its own, which would otherwise add up like a change.
        steps = _steps(
            innovations / np.sqrt(1 + 30 * leverage[first:] / independent_share(rho)), rho
        )
        steps *= self._caution
        levels = (residuals - self.pairs.moments.mean) / self._std
        if self.changed is not None:
            return self._recover(steps, levels[first:])
        sums = cusum(self._sums, steps) * (not self._verdict.wanders)
        alarms = np.nonzero((sums > _LIMITS).any(axis=0))[0]
        count = int(alarms[0]) + 1 if len(alarms) else len(rows)
        trial = self._try_steps(times, residuals[: first + count], leverage, first)
        count = trial.end + 1 - first if trial and trial.end else count
        self._on_trial = first + count - trial.start if trial else 0
        self._advance(sums[:, :count], times[first:])
        if trial and trial.end:
            self._cause, self.changed = _STEP, float(times[trial.start])
            self.since_change = self._on_trial
            self._tails = self._tails.add(np.array([trial.jump]))  # for if it proves no change
        elif len(alarms):
            self._cause = int((self._sums / _LIMITS).argmax())
            self.changed = float(self._starts[self._cause])
            self.since_change = length = int(self._lengths[self._cause])
            if (
                self._cause != _WIDER and length <= CONTEXT
            ):  # a large shift is dated better by its size
                sums = levels[: first + count][::-1][:length].cumsum() * (
                    -1 if self._cause == _FALL else 1
                )
                self.since_change = int((sums / np.sqrt(np.arange(len(sums)) + 1)).argmax()) + 1
                self.changed = float(times[first + count - self.since_change])
        if self.changed is not None:
            self.shift = self._shift(levels[: first + count])
        return count

    def _scores(self, residuals: Array) -> Array:
        assert self._ranks
        if not self._leeway:
            return np.asarray(np.interp(residuals, *self._ranks))
        mean = self.pairs.moments.mean
        beyond = residuals - np.clip(residuals - mean, -self._leeway, self._leeway)
        return np.asarray(np.interp(beyond, *self._ranks) - np.interp(mean, *self._ranks))

    def _try_steps(self, times: Array, values: Array, leverage: Array, first: int) -> Trial | None:
        if not (test := self._step_test):
            return None
        series = (values[:, None] - self.pairs.moments.mean) / self._unit
        if not (self._on_trial or test.starts(series[first - 1 :]).any()):
            return None
        count, since = len(values), first - self._on_trial
        observed = self._observed(times[:count], series, 4 * leverage[:count, None])
        if self._verdict.wanders:  # after an outage, it may come back anywhere in its usual range
            return test.run(observed, since, first, abrupt_beyond=_USUAL * self._std / self._unit)
        return test.run(observed, since, first, abrupt_beyond=0.0 if self._leeway else None)

    def _observed(self, times: Array, series: Array, doubt: Array) -> Observed:
        moments = self.pairs.moments
        lags = np.diff(times, prepend=times[0]) / (moments.gap or np.inf)
        scatter = np.maximum(
            1 + growth(moments.coskew, moments.pairs) * self._unit / self._std * series[:, 0], 1
        )
        if self._leeway:  # the wander goes on during a gap
            scatter[:-1] *= np.sqrt(np.maximum(lags[1:], 1))
        return Observed(series, lags, scatter, doubt)

    def _advance(self, sums: Array, times: Array) -> None:
        """Each sum's change would have begun with the first observation after it was last at 0."""
        count, begins = sums.shape[1], np.concatenate((self._sums, sums[:, :-1]), axis=1) <= 0
        latest, has_begun = count - 1 - begins[:, ::-1].argmax(axis=1), begins.any(axis=1)
        self._starts = np.where(has_begun, times[latest], self._starts)
        self._lengths = np.where(has_begun, count - latest, self._lengths + count)
        self._sums = sums[:, -1:].copy()

    def _shift(self, levels: Array) -> float:
        changed, before = (
            levels[-min(self.since_change, CONTEXT) :],
            levels[: -self.since_change][-3:],
        )
        shift = float(np.median(changed))
        if self._cause == _STEP and self._step_test:  # from where it would have been
            return shift - float(self._step_test.rho[0] * np.median(before))
        if self._cause == _WIDER:
            return shift if abs(shift) > changed.std() else 0.0
        return max(shift, 0.5) if self._cause == _RISE else min(shift, -0.5)

    def _check_alarm(self) -> None:
        """Withdraw it if the model explains it. Otherwise the reference stays as it was before."""
        if self._cause != _JOINT and (trend := self._trend.explaining(self._fresh, self._std)):
            self._trend, self.changed = trend, None
        self._fresh, self._sums, self._on_trial = NO_ROWS, np.zeros((3, 1)), 0
        self._until_renewal = self._interval + _HOLD
        self._prepare()

    def _recover(self, steps: Array, levels: Array) -> int:
        """Gather the odds that the change is over, as those of the change were gathered."""
        odds = recovery(levels, self.shift) if self._cause == _STEP else -steps[self._cause]
        sums = cusum(self._sums[0], odds)
        if not (over := sums > RECOVERED).any():
            self._sums = np.full((3, 1), sums[-1])
            return len(sums)
        self.changed, self._sums = None, np.zeros((3, 1))
        return int(over.argmax()) + 1

    @property
    def _interval(self) -> int:
        return min(max(_FEWEST_FRESH, self._known // 16), _MOST_FRESH)

    @property
    def _std(self) -> float:
        if (variance := self.pairs.moments.variance) or not self._ranks:
            return float(variance**0.5)
        return float(np.ptp(np.interp([-1, 1], self._ranks[1], self._ranks[0]))) / 2 or 1e-150

    def _renew(self) -> None:
        suspected = self._lengths[(self._sums > _SUSPECT * _LIMITS)[:, 0]].max(initial=0)
        most = min(max(WINDOW, self._known // 2), _MOST_FRESH)
        if (count := len(self._fresh) - int(min(max(suspected, self._on_trial, _HOLD), most))) > 1:
            self._learn(self._fresh, count)
            self._known, self._fresh = self._known + count, self._fresh[count:].copy()
            self._prepare()
        self._until_renewal = self._interval

    def _learn(self, rows: Array, count: int) -> None:
        """Add the first rows to the reference. The others show whether those last are strays."""
        if self._trend and not self._known:
            self._trend = self._trend.add(rows[:count])
            return
        residuals, leverage = self._trend.residuals(rows)
        usable: Mask = leverage < 0.5
        # One wild reading must not set the trend or hide the correlation.
        is_stray = usable & strays(residuals[:, None], self.pairs.moments.step**0.5)
        self._trend = self._trend.add(rows[:count][~is_stray[:count]])
        if (learnt := residuals[:count][usable[:count]]).size:
            self._reference = self._reference.add(learnt[:, None], np.ones(len(learnt)))
        # The errors of a young trend would pass for noise, and so hide the correlation.
        if (paired := ((leverage < 0.15) & ~is_stray)[: count + 1]).any():
            self.pairs = self.pairs.add(rows[: count + 1, TIME], residuals[: count + 1], paired)
        differences = np.abs(np.diff(rows[: count + 1, LOW]))
        self._resolution = float(differences[differences > 0].min(initial=self._resolution))
        if self._step_test and usable.all():
            series = (residuals[: count + 4, None] - self.pairs.moments.mean) / self._unit
            observed = self._observed(rows[: count + 4, TIME], series, np.zeros_like(series))
            self._tails = self._tails.add(
                self._step_test.jumps(observed), are_rounded=self._resolution > self._unit / 3
            )

    def _prepare(self) -> None:
        self._ranks, self._step_test = _ranks(self._reference), None
        moments = self.pairs.moments
        self._caution = moments.caution
        if moments.pairs >= _FEWEST_FOR_STEPS and moments.step:
            # Rounded readings may seldom move, and then by a whole unit.
            unit, rho, offset = innovation_model(moments, moments.lasting)
            self._unit = max(unit, self._resolution / 2)
            self._step_test = StepTest(
                np.array([rho]),
                np.array([offset]),
                moments.pairs,
                moments.pairs,
                self._tails,
                _HOLD,
                _TRIGGER,
            )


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
