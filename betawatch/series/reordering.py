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
_MOST = 16 * DEPTH  # readings that stay while they wait for a covariate


class ReorderBuffer(Stored):
    """The latest ``rows``, and the series twice: as it was before them, and with the first few.

    A late reading sends the second back to the first, from where the rows are taken again.
    """

    stored = ("_committed", "_current", "_taken", "committed_until")

    def __init__(
        self, series: ChannelSeries, covariates: int, fill: Callable[[Array], Array]
    ) -> None:
        self._fill = fill  # gives rows the covariates that they lack
        self._committed = self._current = series
        self._taken = 0  # rows that the current series has taken
        self.rows: Array = np.zeros((0, GIVEN + covariates))
        self.committed_until = -np.inf

    def add(self, rows: Array) -> int:
        """Take sorted rows, and return how many were too late. Equal times keep their order."""
        late, earlier = 0, self.rows
        if rows[0, TIME] < self.committed_until:
            late = int(rows[:, TIME].searchsorted(self.committed_until))
        self.rows = np.concatenate((earlier, rows[late:]))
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
        waiting = self.rows[self._taken :]
        if len(waiting) and not self._current.can_wait(waiting, now):
            self._current, self._taken = self._current.after(self._fill(waiting)), len(self.rows)
        return self._current.as_at(now)

    @property
    def is_full(self) -> bool:
        return len(self.rows) >= DEPTH + _STEP

    def commit(self, until: float) -> None:
        """Let the oldest rows go. The last before ``until`` stays, unless there are very many."""
        allowed = int(self.rows[:, TIME].searchsorted(until)) - 1
        if (count := max(min(len(self.rows) - DEPTH, allowed), len(self.rows) - _MOST)) >= _STEP:
            self._committed = self._committed.after(self._fill(self.rows[:count]))
            self.committed_until = float(self.rows[count - 1, TIME])
            self.rows, self._taken = self.rows[count:].copy(), self._taken - count
            if self._taken <= 0:
                self._rewind()

    def _rewind(self) -> None:
        self._current, self._taken = self._committed, 0

    def dump(self) -> Any:
        return [list(self.rows.T), super().dump()]  # by column, since equal ones are stored once

    def load(self, contents: Any) -> Self:
        columns, rest = contents
        return super().load(rest).copy(rows=np.column_stack(columns))
