"""Leaves out the repeats of a sensor that is stuck on one value."""

from datetime import timedelta

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import appended
from betawatch.series.rows import GIVEN, HIGH, LOW, NO_ROWS, TIME, run_starts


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
