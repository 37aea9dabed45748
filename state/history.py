"""The readings that count, as columns: those not retracted, and not from before a fresh start."""

from collections.abc import Collection, Iterator
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from betawatch.model.values import Value
from state.database import Table, from_microseconds, to_microseconds
from state.values import decode

_BATCH = 10_000
_COLUMNS = "select id, observation, time, channel, value from readings"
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

    def last(self, asset: str) -> int:
        return self._database.value("select max(id) from readings where asset = ?", asset) or 0

    def by_arrival(
        self, asset: str, since: datetime | None, after: int, end: int
    ) -> Iterator[tuple[Batch, int]]:
        """Yield each batch with the last reading that has been looked at."""
        sql = f"""{_COLUMNS} indexed by readings_in_order
                  where asset = ? and id > ? and id <= ? and time >= ? and {_NOT_RETRACTED}"""
        ahead = """select observation - 1 from readings
                   where asset = ? and id > ? order by id limit 1 offset ?"""
        while after < end:
            # The batch ends with an observation, whose number is that of its first reading.
            stop = self._database.value(ahead, asset, after, _BATCH)
            stop = end if stop is None or not after < stop < end else stop
            rows = self._database.execute(sql, asset, after, stop, _start(since))
            yield _batch(rows), (after := stop)

    def by_time(
        self, asset: str, channels: Collection[str], since: datetime | None, end: int
    ) -> Iterator[Batch]:
        where = "indexed by readings_by_time where asset = ? and channel = ? and time >= ?"
        ahead = f"select time from readings {where} order by time limit 1 offset ?"
        sql = f"{_COLUMNS} {where} and time <= ? and id <= ? and {_NOT_RETRACTED}"
        start: int | None = _start(since)
        while start is not None:
            ends = [self._database.value(ahead, asset, each, start, _BATCH) for each in channels]
            stop = min((each for each in ends if each is not None), default=None)
            until = 2**62 if stop is None else stop
            yield _batch(
                [
                    row
                    for each in channels
                    for row in self._database.execute(sql, asset, each, start, until, end)
                ]
            )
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
        tests = {
            "asset = ?": asset,
            "sender_id = ?": sender_id,
            "channel = ?": channel,
            "value = ?": value,
        }
        given: dict[str, object] = {test: each for test, each in tests.items() if each is not None}
        if times:
            given |= {
                "time >= ?": to_microseconds(times[0]),
                "time <= ?": to_microseconds(times[1]),
            }
        rows = self._database.execute(
            f"{_COLUMNS} where {' and '.join(given)} order by id", *given.values()
        )
        return [
            Found(i, name, from_microseconds(time), decode(value))
            for i, _, time, name, value in rows
        ]


def _start(since: datetime | None) -> int:
    return to_microseconds(since) if since else -(2**62)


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
