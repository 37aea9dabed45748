"""Puts one channel's readings in time order, though they may come late."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.stored import Stored
from betawatch.series.change import JointVerdict
from betawatch.series.rows import GIVEN, TIME
from betawatch.series.series import ChannelSeries

DEPTH = 1024  # at least so many of the latest readings can still be put in order
_STEP = 256  # the fewest readings that leave the buffer at once
_AWAITING = 16 * DEPTH  # readings that may wait for another channel, however old they are
_MOST = 512 * DEPTH  # and those that may while it can still serve them: 16 MB with one covariate

Key: TypeAlias = tuple[float, float]  # a row's time, and the number of its message by arrival
FIRST, LAST = (-np.inf, 0.0), (np.inf, 0.0)
Verdicts: TypeAlias = list[tuple[Key, JointVerdict]]  # each for the rows from its key on


class ReorderBuffer(Stored):
    """The latest ``rows``, and the series twice: as it was before them, and with the first few.

    A late reading sends the second back to the first, from where the rows are taken again.
    """

    stored = ("_committed", "_current", "_taken", "committed_until", "hurried", "_verdicts")

    def __init__(
        self,
        series: ChannelSeries,
        covariates: int,
        fill: Callable[[Array], Array],
        before_commit: Callable[[Key], None],
    ) -> None:
        self._fill = fill  # gives rows the covariates that they lack
        self._before_commit = before_commit  # lets the joint test take the rows up to a key
        self._committed = self._current = series
        self._taken = 0  # rows that the current series has taken
        self.table: Array = np.zeros((0, GIVEN + covariates + 1))  # the rows, and their numbers
        self._room = self.table  # whose first part it is, so that adding need not copy it
        self._verdicts: Verdicts = []  # of the joint test, which the committed series has not heard
        self.committed_until = -np.inf
        self.hurried = 0  # readings that had to leave while their covariate could still come

    @property
    def rows(self) -> Array:
        return self.table[:, :-1]

    @property
    def last_key(self) -> Key:
        return self.key(-1) if len(self.table) else FIRST

    def key(self, index: int) -> Key:
        return float(self.table[index, TIME]), float(self.table[index, -1])

    def add(self, rows: Array) -> int:
        """Take sorted rows, each with its number, and return how many were too late."""
        late, earlier = 0, self.table
        if rows[0, TIME] < self.committed_until:
            late = int(rows[:, TIME].searchsorted(self.committed_until))
            self._committed = self._committed.with_late(rows[:late, :-1])
            self._rewind()
        self._extend(rows[late:])
        if late < len(rows) and len(earlier) and rows[late, TIME] < earlier[-1, TIME]:
            if self._taken and rows[late, TIME] < earlier[self._taken - 1, TIME]:
                self._rewind()
            self.table = self.table[np.argsort(self.table[:, TIME], kind="stable")]
        return late

    def between(self, after: Key, until: Key) -> tuple[Array, Array]:
        """Return the rows after one key and up to another, with their covariates, and numbers."""
        part = self.table[self._place(after, "right") : self._place(until, "right")]
        return self._fill(part[:, :-1]), part[:, -1]

    def revise_verdicts(self, after: Key, until: Key, verdicts: Verdicts) -> None:
        """Replace those after one key and up to another."""
        if not (verdicts or self._verdicts):
            return
        kept = [each for each in self._verdicts if not after < each[0] <= until]
        revised = sorted(kept + verdicts, key=lambda each: each[0])
        if any(self._place(key, "left") < self._taken for key, _ in {*revised} ^ {*self._verdicts}):
            self._rewind()
        self._verdicts = revised

    def refill(self, since: float) -> bool:
        """Take rows again if any from this time on was given a covariate that has now changed.

        Return whether any row from then on lacks one of its own.
        """
        lacks = np.isnan(self.rows[self.rows[:, TIME].searchsorted(since) :, GIVEN:])
        if lacks[: max(self._taken - len(self.table) + len(lacks), 0)].any():
            self._rewind()
        return bool(lacks.any())

    def series(self, now: float) -> ChannelSeries:
        """Return the series as at this time."""
        is_told = self._verdicts and self._place(self._verdicts[-1][0], "left") >= self._taken
        if len(waiting := self.waiting) and (is_told or not self._current.can_wait(waiting, now)):
            size = len(self.table)
            self._current, self._taken = self._after(self._current, self._taken, size), size
        return self._current.as_at(now)

    @property
    def waiting(self) -> Array:
        """The rows that the series has not taken yet."""
        return self.table[self._taken :, :-1]

    @property
    def is_full(self) -> bool:
        return len(self.table) >= DEPTH + _STEP

    def due(self, until: float, reach: float = 0) -> int:
        """Return how many of the oldest rows should go.

        The last before ``until`` and those after it wait for another channel. If they are very
        many, only those wait that a reading of it could still serve, from ``reach`` seconds away.
        """
        times, size = self.rows[:, TIME], len(self.rows)
        served = min(int(times.searchsorted(until)) - 1, size - DEPTH)
        expired = min(int(times.searchsorted(times[-1] - reach, "right")), size - _AWAITING)
        return count if (count := max(served, expired, size - _MOST)) >= _STEP else 0

    def commit(self, count: int) -> None:
        """Let so many of the oldest rows go."""
        self._before_commit(self.key(min(count + 1, len(self.table) - 1)))
        self._committed = self._after(self._committed, 0, count)
        self._verdicts = [each for each in self._verdicts if self._place(each[0], "left") >= count]
        self.committed_until = float(self.table[count - 1, TIME])
        self.table, self._taken = self.table[count:], self._taken - count
        self._move(len(self.table))
        if self._taken <= 0:
            self._rewind()

    def commit_served(self, until: float, reach: float) -> None:
        """Commit the rows that are ``due``, where the covariates have come up to ``until``."""
        latest = self.rows[-1, TIME]
        if count := self.due(until, reach if until < latest else 0):
            leaving, horizon = self.rows[:count], max(until, latest - reach)
            self.hurried += int(np.isnan(leaving[leaving[:, TIME] > horizon, GIVEN:]).any(1).sum())
            self.commit(count)

    def keep_covariate(self, column: int, until: float) -> None:
        """Write a covariate into the rows up to this time, before its own readings are gone."""
        count = self.rows[:, TIME].searchsorted(until, "right")
        self.rows[:count, column] = self._fill(self.rows[:count])[:, column]

    def _place(self, key: Key, side: Literal["left", "right"]) -> int:
        times = self.table[:, TIME]
        first, last = bisect_left(times, key[0]), bisect_right(times, key[0])
        return first + int(self.table[first:last, -1].searchsorted(key[1], side))

    def _after(self, series: ChannelSeries, start: int, end: int) -> ChannelSeries:
        """Return the series after these rows, and the verdicts among them."""
        for key, verdict in self._verdicts:
            if start <= (place := self._place(key, "left")) < end:
                earlier, start = self._fill(self.rows[start:place]), place
                series = series.after(earlier) if len(earlier) else series.copy()
                assert series.detector
                series.detector.hear(verdict)
        return series.after(self._fill(self.rows[start:end]))

    def _extend(self, rows: Array) -> None:
        size = len(self.table) + len(rows)
        if self.table.base is not self._room or size > len(self._room):
            self._move(size)
        self._room[len(self.table) : size] = rows
        self.table = self._room[:size]

    def _move(self, size: int) -> None:
        """Give the rows a new array, with room for so many and a few more."""
        self._room = np.empty((size + min(size, _STEP), self.table.shape[1]))
        self._room[: len(self.table)] = self.table
        self.table = self._room[: len(self.table)]

    def _rewind(self) -> None:
        self._current, self._taken = self._committed, 0

    def dump(self) -> Any:
        return [list(self.table.T), super().dump()]  # by column, since equal ones are stored once

    def load(self, contents: Any) -> Self:
        columns, rest = contents
        buffer = super().load(rest).copy(table=np.column_stack(columns))
        buffer._verdicts = [((t, n), JointVerdict(*each)) for (t, n), each in buffer._verdicts]
        return buffer
