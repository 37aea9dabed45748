"""Puts one channel's readings in time order, though they may come late."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.stored import Stored
from betawatch.series.rows import GIVEN, TIME
from betawatch.series.series import ChannelSeries

DEPTH = 1024  # at least so many of the latest readings can still be put in order
_STEP = 256  # the fewest readings that leave the buffer at once
_AWAITING = 16 * DEPTH  # readings that may wait for another channel, however old they are
_MOST = 512 * DEPTH  # and those that may while it can still serve them: 16 MB with one covariate


class ReorderBuffer(Stored):
    """The latest ``rows``, and the series twice: as it was before them, and with the first few.

    A late reading sends the second back to the first, from where the rows are taken again.
    """

    stored = ("_committed", "_current", "_taken", "committed_until", "hurried")

    def __init__(
        self, series: ChannelSeries, covariates: int, fill: Callable[[Array], Array]
    ) -> None:
        self._fill = fill  # gives rows the covariates that they lack
        self._committed = self._current = series
        self._taken = 0  # rows that the current series has taken
        self.rows: Array = np.zeros((0, GIVEN + covariates))
        self._room = self.rows  # whose first part they are, so that adding need not copy them
        self.committed_until = -np.inf
        self.hurried = 0  # readings that had to leave while their covariate could still come

    def add(self, rows: Array) -> int:
        """Take sorted rows, and return how many were too late. Equal times keep their order."""
        late, earlier = 0, self.rows
        if rows[0, TIME] < self.committed_until:
            late = int(rows[:, TIME].searchsorted(self.committed_until))
            self._committed = self._committed.with_late(rows[:late])
            self._rewind()
        self._extend(rows[late:])
        if late < len(rows) and len(earlier) and rows[late, TIME] < earlier[-1, TIME]:
            if self._taken and rows[late, TIME] < earlier[self._taken - 1, TIME]:
                self._rewind()
            self.rows = self.rows[np.argsort(self.rows[:, TIME], kind="stable")]
        return late

    def refill(self, since: float) -> None:
        """Take rows again if any from this time on was given a covariate that has now changed."""
        first = self.rows[:, TIME].searchsorted(since)
        if np.isnan(self.rows[first : self._taken, GIVEN:]).any():
            self._rewind()

    def series(self, now: float) -> ChannelSeries:
        """Return the series as at this time."""
        if len(waiting := self.waiting) and not self._current.can_wait(waiting, now):
            self._current, self._taken = self._current.after(self._fill(waiting)), len(self.rows)
        return self._current.as_at(now)

    @property
    def waiting(self) -> Array:
        """The rows that the series has not taken yet."""
        return self.rows[self._taken :]

    @property
    def is_full(self) -> bool:
        return len(self.rows) >= DEPTH + _STEP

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
        self._committed = self._committed.after(self._fill(self.rows[:count]))
        self.committed_until = float(self.rows[count - 1, TIME])
        self.rows, self._taken = self.rows[count:], self._taken - count
        self._move(len(self.rows))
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

    def _extend(self, rows: Array) -> None:
        size = len(self.rows) + len(rows)
        if self.rows.base is not self._room or size > len(self._room):
            self._move(size)
        self._room[len(self.rows) : size] = rows
        self.rows = self._room[:size]

    def _move(self, size: int) -> None:
        """Give the rows a new array, with room for so many and a few more."""
        self._room = np.empty((size + min(size, _STEP), self.rows.shape[1]))
        self._room[: len(self.rows)] = self.rows
        self.rows = self._room[: len(self.rows)]

    def _rewind(self) -> None:
        self._current, self._taken = self._committed, 0

    def dump(self) -> Any:
        return [list(self.rows.T), super().dump()]  # by column, since equal ones are stored once

    def load(self, contents: Any) -> Self:
        columns, rest = contents
        return super().load(rest).copy(rows=np.column_stack(columns))
