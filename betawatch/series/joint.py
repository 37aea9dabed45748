"""Tests several channels together, so that small shifts in them add up.

The ``steps`` test runs on the ``components`` of the frames. Its reference is a sample of the whole
healthy record, and is fitted anew at fixed counts of frames. Its verdicts go to the channels' own
detectors, which give the alarm.
"""

from collections.abc import Sequence
from datetime import timedelta
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from betawatch.arrays import Array, Mask
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import appended
from betawatch.model.compiled import CompiledModel
from betawatch.series.change import JointVerdict
from betawatch.series.components import ChannelTrend, Components
from betawatch.series.declared import DeclaredWander
from betawatch.series.frames import VALUES, Framing
from betawatch.series.rows import NO_ROWS, TIME
from betawatch.series.steps import (
    CONTEXT,
    RECOVERED,
    WINDOW,
    StepTest,
    Tails,
    Trial,
    cusum,
    recovery,
)
from betawatch.series.thinning import ThinnedRuns
from betawatch.series.trend import Regressors

_HOLD, _TRIGGER = 3, 2.7  # of the step test
_FEWEST_FRESH, _MOST_FRESH = 8, 512  # frames between renewals
_RUN, _SAMPLE = 32, 512  # frames of the reference
_FEWEST, _FOR_EACH = 24, 3  # complete frames to learn from, and more for each channel
_WATCHED, _RAREST = 64, 0.08  # the latest frames, and the share of them that must be complete
_FALLING = 0.6  # the share of the deepest healthy fall from which one is suspected


class Announcement(NamedTuple):
    key: tuple[float, float]  # of the first message to which it applies
    channel: int
    verdict: JointVerdict


class JointTest(Stored):
    stored = (
        *("framing", "_sample", "_tails", "_members", "_until_renewal", "_fresh", "_recent"),
        *(
            "_sent",
            "_on_trial",
            "_falling",
            "_lowest",
            "_wanders",
            "_carriers",
            "_direction",
            "_shift",
            "_votes",
            "_expires",
        ),
        "_settled",
    )

    def __init__(self, model: CompiledModel, names: Sequence[str]) -> None:
        self.framing, self._size = Framing(model, names), len(names)
        self._trends = [
            ChannelTrend(Regressors(model, name), columns) if columns else None
            for name, columns in zip(names, self.framing.columns, strict=True)
        ]
        self._declared = [DeclaredWander.of(model, name) for name in names]
        self._memories = np.array([_seconds(model.channels[name].memory) for name in names])
        self._tails, self._wanders = Tails(), [False] * len(names)
        self._settled = [-np.inf, 0.0]  # the key of the last frame
        self._start_again()

    def _start_again(self) -> None:
        self._sample = ThinnedRuns(_RUN, _SAMPLE)
        self._members: list[int] = []  # the channels that are tested
        self._until_renewal = _FEWEST
        # Those not in the sample yet, and the latest that have all members.
        self._fresh = self._recent = NO_ROWS
        self._lowest = NO_ROWS  # the frame of the deepest healthy fall, which the sample may lack
        self._sent: Array = np.zeros(0)  # a bit for each channel in each of the latest frames
        self._on_trial = self._falling = 0  # complete frames that either test suspects
        # Of an alarm: its channels, the weights that measure it, its size by those, the votes for
        # its end, and when it is forgotten.
        self._carriers: list[int] = []
        self._direction: Array = np.zeros(0)
        self._shift = self._votes = self._expires = 0.0
        vars(self).pop("_reference", None)

    def copy(self, **changes: Any) -> Self:
        return super().copy(**{"framing": self.framing.copy()} | changes)

    @property
    def settled(self) -> tuple[float, float]:
        """The key up to which it has announced all that it will."""
        return self._settled[0], self._settled[1]

    @property
    def patience(self) -> int:
        """How many more messages are sure to change no verdict."""
        if self._carriers or self._on_trial or self._falling:
            return 0
        return max(min(self._until_renewal, _HOLD) - 1 - self.framing.is_open, 0)

    def calm_for(self, frames: Array, waiting: int) -> int:
        """Return the patience, if so many whole frames wait, and all but these last were calm."""
        if not self.patience or self.framing.is_open:
            return 0
        if reference := self._reference:
            components, test = reference
            levels = components.levels(frames)
            if test.starts(levels @ components.weights).any():
                return 0
            if components.wanders.any() and components.fall(levels).max() > _FALLING:
                return 0
        return min(self._until_renewal - 1, waiting + _HOLD - 1)

    def push(self, readings: Sequence[tuple[Array, Array]]) -> list[Announcement]:
        """Take each channel's later rows and their numbers."""
        (frames, keys), announced = self.framing.push(readings), []
        self._settled = keys[-1].tolist() if len(keys) else self._settled
        while len(frames):
            count, verdicts = (self._recover if self._carriers else self._watch)(frames)
            time, key = float(frames[count - 1, TIME]), tuple(keys[count - 1].tolist())
            announced += [Announcement(key, k, v._replace(time=time)) for k, v in verdicts.items()]
            frames, keys = frames[count:], keys[count:]
        return announced

    @cached_property
    def _reference(self) -> tuple[Components, StepTest] | None:
        if not self._members:
            return None
        sample, members = self._sample, np.array(self._members)
        is_whole = self._is_whole(sample.rows)
        runs = (sample.numbers - np.arange(len(sample.numbers)))[is_whole]
        found = Components(sample.rows[is_whole], runs, members, self._trends, self._declared)
        if len(self._lowest):
            found.allow_fall(self._lowest[self._is_whole(self._lowest)])
        known, age = found.count / len(found.offsets), found.count * sample.seen / len(sample.rows)
        return found, StepTest(
            found.factor_rho, found.offsets, known, age, self._tails, _HOLD, _TRIGGER
        )

    def _is_whole(self, frames: Array) -> Mask:
        return np.asarray(np.isfinite(frames[:, VALUES + np.array(self._members)]).all(axis=1))

    def _watch(self, frames: Array) -> tuple[int, dict[int, JointVerdict]]:
        """Take frames up to an alarm or a renewal."""
        frames = frames[: self._until_renewal]
        if self._reference and len(places := np.flatnonzero(self._is_whole(frames))):
            components, test = self._reference
            both, first = appended(self._recent, frames[places]), len(self._recent)
            observed, levels = components.observed(both)
            trial = test.run(observed, first - self._on_trial, first)
            fall = _fall(components.fall(levels), first)
            if ended := [(x.end, x is fall, x) for x in (trial, fall) if x and x.end]:
                end, is_fall, (start, _, jump) = min(ended)
                self._tails = self._tails.add(
                    np.array([] if is_fall else [jump])
                )  # for if it proves no change
                verdicts = self._alarm(components, both[: end + 1], start, is_fall=is_fall)
                return int(places[end - first]) + 1, verdicts
            self._on_trial, self._falling = (len(both) - x.start if x else 0 for x in (trial, fall))
            self._recent = both[-CONTEXT:].copy()
        self._fresh = appended(self._fresh, frames)
        sent = np.isfinite(frames[:, VALUES : VALUES + self._size]) @ 2 ** np.arange(self._size)
        self._sent = np.append(self._sent, sent)[-_WATCHED:].astype(float)
        self._until_renewal -= len(frames)
        return len(frames), {} if self._until_renewal else self._renew()

    def _renew(self) -> dict[int, JointVerdict]:
        fresh, count = self._fresh, len(self._fresh) - _HOLD
        if self._reference and len(places := np.flatnonzero(self._is_whole(fresh))) > 2 * _HOLD:
            if suspected := max(self._on_trial, self._falling):
                count = min(count, int(places[-min(suspected, len(places))]))
                count = max(count, len(fresh) - 4 * WINDOW)
            components, test = self._reference
            learnt = fresh[places[: places.searchsorted(count) + 4]]
            observed, levels = components.observed(learnt)
            lows = appended(self._lowest, learnt[components.fall(levels).argsort()[-_HOLD, None]])
            self._lowest = lows[
                np.nan_to_num(components.fall(components.levels(lows))).argmax(), None
            ]
            self._tails = self._tails.add(test.jumps(observed))
        self._sample, self._fresh = self._sample.add(fresh[:count]), fresh[count:].copy()
        self._until_renewal = min(max(_FEWEST_FRESH, self._sample.seen // 8), _MOST_FRESH)
        vars(self).pop("_reference", None)
        if (members := self._choose_members()) != self._members:
            self._members, self._on_trial, self._falling = members, 0, 0
            self._recent = fresh[self._is_whole(fresh)][-CONTEXT:] if members else NO_ROWS
        if not (self._reference and len(self._recent)):
            return {}
        components, wanders = self._reference[0], np.zeros(self._size, bool)
        # A channel that has left the others is for its own test again.
        levels = np.median(components.levels(self._recent[-_FEWEST_FRESH:]), axis=0)
        is_explained = np.abs(levels - components.shared(levels)) < np.maximum(abs(levels) / 2, 1)
        wanders[members] = components.wanders & is_explained
        # A detector that has started again has forgotten the verdict, so it is repeated.
        news = np.flatnonzero((wanders != self._wanders) | wanders & np.isfinite(self._memories))
        self._wanders = wanders.tolist()
        return {index: JointVerdict(wanders=self._wanders[index]) for index in news.tolist()}

    def _choose_members(self) -> list[int]:
        """Leave out the channels that come least, until enough frames have all the others."""
        values = self._sample.rows[:, VALUES : VALUES + self._size]
        learnt, latest = np.isfinite(values), self._sent[:, None] // 2 ** np.arange(self._size) % 2
        order = np.argsort(np.minimum(learnt.mean(axis=0), latest.mean(axis=0)), kind="stable")
        while len(order) > 1:
            whole = values[learnt[:, order].all(axis=1)][:, order]
            is_rare = latest[:, order].all(axis=1).mean() < _RAREST
            if is_rare or len(whole) < _FEWEST + _FOR_EACH * len(order):
                order = order[1:]
            elif (varies := np.ptp(whole, axis=0) > 0).all():
                return sorted(order.tolist())
            else:
                order = order[varies]
        return []

    def _alarm(
        self, components: Components, frames: Array, start: int, *, is_fall: bool
    ) -> dict[int, JointVerdict]:
        levels = components.levels(frames)
        before = np.median(levels[max(start - _HOLD, 0) : max(start, 1)], axis=0)
        after = np.median(levels[-_HOLD if is_fall else start :], axis=0)
        found = components.fallen(after) if is_fall else components.stepped(before, after)
        # A step may be a frame or two older than the trial that proved it.
        along = levels[max(start - 2 * _HOLD - 1, 0) :] @ found.direction
        halfway = (np.median(along[: 2 * _HOLD + 1]) + after @ found.direction) / 2
        start -= int(np.cumprod(levels[:start][::-1][:_HOLD] @ found.direction > halfway).sum())
        changed = float(frames[start, TIME])
        verdicts = {
            self._members[place]: JointVerdict(
                -np.inf, self._wanders[self._members[place]], changed, len(frames) - start, shift
            )
            for place, shift in enumerate(found.shifts.tolist())
            if shift
        }
        self._carriers, self._direction, self._shift = [*verdicts], found.direction, found.size
        self._votes, self._on_trial, self._falling = 0.0, 0, 0
        self._fresh = self._recent = NO_ROWS
        self._lowest = frames[-1:].copy() if is_fall else self._lowest  # for if it proves no change
        vars(self).pop("_reference", None)
        self._expires = changed + float(self._memories[self._carriers].max(initial=0))
        if not self._memories[self._carriers].any():
            self._start_again()
        return verdicts

    def _recover(self, frames: Array) -> tuple[int, dict[int, JointVerdict]]:
        """Take frames until the change is over, or all before it is forgotten."""
        assert self._reference
        over = {index: JointVerdict(wanders=self._wanders[index]) for index in self._carriers}
        if not len(frames := frames[: frames[:_MOST_FRESH, TIME].searchsorted(self._expires)]):
            self._start_again()
            return 1, over
        places = np.flatnonzero(self._is_whole(frames))
        levels = self._reference[0].levels(frames[places]) @ self._direction
        votes = cusum(np.array(self._votes), recovery(levels, self._shift))
        if not (is_over := votes > RECOVERED).any():
            self._votes = float(votes[-1]) if len(votes) else self._votes
            return len(frames), {}
        self._carriers, self._until_renewal = [], _FEWEST_FRESH + _HOLD
        return int(places[is_over.argmax()]) + 1, over


def _fall(depths: Array, first: int) -> Trial | None:
    """Return the first fall to go too deep from ``first`` on, or else one that is under way."""
    if depths.max() <= _FALLING:
        return None
    places = np.arange(len(depths))
    begun, deep = (np.maximum.accumulate(np.where(depths > x, -1, places)) for x in (_FALLING, 1))
    if len(ends := np.flatnonzero((places - deep >= _HOLD) & (places >= first))):
        return Trial(max(int(begun[ends[0]]) + 1, int(ends[0]) - WINDOW), int(ends[0]))
    return (
        Trial(max(int(begun[-1]) + 1, len(depths) - WINDOW), None)
        if begun[-1] < places[-1]
        else None
    )


def _seconds(memory: timedelta | str | None) -> float:
    """Return for how long a channel remembers what came before a change."""
    return memory.total_seconds() if isinstance(memory, timedelta) else 0 if memory else np.inf
