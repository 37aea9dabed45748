"""A bounded sample of one channel's observations, for the model checks.

It has the latest, an even spread of the earlier ones, and the most extreme of the rest. Which are
kept depends only on their order, so batching makes no difference, and it needs no posterior.
"""

from datetime import timedelta
from typing import Any, NamedTuple, Self

import numpy as np

from betawatch.arrays import Array, Mask
from betawatch.likelihood.stored import Stored
from betawatch.model.compiled import CompiledModel
from betawatch.series.rows import GIVEN, HIGH, LOW, TIME
from betawatch.series.trend import Regressors

EXTREMES = 16  # on each side
_SPREAD, _LATEST, _STEP, _SPIKES = 256, 128, 64, 6
_NUMBER = -1  # a kept row ends with its place in the order of observations
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly, and in step with no daily cycle


class Kept(NamedTuple):
    """The sample in time order."""

    rows: Array
    numbers: Array  # from 0
    is_typical: Mask  # whether it was kept without regard to its value
    counts: Mask  # whether it follows the last restart


class ObservationSample(Stored):
    """It never changes: ``after`` and ``restarted`` return a new sample."""

    stored = ("_spread", "_extremes", "latest", "total", "start", "_again")

    def __init__(self, model: CompiledModel, name: str) -> None:
        channel, width = model.channels[name], GIVEN + len(model.covariates[name])
        self._regressors = Regressors(model, name) if model.covariates[name] else None
        self._is_relative = bool(channel.noise and channel.noise.relative)
        self._is_correlated, memory = bool(channel.correlation_time), channel.memory
        self._memory = memory.total_seconds() if isinstance(memory, timedelta) else np.inf
        self._spread = self._extremes = np.zeros((0, width + 1))
        self.latest: Array = np.zeros((0, width))
        self.total = self.start = 0  # all observations, and those before the last restart
        self._again = 0  # how many of them a restart has yet to go over again

    def after(self, rows: Array) -> Self:
        again = min(self._again, len(rows))
        latest = np.concatenate((self.latest, rows[again:]))
        sample = self.copy(total=self.total + len(rows) - again, _again=self._again - again)
        due = max(len(latest) - _LATEST, 0) // _STEP * _STEP
        # With nothing to forget or to fit, the largest of all are the largest of the largest.
        is_plain = not (self._regressors or self._is_correlated or self._memory < np.inf)
        step = max(due, 1) if is_plain else _STEP
        for first in range(0, due, step):
            part = latest[first : first + step + _LATEST]
            sample._thin(_numbered(part, sample.total - len(latest) + first), step)
        sample.latest = latest[due:].copy() if due else latest
        return sample

    def restarted(self, back: int) -> Self:
        """Let only the last ``back`` observations count. The series will give them again."""
        return self.copy(start=self.total - self._again - back, _again=self._again + back)

    @property
    def since(self) -> float:
        """The time up to which observations are forgotten."""
        forgets = self._memory < np.inf and self.total
        return float(self.latest[-1, TIME]) - self._memory if forgets else -np.inf

    def kept(self) -> Kept:
        latest = _numbered(self.latest, self.total - len(self.latest))
        rows = np.concatenate((self._spread, latest, self._extremes))
        order = np.lexsort((rows[:, _NUMBER], rows[:, TIME]))
        rows = rows[order := order[rows[order, TIME] > self.since]]
        numbers, is_typical = rows[:, _NUMBER], order < len(self._spread) + len(latest)
        return Kept(rows[:, :_NUMBER], numbers, is_typical, numbers >= self.start)

    def _thin(self, rows: Array, count: int) -> None:
        """Take the first ``count`` rows out of the latest, which the others still are."""
        since, earlier = rows[-1, TIME] - self._memory, self._spread
        spread = np.concatenate((earlier, rows[:count]))
        spread = spread[spread[:, TIME] > since]
        priorities = spread[:, _NUMBER] * _GOLDEN % 1
        stays = np.ones(len(spread), bool)
        if len(spread) > _SPREAD:
            stays = priorities < np.partition(priorities, _SPREAD)[_SPREAD]
        self._spread, rest = spread[stays], np.concatenate((self._extremes, spread[~stays]))
        rest = rest[(rest[:, TIME] > since) & (rest[:, _NUMBER] >= self.start)]
        if len(rest) > 2 * EXTREMES:
            beside = np.concatenate((self._spread, rows[count:]))
            rest = rest[self._most_extreme(np.concatenate((rest, beside)), len(rest), earlier)]
        self._extremes = rest[np.argsort(rest[:, _NUMBER])]

    def _most_extreme(self, rows: Array, count: int, earlier: Array) -> Mask:
        """Choose among the first ``count`` rows. The others are only their neighbours."""
        ends, chosen = rows[:, LOW:GIVEN], np.zeros(len(rows), bool)
        if self._regressors:
            ends = self._residuals(self._regressors, rows, earlier)
        for remoteness in (ends[:count, 0], -ends[:count, 1]):
            least = np.partition(remoteness, -EXTREMES)[-EXTREMES]
            near = np.flatnonzero(remoteness >= least)
            chosen[near[np.lexsort((rows[near, _NUMBER], -remoteness[near]))[:EXTREMES]]] = True
        given = rows[:count, GIVEN:_NUMBER]  # a wild covariate bends the regression to itself
        chosen[given.argmin(axis=0)] = chosen[given.argmax(axis=0)] = True
        if self._is_correlated:  # a reading may be wild for its neighbours, and not for the rest
            order = np.argsort(rows[:, _NUMBER])
            numbers, values = rows[order, _NUMBER], _finite_end(ends[order])
            sizes = np.abs(np.diff(values, 2)) * (numbers[2:] - numbers[:-2] == 2)
            spikes = np.argsort(-sizes, kind="stable")[:_SPIKES]
            chosen[order[spikes[:, None] + np.arange(3)]] = True
        return chosen[:count]

    def _residuals(self, regressors: Regressors, rows: Array, earlier: Array) -> Array:
        """Return both ends of each row, less their regression on the covariates of ``earlier``."""
        earlier = earlier if len(earlier) else rows
        known = regressors(np.concatenate((earlier, rows))[:, GIVEN:_NUMBER])
        known = known / (np.linalg.norm(known[: len(earlier)], axis=0) + 1e-100)
        values = _finite_end(earlier[:, LOW:GIVEN])
        slopes = np.linalg.lstsq(known[: len(earlier)], values, rcond=1e-6)[0]
        fitted = (known[len(earlier) :] @ slopes)[:, None]
        scale = np.abs(fitted) + 1e-100 if self._is_relative else 1
        return np.asarray((rows[:, LOW:GIVEN] - fitted) / scale)

    def dump(self) -> Any:
        """By column, since equal ones are stored once."""
        spread, extremes, latest, *counts = super().dump()
        return [list(np.concatenate((spread, extremes)).T), len(spread), list(latest.T), *counts]

    def load(self, contents: Any) -> Self:
        earlier, size, latest, *counts = contents
        spread, extremes = np.split(np.column_stack(earlier), [size])
        return super().load([spread, extremes, np.column_stack(latest), *counts])


def _numbered(rows: Array, first: int) -> Array:
    return np.column_stack((rows, np.arange(first, first + len(rows))))


def _finite_end(ends: Array) -> Array:
    return np.where(np.isfinite(ends[:, 0]), ends[:, 0], ends[:, HIGH - LOW])
