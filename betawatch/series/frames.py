"""Lines up the readings of several channels, for the joint test.

A frame is a row of a time, a value for each channel or NaN, and the covariates. A message is the
readings that were sent together. Its key, of its time and its number of arrival, gives its place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import appended
from betawatch.model.compiled import CompiledModel
from betawatch.series.blocks import Blocks
from betawatch.series.rows import GIVEN, HIGH, LOW, NO_ROWS, TIME, run_starts

VALUES = 1  # the column of the first channel


class Frames(NamedTuple):
    rows: Array
    keys: Array  # shape (frames, 2): from which message on a verdict on each frame applies


class Framing(Stored):
    """Messages share a frame if they come within half a gap, and no channel comes twice.

    So readings that are taken in turn are paired, and so is a slow channel with a fast one. For
    channels with a ``block``, each block is a frame.
    """

    stored = ("_open", "_latest", "_count")

    def __init__(self, model: CompiledModel, names: Sequence[str]) -> None:
        self._size, self._block = len(names), (block := model.channels[names[0]].block)
        self._blocks = Blocks(block, model.timezone) if block else None
        self._may_stick = [bool(model.channels[name].frozen) for name in names]
        covariates = [*dict.fromkeys(each for name in names for each in model.covariates[name])]
        first = VALUES + len(names)
        self.columns = [[first + covariates.index(x) for x in model.covariates[k]] for k in names]
        self.width = first + len(covariates)
        self.is_plain = not (block or covariates or any(self._may_stick))
        # The open frame's messages: each a frame's columns, a gap or else counts, and a number.
        self._open = NO_ROWS
        self._latest = np.full((len(names), 2), np.nan)  # each channel's time and value
        self._count: Array = np.zeros(len(names))  # of the readings in the last block

    @property
    def is_open(self) -> bool:
        return bool(len(self._open))

    def is_in_open_block(self, time: float) -> bool:
        if not (self._blocks and self.is_open):
            return False
        return bool(self._blocks.starts(np.array([time]))[0] == self._open[0, TIME])

    def push(self, readings: Sequence[tuple[Array, Array]]) -> Frames:
        """Take each channel's later rows and their numbers, and return the frames that close."""
        messages = self._messages(readings)
        if not len(messages):
            return Frames(messages[:, : self.width], messages[:, :2])
        frames = self._by_block(messages) if self._blocks else self._by_time(messages)
        is_joint = np.isfinite(frames.rows[:, VALUES : VALUES + self._size]).sum(axis=1) > 1
        return Frames(frames.rows[is_joint], frames.keys[is_joint])

    def _messages(self, readings: Sequence[tuple[Array, Array]]) -> Array:
        """Return rows of a frame's columns, the least gap of its channels, and its number."""
        numbers, places = np.unique(np.concatenate([n for _, n in readings]), return_inverse=True)
        messages, latest = np.full((len(numbers), self.width + 2), np.nan), self._latest.copy()
        messages[:, -2], messages[:, -1] = np.inf, numbers
        for index, (rows, _) in enumerate(readings):
            own, places = places[: len(rows)], places[len(rows) :]
            if not len(rows):
                continue
            before = np.concatenate((latest[index, None], rows[:-1, :HIGH]))
            counts = (rows[:, LOW] == rows[:, HIGH]) & ~np.isnan(rows[:, GIVEN:]).any(axis=1)
            if self._may_stick[index]:
                counts &= rows[:, LOW] != before[:, LOW]
            messages[own, TIME], latest[index] = rows[:, TIME], rows[-1, :HIGH]
            messages[own, -2] = np.fmin(messages[own, -2], rows[:, TIME] - before[:, TIME])
            messages[own[counts], VALUES + index] = rows[counts, LOW]
            if self.columns[index]:
                messages[own[counts, None], self.columns[index]] = rows[counts, GIVEN:]
        self._latest = latest
        return messages[np.argsort(messages[:, TIME], kind="stable")]

    def _by_time(self, messages: Array) -> Frames:
        messages = appended(self._open, messages)
        is_sent = np.isfinite(messages[:, VALUES : VALUES + self._size])
        starts = np.arange(len(messages) + 1) if is_sent.all() else self._starts(messages, is_sent)
        closed, self._open = messages[: starts[-1]], messages[starts[-1] :].copy()
        rows = np.fmin.reduceat(closed, starts[:-1]) if len(closed) else closed
        return Frames(rows[:, : self.width], closed[starts[:-1]][:, [TIME, -1]])

    def _starts(self, messages: Array, is_sent: Array) -> Indices:
        """Return where each frame begins. The last is still open, and may be empty."""
        starts, held, began, gap, full = [0], 0, 0.0, 0.0, 2**self._size - 1
        sets = (is_sent @ 2 ** np.arange(self._size)).tolist()
        each = zip(sets, messages[:, TIME].tolist(), messages[:, -2].tolist(), strict=True)
        for index, (channels, time, own_gap) in enumerate(each):
            if index > starts[-1] and (channels & held or 2 * (time - began) > min(gap, own_gap)):
                starts.append(index)
            if index == starts[-1]:
                held, began, gap = 0, time, own_gap
            if (held := held | channels) == full:
                starts.append(index + 1)
        return np.array(starts)

    def _by_block(self, messages: Array) -> Frames:
        assert self._block
        assert self._blocks
        values, width = messages[:, VALUES : self.width], self.width
        table = np.column_stack(
            [self._blocks.starts(messages[:, TIME]), values, np.isfinite(values)]
        )
        keys = np.concatenate((np.zeros((len(self._open), 2)), messages[:, [TIME, -1]]))
        table = appended(self._open, table)
        starts = run_starts(np.maximum.accumulate(table[:, TIME]))
        values, counts = table[:, VALUES:width], np.add.reduceat(table[:, width:], starts)
        with np.errstate(invalid="ignore"):
            merged = np.add.reduceat(np.nan_to_num(values) * table[:, width:], starts) / counts
        if self._block.take != "mean":
            extreme = np.fmax if self._block.take == "max" else np.fmin
            merged[:, : self._size] = extreme.reduceat(values[:, : self._size], starts)
        table = np.column_stack([table[starts, TIME], merged, counts])
        closed, self._open = table[:-1, :width].copy(), table[-1:].copy()
        counts = np.vstack([self._count, counts[:-1, : self._size]])
        closed[:, VALUES : VALUES + self._size][2 * counts[1:] < counts[:-1]] = np.nan
        self._count = counts[-1]
        return Frames(closed, keys[starts[1:]])
