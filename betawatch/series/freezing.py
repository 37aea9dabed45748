"""Runs of equal readings: left out where "frozen" says so, and otherwise kept for the checks."""

from datetime import timedelta
from typing import NamedTuple, Self

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import appended
from betawatch.series.rows import GIVEN, HIGH, LOW, NO_ROWS, TIME, run_starts

SHORTEST_RUN = 10  # a person may well note fewer equal readings, as on one visit
_MOST_RUNS = 16


def _runs(rows: Array) -> Indices:
    return run_starts(np.where(rows[:, LOW] == rows[:, HIGH], rows[:, LOW], np.nan))


def stuck(rows: Array, limit: timedelta | int) -> Mask:
    """Mark the repeats in each run of equal numbers that reaches the limit."""
    starts = _runs(rows)
    lengths = np.diff(starts, append=len(rows))
    if isinstance(limit, int):
        is_long = lengths >= limit
    else:  # two equal readings far apart are chance
        spans = rows[starts + lengths - 1, TIME] - rows[starts, TIME]
        is_long = (spans >= limit.total_seconds()) & (lengths > 2)
    marks = is_long.repeat(lengths)
    marks[starts] = False
    return marks


class Freezing(Stored):
    """A run's first reading counts. Its repeats are held until it ends, or proves frozen."""

    stored = ("dropped", "is_frozen", "_run")

    def __init__(self, limit: timedelta | int) -> None:
        self._limit, self.dropped, self.is_frozen = limit, 0, False
        self._run = NO_ROWS

    def push(self, rows: Array) -> Array:
        if self.is_frozen:
            moved = (rows[:, LOW:GIVEN] != self._run[0, LOW:GIVEN]).any(axis=1)
            repeats = int(moved.argmax()) if moved.any() else len(rows)
            self.dropped, rows = self.dropped + repeats, rows[repeats:]
        if not len(rows):
            return rows
        passed, rows = min(len(self._run), 1), appended(self._run, rows)
        marks, last = stuck(rows, self._limit), _runs(rows)[-1]
        self.dropped, self.is_frozen = self.dropped + int(marks.sum()), bool(marks[-1])
        self._run = rows[last : last + 1 if self.is_frozen else None].copy()
        return rows[passed : last + 1][~marks[passed : last + 1]]

    def can_wait(self, rows: Array) -> bool:
        """Whether no run could reach the limit with these rows, even if they were all equal."""
        if self.is_frozen or not len(self._run):
            return False
        if isinstance(self._limit, int):
            return len(self._run) + len(rows) < self._limit
        return bool(rows[-1, TIME] - self._run[0, TIME] < self._limit.total_seconds())

    @property
    def held(self) -> Array:
        return self._run[1:]


class EqualRun(NamedTuple):
    first: float  # time
    last: float
    value: float
    length: float


class EqualRuns(Stored):
    """The longest runs of equal numbers, and how often the sensor repeats itself otherwise."""

    stored = ("_longest", "_open", "readings", "repeats")

    def __init__(self, memory: timedelta | str | None) -> None:
        self._memory = memory.total_seconds() if isinstance(memory, timedelta) else np.inf
        self._longest: Array = np.zeros((0, 4))
        self._open = [0.0, 0.0, np.nan, 0.0]
        self.readings = self.repeats = 0

    def after(self, rows: Array) -> Self:
        if not len(rows):
            return self
        values = np.where(rows[:, LOW] == rows[:, HIGH], rows[:, LOW], np.nan)
        first, _, value, length = self._open
        time, readings = float(rows[-1, TIME]), self.readings + len(rows)
        repeats = int(np.count_nonzero(values[1:] == values[:-1]) + (values[0] == value))
        if not repeats and length < SHORTEST_RUN:
            return self.copy(_open=[time, time, float(values[-1]), 1.0], readings=readings)
        starts = run_starts(values)
        lengths = np.diff(starts, append=len(rows))
        own = rows[starts, TIME], rows[starts + lengths - 1, TIME], values[starts], lengths
        runs = np.vstack((self._open, np.column_stack(own)))
        if values[0] == value:
            runs[1, 0], runs[1, 3], runs[0, 3] = first, runs[1, 3] + length, 0
        longest = self._longest
        for run in runs[:-1][runs[:-1, 3] >= SHORTEST_RUN]:
            longest = np.vstack((longest[longest[:, 1] > run[1] - self._memory], run))
            if len(longest) > _MOST_RUNS:
                longest = np.delete(longest, longest[:, 3].argmin(), axis=0)
        changes = {"readings": readings, "repeats": self.repeats + repeats}
        return self.copy(_longest=longest, _open=runs[-1].tolist(), **changes)

    def can_wait(self, rows: Array) -> bool:
        """Whether no run could be long with these rows."""
        values, length = rows[:, LOW], self._open[3]
        if length + len(rows) < SHORTEST_RUN:
            return True
        return bool(length + 1 + np.count_nonzero(values[1:] == values[:-1]) < SHORTEST_RUN)

    @property
    def long(self) -> list[EqualRun]:
        """In time order."""
        runs = *self._longest.tolist(), self._open
        return [EqualRun(*run) for run in runs if run[3] >= SHORTEST_RUN]
