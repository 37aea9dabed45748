"""The readings that count, as columns: those not retracted, and not from before a fresh start."""

import heapq
from collections.abc import Collection, Iterable, Iterator
from datetime import datetime
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from betawatch.model.values import Value
from betawatch_state.database import (
    EARLIEST,
    LATEST,
    from_microseconds,
    lower_bound,
    to_microseconds,
)
from betawatch_state.packs import RECORD, PackedTable, Records, Row
from betawatch_state.values import decode

_BATCH = 10_000
_COUNTED_AT_ONCE = 50_000
_SELECT = f"select {', '.join(RECORD.names or ())}"
_selected = attrgetter(*RECORD.names or ())


class Batch(NamedTuple):
    """A row for each observation, in order of arrival. NaN marks a channel that it lacks."""

    times: NDArray[np.float64]  # seconds since 1970
    values: dict[str, NDArray[Any]]
    size: int  # the number of values
    latest: int  # its latest time in microseconds; if it is empty, earlier than any time

    def from_time(self, start: int) -> "Batch":
        kept = self.times >= start / 1e6
        values = {name: column[kept] for name, column in self.values.items()}
        size = sum(int((column == column).sum()) for column in values.values())
        return Batch(self.times[kept], values, size, self.latest if size else EARLIEST)


class Found(NamedTuple):
    reading: int
    channel: str
    time: datetime
    value: Value


class History(PackedTable):
    """The store is free between batches. Each method reads up to the reading ``end``."""

    def by_arrival(
        self, asset: str, since: datetime | None, after: int, end: int, before: int | None = None
    ) -> Iterator[tuple[Batch, int]]:
        """Yield each batch with the last reading that has been looked at.

        With ``before``, in microseconds, only readings of an earlier time are included.
        """
        sql = f"""{_SELECT} from readings indexed by readings_in_order
                  where asset = ? and id > ? and id <= ? and time between ? and ?"""
        times = lower_bound(since), LATEST if before is None else before - 1
        for ids in self._packs.stretches(asset, after, end, _BATCH):
            with self._database.snapshot():
                rows = self._database.execute(sql, asset, *ids, *times)
                packs = self._packs.overlapping(asset, ids, times)
            yield self._batch(rows, [pack.records(ids, times) for pack in packs]), ids[1]

    def by_time(
        self,
        asset: str,
        channels: Collection[str],
        start: int | None,
        end: int,
        size: int = _BATCH,
        until: int = LATEST,
    ) -> Iterator[tuple[Batch, int | None]]:
        """Yield each batch with the ``start`` of the next, in microseconds; None after the last.

        All readings of one time are in one batch, and none is later than ``until``.
        """
        sql = f"""{_SELECT} from readings_by_channel
                  where asset = ? and channel = ? and time between ? and ? and id <= ?"""
        periods = self._periods(asset, channels, EARLIEST if start is None else start, size)
        for first, last in periods:
            rows, times = [], (first, min(last, until))
            with self._database.snapshot():
                for channel in channels:
                    rows += self._database.execute(sql, asset, channel, *times, end)
                packs = self._packs.overlapping(asset, (0, end), times)
            batch = self._batch(rows, [pack.records((0, end), times, channels) for pack in packs])
            yield batch, None if last >= until else last + 1
            if last >= until:
                return

    def count(self, asset: str, since: datetime | None, after: int, end: int) -> int:
        """Return how many values ``by_arrival`` would yield."""
        times = lower_bound(since), LATEST
        sql = f"""select count(*) from readings indexed by readings_in_order
                  where asset = ? and id > ? and id <= ? {"and time >= ?" if since else ""}
                  and id not in (select reading from corrections where reading between ?2 and ?3)"""
        total = 0
        for ids in self._packs.stretches(asset, after, end, _COUNTED_AT_ONCE):
            with self._database.snapshot():
                total += self._database.value(sql, asset, *ids, *(times[:1] if since else ()))
                packs = self._packs.overlapping(asset, ids, times)
            if self._packs.is_cut(asset, ids, times[0]) or self._packs.retracted(*ids):
                total += self._batch([], [pack.records(ids, times) for pack in packs]).size
            else:
                total += sum(pack.size for pack in packs)
        return total

    def find(
        self,
        asset: str,
        *,
        sender_id: str | None,
        channel: str | None,
        times: tuple[datetime, datetime] | None,
        value: float | None,
    ) -> list[Found]:
        """Return the readings that match all that is given, retracted or not."""
        tests = {"sender_id": sender_id, "channel": channel, "value": value}
        given = {column: each for column, each in tests.items() if each is not None}
        start, until = map(to_microseconds, times) if times else (EARLIEST, LATEST)
        where = "".join(f" and {column} = ?" for column in given)
        table = "readings_by_channel" if channel and sender_id is None else "readings"
        sql = f"{_SELECT} from {table} where asset = ? and time between ? and ?{where}"
        rows = self._database.execute(sql, asset, start, until, *given.values())
        packs = self._packs.overlapping(asset, (0, LATEST), (start, until))
        packed: Iterable[Row] = (row for pack in packs for row in pack.rows)
        if sender_id is not None:
            packed = self._packs.by_keys(asset, {sender_id})
        rows += [
            _selected(row)
            for row in packed
            if start <= row.time <= until and all(getattr(row, k) == given[k] for k in given)
        ]
        return [
            Found(i, name, from_microseconds(time), decode(value))
            for i, _, time, name, value in sorted(set(rows))
        ]

    def _periods(
        self, asset: str, channels: Collection[str], start: int, least: int
    ) -> Iterator[tuple[int, int]]:
        """Divide the time from ``start`` on into periods of one to two times ``least`` values."""
        step = -(-least // max(len(channels), 1))

        def marks(channel: str) -> Iterator[tuple[int, int]]:
            sql = """select time from readings_by_channel
                     where asset = ? and channel = ? and time > ? order by time limit 1 offset ?"""
            time = start - 1
            while (time := self._database.value(sql, asset, channel, time, step - 1)) is not None:
                yield time, step

        # A mark says that so many more values lie at or before its time.
        first, size = start, 0
        for time, count in heapq.merge(self._packs.marks(asset, start), *map(marks, channels)):
            size += count if time >= first else 0
            if size >= least:
                yield first, time
                first, size = time + 1, 0
        yield first, LATEST

    def _batch(self, rows: list[Any], packed: list[Records]) -> Batch:
        records = np.array(rows, RECORD)
        if packed:
            records = np.concatenate([records, *packed])
        ids = records["id"]
        if len(ids) and (retracted := self._packs.retracted(int(ids.min()), int(ids.max()))):
            records = records[~np.isin(ids, [*retracted])]
        return _pivot(records)


def _pivot(records: Records) -> Batch:
    if not len(records):
        return Batch(np.zeros(0), {}, 0, EARLIEST)
    _, first, row = np.unique(records["observation"], return_index=True, return_inverse=True)
    channels, values = records["channel"].tolist(), records["value"]
    numbers = {name: i for i, name in enumerate(dict.fromkeys(channels))}
    column = np.fromiter(map(numbers.__getitem__, channels), np.intp, len(channels))
    try:
        values = values.astype(float)
    except ValueError:  # There are bounds or data sets among them, as JSON.
        values = np.fromiter(map(decode, values), object)
    table = np.full((len(numbers), len(first)), np.nan, values.dtype)
    table[column, row] = values
    times = records["time"][first]
    return Batch(times / 1e6, dict(zip(numbers, table, strict=True)), len(row), int(times.max()))
