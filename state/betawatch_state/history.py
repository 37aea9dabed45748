"""The readings that count, as columns: those not retracted, and not from before a fresh start."""

from collections.abc import Collection, Iterator
from datetime import datetime
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from betawatch.model.values import Value
from betawatch_state.database import Database, Table, from_microseconds, to_microseconds
from betawatch_state.packs import Packs, Row
from betawatch_state.values import decode

_BATCH = 10_000
_NEVER = 2**62
_COLUMNS = "select id, observation, time, channel, value from readings"
_selected = attrgetter("id", "observation", "time", "channel", "value")
_NOT_RETRACTED = "not exists (select 1 from corrections where reading = readings.id)"


class Batch(NamedTuple):
    """A row for each observation. NaN or None marks a channel that it lacks."""

    times: NDArray[np.float64]  # seconds since 1970
    values: dict[str, NDArray[Any]]


class Found(NamedTuple):
    reading: int
    channel: str
    time: datetime
    value: Value


class History(Table):
    """The store is free between batches. Each method reads up to the reading ``end``."""

    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._packs = Packs(database)

    def last(self, asset: str) -> int:
        return self._database.value("select max(id) from readings where asset = ?", asset) or 0

    def by_arrival(
        self, asset: str, since: datetime | None, after: int, end: int
    ) -> Iterator[tuple[Batch, int]]:
        """Yield each batch with the last reading that has been looked at."""
        sql = f"""{_COLUMNS} indexed by readings_in_order
                  where asset = ? and id > ? and id <= ? and time >= ? and {_NOT_RETRACTED}"""
        start = _start(since)
        for stretch in self._packs.stretches(asset, after, end, _BATCH):
            rows = self._database.execute(sql, asset, *stretch, start)
            packed = [row for row in self._packs.by_id(asset, *stretch) if row.time >= start]
            yield self._joined(rows, packed), stretch[1]

    def by_time(
        self, asset: str, channels: Collection[str], since: datetime | None, end: int
    ) -> Iterator[Batch]:
        where = "indexed by readings_by_time where asset = ? and channel = ? and time >= ?"
        ahead = f"select time from readings {where} order by time limit 1 offset ?"
        sql = f"{_COLUMNS} {where} and time <= ? and id <= ? and {_NOT_RETRACTED}"
        start: int | None = _start(since)
        while start is not None:
            ends = [self._database.value(ahead, asset, each, start, _BATCH) for each in channels]
            ends.append(self._packs.next_time(asset, start))
            stop = min((each for each in ends if each is not None), default=None)
            until = _NEVER if stop is None else stop
            rows = [
                row
                for each in channels
                for row in self._database.execute(sql, asset, each, start, until, end)
            ]
            packed = self._packs.by_time(asset, start, until)
            yield self._joined(rows, [x for x in packed if x.channel in channels and x.id <= end])
            start = None if stop is None else stop + 1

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
        start, until = map(to_microseconds, times) if times else (-_NEVER, _NEVER)
        where = "".join(f" and {column} = ?" for column in given)
        sql = f"{_COLUMNS} where asset = ? and time between ? and ?{where}"
        rows = self._database.execute(sql, asset, start, until, *given.values())
        packed = (
            self._packs.by_time(asset, start, until)
            if sender_id is None
            else self._packs.by_key(asset, sender_id)
        )
        rows += [
            _selected(row)
            for row in packed
            if start <= row.time <= until and all(getattr(row, k) == given[k] for k in given)
        ]
        return [
            Found(i, name, from_microseconds(time), decode(value))
            for i, _, time, name, value in sorted(set(rows))
        ]

    def _joined(self, rows: list[Any], packed: list[Row]) -> Batch:
        """One that was being packed meanwhile may be in both, and takes the same cell."""
        if packed:
            retracted = self._packs.retracted(min(packed).id, max(packed).id)
            rows += [_selected(row) for row in packed if row.id not in retracted]
        return _batch(rows)


def _start(since: datetime | None) -> int:
    return to_microseconds(since) if since else -_NEVER


def _batch(rows: list[tuple[int, int, int, str, float | str]]) -> Batch:
    if not rows:
        return Batch(np.zeros(0), {})
    _, observations, times, channels, values = zip(*rows, strict=True)
    _, first, row = np.unique(observations, return_index=True, return_inverse=True)
    is_plain = str not in set(map(type, values))
    read = np.array(values) if is_plain else np.array([decode(each) for each in values], object)
    columns, names = {}, np.array(channels)
    for name in set(channels):
        columns[name] = np.full(len(first), np.nan, read.dtype)
        columns[name][row[names == name]] = read[names == name]
    return Batch(np.array(times)[first] / 1e6, columns)
