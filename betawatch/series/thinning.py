"""A bounded sample of rows, spread evenly over a whole record."""

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import appended
from betawatch.series.rows import NO_ROWS

_GOLDEN = (5**0.5 - 1) / 2


class ThinnedRuns(Stored):
    """Runs of consecutive rows, of which half go whenever there are too many."""

    stored = ("rows", "numbers", "seen", "_stride")

    def __init__(self, run: int, most: int) -> None:
        self._run, self._most = run, most
        self.rows = NO_ROWS
        self.numbers: Array = np.zeros(0)  # of the rows, in the whole record
        self.seen, self._stride = 0, 1

    def add(self, rows: Array) -> "ThinnedRuns":
        numbers = np.append(self.numbers, self.seen + np.arange(len(rows)))
        stride = self._stride
        # Runs at equal intervals might all fall in one season, or at one time of day.
        lots = numbers // self._run * _GOLDEN % 1
        while (kept := lots * stride < 1).sum() > self._most:
            stride *= 2
        return self.copy(
            rows=appended(self.rows, rows)[kept],
            numbers=numbers[kept],
            seen=self.seen + len(rows),
            _stride=stride,
        )
