"""Turns a fast signal into one observation for each block of local time.

A block's coverage is the share of its 24 parts that have a reading, relative to the best block so
far, so the sampling rate need not be known. The maximum of a block that is open, or poorly
covered, says only that the true one is at least as large, and counts as that bound.
"""

from datetime import timedelta
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import appended
from betawatch.model.timing import Block
from betawatch.series.rows import GIVEN, HIGH, LOW, NO_ROWS, TIME, moment, run_starts

_PARTS = 24
_HELD = 4  # blocks, since the very first has only later ones to be compared with
_QUARTER = 900  # of an hour, within which no clock is changed
_MONDAY = 4 * 86400  # the first after 1970 began
# A block is its number, its count of readings, a bit for each covered part, and then a row.
_NUMBER, _COUNT, _COVERED, _ROW = 0, 1, 2, 3


class Blocks(Stored):
    stored = ("_held", "_best", "_latest", "partial")

    def __init__(self, block: Block, zone: str) -> None:
        self._block, self._calendar = block, _Calendar(block.every, block.years, zone)
        self._held = NO_ROWS
        self._best = 0  # the most parts that a block has covered
        self._latest = 0.0  # the time of the latest reading
        self.partial = 0  # closed blocks with too little coverage

    def push(self, rows: Array) -> Array:
        """Return the observations of the blocks that no longer need to be held."""
        if not len(rows):
            return rows
        number, part = self._calendar.locate(rows[:, TIME])
        single = np.column_stack([number, np.ones(len(rows)), np.exp2(part), rows])
        blocks = self._merged(appended(self._held, single))
        best = np.maximum.accumulate(np.maximum(_covered(blocks), self._best))
        self._held, self._best = blocks[-_HELD:].copy(), int(best[-1])
        self._latest = float(rows[-1, TIME])
        # The last block may be incomplete, so comparing with it would depend on the batching.
        return self._observations(blocks[:-_HELD], best[_HELD - 1 : -1], is_open=False)

    def flush(self, *, is_open: bool) -> Array:
        """Return the observations of the held blocks, as they stand."""
        if not len(self._held):
            return NO_ROWS
        return self._observations(self._held, np.full(len(self._held), self._best), is_open=is_open)

    def starts(self, times: Array) -> Array:
        """Return when the block of each time began."""
        passed = self._calendar.position(times) % 1 * self._block.every.total_seconds()
        return np.round(times - passed, 3)

    def is_open(self, now: float) -> bool:
        return bool(len(self._held) and _place(self._calendar, now)[0] <= self._held[-1, _NUMBER])

    def can_wait(self, rows: Array, now: float) -> bool:
        """Whether these rows change neither the last block's coverage nor what it counts as."""
        place = _place(self._calendar, float(rows[-1, TIME]))
        if not len(self._held) or place != _place(self._calendar, self._latest):
            return False
        if self._block.take == "mean":
            return self.is_open(now)
        if self._block.take == "max":
            return bool(rows[:, HIGH].max() < self._held[-1, _ROW + LOW])
        return bool(rows[:, LOW].min() > self._held[-1, _ROW + HIGH])

    def _observations(self, blocks: Array, best: Array, *, is_open: bool) -> Array:
        rows = blocks[:, _ROW:].copy()
        is_partial = _covered(blocks) < self._block.coverage * best
        self.partial += int(is_partial[: len(blocks) - is_open].sum())
        is_partial[len(blocks) - is_open :] = True
        if self._block.take == "mean":
            rows = rows[~is_partial]
        elif self._block.take == "max":
            rows[is_partial, HIGH] = np.inf
        else:
            rows[is_partial, LOW] = -np.inf
        return rows[np.isfinite(rows[:, LOW]) | np.isfinite(rows[:, HIGH])]

    def _merged(self, blocks: Array) -> Array:
        # The hour that comes twice in autumn stays with the block that it follows.
        starts = run_starts(np.maximum.accumulate(blocks[:, _NUMBER]))
        counts, rows = np.add.reduceat(blocks[:, _COUNT], starts), blocks[:, _ROW:]
        covered = np.bitwise_or.reduceat(blocks[:, _COVERED].astype(np.int64), starts)
        lengths = np.diff(starts, append=len(blocks))
        if self._block.take == "mean":
            merged = np.add.reduceat(
                rows * (blocks[:, _COUNT] / counts.repeat(lengths))[:, None], starts
            )
        else:
            is_max = self._block.take == "max"
            rank = -rows[:, LOW] if is_max else rows[:, HIGH]
            merged = rows[np.lexsort((rank, starts.repeat(lengths)))[starts]]
            merged[:, LOW:GIVEN] = (np.maximum if is_max else np.minimum).reduceat(
                rows[:, LOW:GIVEN], starts
            )
        return np.column_stack([blocks[starts, _NUMBER], counts, covered, merged])


class _Calendar(NamedTuple):
    every: timedelta
    years: int | None
    zone: str

    def locate(self, times: Array) -> tuple[Array, Array]:
        """Return the number of each time's block, and that of its part of the block."""
        number = np.floor(position := self.position(times))
        return number, np.floor((position - number) * _PARTS)

    def position(self, times: Array) -> Array:
        local, every = times + self._offsets(times), self.every.total_seconds()
        if self.years:
            year = local.astype("datetime64[s]").astype("datetime64[Y]")
            start, end = (each.astype("datetime64[s]").astype(float) for each in (year, year + 1))
            position = (year.astype(float) + 1970 + (local - start) / (end - start)) / self.years
        else:
            # Blocks of an hour or less are the same in summer time, and so none is repeated.
            local = times + (local - times) % 3600 if 3600 % every == 0 else local
            position = (local - _MONDAY + 1e-6) / every
        return np.asarray(position)

    def _offsets(self, times: Array) -> Array | float:
        if self.zone == "UTC":
            return 0.0
        quarters, index = np.unique(times // _QUARTER, return_inverse=True)
        zone = ZoneInfo(self.zone)
        moments = (moment(_QUARTER * each).astimezone(zone) for each in quarters.tolist())
        offsets = [(each.utcoffset() or timedelta()).total_seconds() for each in moments]
        return np.array(offsets)[index]


@lru_cache(maxsize=256)  # the channels of one message all ask about the same time
def _place(calendar: _Calendar, time: float) -> tuple[float, float, float]:
    """Return a time's block, part and quarter of an hour. Times between two alike are alike too."""
    number, part = calendar.locate(np.array([time]))
    return number.item(), part.item(), time // _QUARTER


def _covered(blocks: Array) -> Array:
    return np.asarray(np.bitwise_count(blocks[:, _COVERED].astype(np.int64)))
