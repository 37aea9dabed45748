"""Leaves out the repeats of a sensor that is stuck on one value."""

from datetime import timedelta

import numpy as np

from betawatch.arrays import Array, Mask
from betawatch.series.rows import HIGH, LOW, TIME, joined, run_starts


def stuck(rows: Array, limit: timedelta | int) -> Mask:
    """Mark the repeats in each run of equal numbers that reaches the limit."""
    starts = run_starts(np.where(rows[:, LOW] == rows[:, HIGH], rows[:, LOW], np.nan))
    lengths = np.diff(starts, append=len(rows))
    if isinstance(limit, int):
        is_long = lengths >= limit
    else:  # two equal readings far apart are chance
        spans = rows[starts + lengths - 1, TIME] - rows[starts, TIME]
        is_long = (spans >= limit.total_seconds()) & (lengths > 2)
    marks = is_long.repeat(lengths)
    marks[starts] = False
    return marks


class Freezing:
    """A run's first reading counts. Its repeats are held until it ends, or proves frozen."""

    def __init__(self, limit: timedelta | int) -> None:
        self._limit, self.dropped, self.is_frozen = limit, 0, False
        self._run: Array | None = None

    def push(self, rows: Array) -> Array:
        if self.is_frozen and self._run is not None:
            moved = (rows[:, LOW : HIGH + 1] != self._run[0, LOW : HIGH + 1]).any(axis=1)
            repeats = int(moved.argmax()) if moved.any() else len(rows)
            self.dropped, rows = self.dropped + repeats, rows[repeats:]
        if not len(rows):
            return rows
        passed = int(self._run is not None)
        rows = joined(self._run, rows)
        marks = stuck(rows, self._limit)
        last = run_starts(np.where(rows[:, LOW] == rows[:, HIGH], rows[:, LOW], np.nan))[-1]
        self.dropped, self.is_frozen = self.dropped + int(marks.sum()), bool(marks[-1])
        self._run = rows[last : last + 1] if self.is_frozen else rows[last:]
        return rows[passed : last + 1][~marks[passed : last + 1]]

    @property
    def held(self) -> Array | None:
        return None if self._run is None else self._run[1:]
