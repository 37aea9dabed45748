"""Puts one channel's readings in time order, though they may come late."""

from collections.abc import Callable

import numpy as np

from betawatch.arrays import Array
from betawatch.series.rows import TIME, joined
from betawatch.series.series import Series

TAIL = 1024  # at least so many of the latest readings can still be put in order

Fill = Callable[[Array], Array]


class Track:
    """The series is kept twice: settled before the tail, and as far as it has been followed."""

    def __init__(self, series: Series, columns: int) -> None:
        self._settled = self._followed = series
        self._count = 0  # of the tail's readings that have been followed
        self.tail: Array = np.zeros((0, columns))
        self.settled_until = -np.inf

    def add(self, rows: Array) -> None:
        """Take readings from ``settled_until`` on. Those of the same time keep their order."""
        earliest = rows[:, TIME].min()
        if self._count and earliest < self.tail[self._count - 1, TIME]:
            self.rewind()
        tail = joined(self.tail, rows)
        in_order = (np.diff(tail[-len(rows) - 1 :, TIME]) >= 0).all()
        self.tail = tail if in_order else tail[np.argsort(tail[:, TIME], kind="stable")]

    def rewind(self) -> None:
        self._followed, self._count = self._settled, 0

    def series(self, fill: Fill) -> Series:
        """``fill`` gives readings the covariates that they lack."""
        if len(self.tail) - self._count > self._followed.slack:
            self._followed = self._followed.after(fill(self.tail[self._count :]))
            self._count = len(self.tail)
        return self._followed

    def settle(self, fill: Fill, *, until: float = np.inf) -> None:
        """Shorten a long tail, though not past ``until`` unless it is very long."""
        if len(self.tail) <= 2 * TAIL:
            return
        waiting = int(np.searchsorted(self.tail[:, TIME], until))
        cut = max(min(len(self.tail) - TAIL, waiting), len(self.tail) - 16 * TAIL)
        if cut >= TAIL:
            self._settled = self._settled.after(fill(self.tail[:cut]))
            self.settled_until, self.tail = self.tail[cut - 1, TIME], self.tail[cut:].copy()
            self._count -= cut
            if self._count <= 0:
                self.rewind()
