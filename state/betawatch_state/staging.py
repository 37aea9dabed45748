"""A file's readings, in a scratch database on disk until all of the file has been understood.

Nothing of a refused file thus reaches the store, and a file of any length takes the same memory.
"""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple, Self

from betawatch.model.values import Value
from betawatch_state.database import StoreError, time_or_none, to_microseconds
from betawatch_state.repeats import Identity, Measured
from betawatch_state.values import decode, encode

_JOIN = """
    update staged set joint = j.first from (
        select n, min(n) over (partition by asset, time, sender_id, turn) as first from (
            select *, rowid as n,
                row_number() over (partition by asset, time, sender_id, channel order by rowid)
                as turn
            from staged where joint is null)
    ) as j where staged.rowid = j.n"""
_READ = """
    select asset, joint, time, sender_id, channel, value,
        row_number() over (partition by asset, channel, time, value, sender_id order by joint) - 1
    from staged order by asset, joint, rowid"""


class StagedObservation(NamedTuple):
    values: dict[str, Value]
    time: datetime | None
    id: str | None


class Part(NamedTuple):
    asset: str
    observations: list[StagedObservation]
    earlier: dict[Identity, int]
    """How many equal readings the earlier parts had, where they had any."""


class StagedChannel(NamedTuple):
    asset: str
    channel: str
    readings: int
    untimed: int
    first: datetime | None
    last: datetime | None


class Staging:
    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.execute("create table staged (asset, joint, channel, time, value, sender_id)")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._db.close()

    def fill(self, observed: Iterable[tuple[str, Measured]], *, join: bool = False) -> None:
        """Replace what it holds. To ``join`` is to make one observation of what shares a time."""

        def rows() -> Iterator[tuple[object, ...]]:
            count = 0
            for asset, each in observed:
                time = None if each.time is None else to_microseconds(each.time)
                joint = None if join and (each.time or each.id) else count + 1
                count += len(each.values)
                for channel, value in each.values.items():
                    yield asset, joint, channel, time, encode(value), each.id

        with _scratch(), self._db:
            self._db.execute("delete from staged")
            self._db.executemany("insert into staged values (?, ?, ?, ?, ?, ?)", rows())
            if join:
                self._db.execute(_JOIN)

    def tallies(self) -> list[StagedChannel]:
        sql = """select asset, channel, count(*), sum(time is null and sender_id is null),
                 min(time), max(time) from staged group by asset, channel order by min(rowid)"""
        with _scratch():
            rows = self._db.execute(sql).fetchall()
        return [StagedChannel._make([*row[:4], *map(time_or_none, row[4:])]) for row in rows]

    def first_values(self, asset: str, channel: str, count: int) -> list[Value]:
        sql = "select value from staged where asset = ? and channel = ? order by rowid limit ?"
        return [decode(value) for (value,) in self._db.execute(sql, (asset, channel, count))]

    def parts(self, size: int = 5000) -> Iterator[Part]:
        """Yield each asset's observations in the file's order, about ``size`` readings at once."""
        with _scratch():
            for asset, rows in groupby(self._db.execute(_READ), itemgetter(0)):
                part, count = Part(asset, [], {}), 0
                seen: set[Identity] = set()
                for _, group in groupby(rows, itemgetter(1)):
                    if count >= size:
                        yield part
                        part, count, seen = Part(asset, [], {}), 0, set()
                    values = {}
                    for _, _, time, sender_id, channel, value, earlier in group:
                        values[channel] = decode(value)
                        if sender_id is None and (key := (asset, channel, time, value)) not in seen:
                            seen.add(key)
                            part.earlier.update({key: earlier} if earlier else {})
                    part.observations.append(
                        StagedObservation(values, time_or_none(time), sender_id)
                    )
                    count += len(values)
                yield part

    def in_time_order(self) -> Iterator[tuple[str, StagedObservation]]:
        sql = "select joint, asset, time, sender_id, channel, value from staged"
        with _scratch():
            rows = self._db.execute(f"{sql} order by time, asset, joint, rowid")
            for (_, asset, time, sender_id), group in groupby(rows, itemgetter(0, 1, 2, 3)):
                values = {channel: decode(value) for *_, channel, value in group}
                yield asset, StagedObservation(values, time_or_none(time), sender_id)


@contextmanager
def _scratch() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise StoreError(f"A scratch file: {error}. TMPDIR chooses its folder.") from error
