"""Turns a fast signal into one observation for each block of local time.

A block's coverage is the share of its 24 parts that have a reading, relative to the best block so
far, so the sampling rate need not be known. The maximum of a block that is open, or poorly
covered, says only that the true one is at least as large, and counts as that bound.
"""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from betawatch.arrays import Array
from betawatch.model.timing import Block
from betawatch.series.rows import GIVEN, HIGH, LOW, TIME, joined, run_starts

_PARTS = 24
_HELD = 3  # blocks; the first has no earlier one to be compared with
_MONDAY = 4 * 86400  # the first after 1970 began
# A block is its number, its count of readings, a bit for each covered part, and then a row.
_NUMBER, _COUNT, _COVERED, _ROW = 0, 1, 2, 3


class Blocks:
    def __init__(self, block: Block, zone: str) -> None:
        self._block, self._zone = block, zone
        self._held: Array | None = None
        self._best = 0
        self.partial = 0  # closed blocks with too little coverage

    def push(self, rows: Array) -> Array:
        """Return the observations of the blocks that no longer need to be held."""
        if not len(rows):
            return rows
        position = self._position(rows[:, TIME])
        number = np.floor(position)
        parts = np.exp2(np.floor((position - number) * _PARTS))
        blocks = self._merged(
            joined(self._held, np.column_stack([number, np.ones(len(rows)), parts, rows]))
        )
        best = np.maximum.accumulate(np.maximum(_covered(blocks), self._best))
        self._held, self._best = blocks[-_HELD:], int(best[-1])
        return self._observations(blocks[:-_HELD], best[_HELD:], is_open=False)

    def flush(self, now: float) -> Array | None:
        """Return the observations of the held blocks, as they stand at this time."""
        if self._held is None:
            return None
        is_open = self.is_open(now)
        return self._observations(self._held, np.full(len(self._held), self._best), is_open=is_open)

    def is_open(self, now: float) -> bool:
        return (
            self._held is not None
            and self._position(np.array([now]))[0] < self._held[-1, _NUMBER] + 1
        )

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

    def _position(self, times: Array) -> Array:
        """Return the blocks' numbers, with how far through its block each time is."""
        local = times + self._offsets(times)
        if years := self._block.years:
            year = local.astype("datetime64[s]").astype("datetime64[Y]")
            start, end = (each.astype("datetime64[s]").astype(float) for each in (year, year + 1))
            return np.asarray((year.astype(float) + 1970 + (local - start) / (end - start)) / years)
        every = self._block.every.total_seconds()
        # Blocks of an hour or less are the same in summer time, and so none is repeated.
        local = times + (local - times) % 3600 if 3600 % every == 0 else local
        return np.asarray((local - _MONDAY + 1e-6) / every)

    def _offsets(self, times: Array) -> Array | float:
        if self._zone == "UTC":
            return 0.0
        quarters, index = np.unique(times // 900, return_inverse=True)
        zone, epoch = ZoneInfo(self._zone), datetime.fromtimestamp(0, UTC)
        moments = (
            (epoch + timedelta(seconds=900 * each)).astimezone(zone) for each in quarters.tolist()
        )
        return np.array([(each.utcoffset() or timedelta()).total_seconds() for each in moments])[
            index
        ]


def _covered(blocks: Array) -> Array:
    return np.asarray(np.bitwise_count(blocks[:, _COVERED].astype(np.int64)))
