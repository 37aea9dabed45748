"""Read-only queries for the dashboard and the report.

Those behind a page read a bounded number of rows, however many years the store holds.
"""

import json
from dataclasses import dataclass
from datetime import datetime
from itertools import chain, pairwise
from typing import NamedTuple

from betawatch.model.values import Value
from betawatch_state.database import (
    LATEST,
    from_microseconds,
    lower_bound,
    time_or_none,
    to_microseconds,
)
from betawatch_state.packs import PackedTable
from betawatch_state.values import decode


@dataclass(frozen=True)
class Point:
    """The part of a past assessment that is drawn."""

    time: datetime
    quality: str
    pf: dict[str, float | None]


@dataclass(frozen=True)
class Reading:
    id: int
    channel: str
    time: datetime
    value: Value
    retracted: bool


class ChartReadings(NamedTuple):
    readings: list[Reading]
    complete: bool


class Tally(NamedTuple):
    readings: int
    first: datetime
    last: datetime


class Overview(PackedTable):
    def history(self, asset: str, since: datetime | None, points: int) -> list[Point]:
        """Return the ends of ``points`` slices of time, and the pinned ones, oldest first.

        The first may be from before ``since``: it is the one that was in force then.
        """
        sql = """with period as (select id, time, pinned from assessments
                                 where asset = ?1 and time >= ?2),
                      slice as (select 1 + (max(time) - min(time)) / ?3 as width from period)
                 select time, json_extract(text, '$.quality'), json_extract(text, '$.pf')
                 from assessments where id in (
                     select max(id) from period, slice group by time / width
                     union select min(id) from period
                     union select max(id) from assessments where asset = ?1 and time < ?2
                     union select id from (select id from period where pinned
                                           order by id desc limit ?3))
                 order by time, id"""
        rows = self._database.execute(sql, asset, lower_bound(since), points)
        return [Point(from_microseconds(time), word, json.loads(pf)) for time, word, pf in rows]

    def events(self, asset: str | None, count: int | None) -> list[str]:
        """Return the alerts' events, the newest first, less the arming of each new rule."""
        sql = f"""select text from alerts where {"?1 is null" if asset is None else "asset = ?1"}
                  and json_extract(text, '$.event') != 'armed' order by id desc limit ?2"""
        return [text for (text,) in self._database.execute(sql, asset, count or -1)]

    def readings(
        self, asset: str, *, channel: str | None = None, before: int | None = None, count: int
    ) -> list[Reading]:
        """Return the last to arrive or, of one channel, the latest; ``before`` is a reading."""
        if channel is None:
            source = "readings as r where asset = ? and id < ? order by id desc limit ?"
            return self._readings(source, asset, before or LATEST, count)
        last = self._database.execute("select time, value, id from readings where id = ?", before)
        source = """readings_by_channel as r where asset = ? and channel = ?
                   and (time, value, id) < (?, ?, ?)
                   order by time desc, value desc, id desc limit ?"""
        return self._readings(source, asset, channel, *(last[0] if last else [LATEST] * 3), count)

    def latest(self, asset: str, channel: str) -> Reading | None:
        """Return the channel's latest reading that is not retracted."""
        source = """readings_by_channel as r where asset = ? and channel = ?
                   and not exists (select 1 from corrections where reading = r.id)
                   order by time desc, value desc, id desc limit 1"""
        return next(iter(self._readings(source, asset, channel)), None)

    def series(
        self, asset: str, channel: str, since: datetime | None, points: int
    ) -> ChartReadings:
        """Return a channel's readings in order or, if they are too many, some high and low ones.

        Those are the extremes of the last ``points`` readings in each slice of time.
        """
        source = """readings_by_channel as r where asset = ? and channel = ? and time >= ?
                   order by time, value, id limit ?"""
        readings = self._readings(source, asset, channel, lower_bound(since), points + 1)
        if len(readings) <= points:
            packed = self.packed_until(asset)
            is_whole = packed is None or not readings or readings[0].time > packed
            return ChartReadings(readings, complete=is_whole)
        [newest] = self.readings(asset, channel=channel, count=1)
        start, end = to_microseconds(readings[0].time), to_microseconds(newest.time) + 1
        slices = points // 2
        edges = [start + (end - start) * i // slices for i in range(slices + 1)]
        source = """readings as r where id in (
                       with slice as (select id, value, time from readings_by_channel
                                      where asset = ? and channel = ? and time >= ? and time < ?
                                      order by time desc limit ?)
                       select id from (select id, min(value) from slice
                                       union select id, max(value) from slice))
                   order by time"""
        extremes = [
            self._readings(source, asset, channel, *ends, points) for ends in pairwise(edges)
        ]
        return ChartReadings([each for pair in extremes for each in pair], complete=False)

    def has_reading(self, asset: str, reading: int) -> bool:
        sql = "select 1 from readings where id = ? and asset = ?"
        return bool(self._database.execute(sql, reading, asset))

    def packed_until(self, asset: str) -> datetime | None:
        """Up to then, ``readings`` and ``series`` give only what packing has left in the table."""
        return time_or_none(self._packs.horizons([asset]).get(asset))

    def retracted(self, asset: str) -> dict[int, Reading]:
        source = "readings as r where id in (select reading from corrections where asset = ?)"
        found = {each.id: each for each in self._readings(source, asset)}
        sql = "select reading from corrections where asset = ? and reading is not null"
        for number in {each for (each,) in self._database.execute(sql, asset)} - found.keys():
            for row in self._packs.by_id(asset, number - 1, number):
                time = from_microseconds(row.time)
                found[number] = Reading(number, row.channel, time, decode(row.value), True)
        return found

    def tallies(self, asset: str) -> dict[str, Tally]:
        """Count each channel's readings. It reads them all, so it is not for a page."""
        sql = "select channel, count(*), min(time), max(time) from {} asset = ? group by channel"
        found: dict[str, tuple[int, int, int]] = {}
        for channel, count, first, last in chain(
            self._database.execute(sql.format("readings where pending = 0 and"), asset),
            self._database.execute(sql.format("pending_readings where"), asset),
            ((x.channel, 1, x.time, x.time) for x in self._packs.by_id(asset, 0, LATEST)),
        ):
            total, earliest, latest = found.get(channel, (0, first, last))
            found[channel] = total + count, min(earliest, first), max(latest, last)
        return {
            channel: Tally(count, from_microseconds(first), from_microseconds(last))
            for channel, (count, first, last) in found.items()
        }

    def _readings(self, source: str, *parameters: object) -> list[Reading]:
        retracted = "exists (select 1 from corrections where reading = r.id)"
        sql = f"select id, channel, time, value, {retracted} from {source}"
        rows = self._database.execute(sql, *parameters)
        return [
            Reading(number, channel, from_microseconds(time), decode(value), bool(retracted))
            for number, channel, time, value, retracted in rows
        ]
