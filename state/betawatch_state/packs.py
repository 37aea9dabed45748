"""Old readings, thinned out of their table into compressed packs. Nothing of them is lost.

Dropping them would be wrong: an edited model, a retraction or a resent file may need any of them.
A reading only moves from the table to a pack, so a search in that order misses none.
"""

import hashlib
import json
import zlib
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Set
from datetime import datetime, timedelta
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from betawatch_state.database import EARLIEST, LATEST, MICROSECOND, Database, Table, to_microseconds
from betawatch_state.pending import Pending

SIZE = 4096  # Readings in a pack.
SLICE = 200  # Of so many readings of a channel, the lowest and the highest stay, for the charts.
_RISING = {"id", "observation", "time", "received"}  # Kept as differences, which compress.


class Row(NamedTuple):
    """A reading as it is stored, less its asset."""

    id: int
    observation: int
    channel: str
    time: int
    value: float | str
    sender_id: str | None
    received: int
    digest: int | None


COLUMNS = ", ".join(Row._fields)


RECORD = np.dtype(
    [("id", "i8"), ("observation", "i8"), ("time", "i8"), ("channel", "O"), ("value", "O")]
)
Records = NDArray[np.void]
"""An array of ``RECORD``: what an assessment needs of each reading."""
Span = tuple[int, int]
"""Of ids, those after the first up to the second. Of times, both ends are included."""


class Pack:
    """One pack's readings, which are parsed only as far as they are asked for."""

    def __init__(self, content: bytes) -> None:
        self._text = zlib.decompress(content)

    @property
    def size(self) -> int:
        ids = self._text[: self._text.index(b"]")]  # They are the first column.
        return 0 if ids.endswith(b"[") else ids.count(b",") + 1

    @cached_property
    def rows(self) -> list[Row]:
        columns = json.loads(self._text)
        full = (accumulate(columns[k]) if k in _RISING else columns[k] for k in Row._fields)
        return list(map(Row, *full))

    @cached_property
    def _records(self) -> Records:
        columns = json.loads(self._text)
        records = np.zeros(len(columns["id"]), RECORD)
        for name in RECORD.names or ():
            records[name] = np.cumsum(columns[name]) if name in _RISING else columns[name]
        return records

    def records(self, ids: Span, times: Span, channels: Collection[str] | None = None) -> Records:
        number, time = self._records["id"], self._records["time"]
        wanted = (ids[0] < number) & (number <= ids[1]) & (times[0] <= time) & (time <= times[1])
        if channels is not None:
            wanted &= np.fromiter(map(set(channels).__contains__, self._records["channel"]), bool)
        return self._records[wanted]

    @cached_property
    def copies(self) -> Counter[tuple[str, int, float | str]]:
        return Counter((row.channel, row.time, row.value) for row in self.rows)

    @cached_property
    def by_key(self) -> dict[str | int | None, list[Row]]:
        found: dict[str | int | None, list[Row]] = defaultdict(list)
        for row in self.rows:
            found[row.sender_id].append(row)
            found[row.digest].append(row)
        return found


_open = lru_cache(maxsize=3)(Pack)


class Packs(Table):
    """A pack holds whole observations of one asset, less the readings that stay in the table."""

    def thin(self, asset: str, keep: timedelta, now: datetime) -> bool:
        """Make one more pack of readings that were received long enough ago, and say if it did."""
        execute = self._database.execute
        with self._database.transaction():
            after = self._database.value("select max(last) from packs where asset = ?", asset) or 0
            where = "from readings where asset = ? and id > ?"
            ahead = f"select observation, received {where} order by id limit 1 offset ?"
            # Another SIZE stay, however old: the dashboard shows an idle sensor's last readings.
            if not execute(ahead, asset, after, 2 * SIZE):
                return False
            [(stop, received)] = execute(ahead, asset, after, SIZE)
            # A date far ahead comes from a wrong clock, and must not hold up those behind it.
            if abs(to_microseconds(now) - received) < keep // MICROSECOND:
                return False
            sql = f"select id {where} and observation > ? order by id limit 1"
            if (end := self._database.value(sql, asset, stop, stop)) is None:
                return False
            sql = f"select {COLUMNS} {where} and id < ? order by id"
            rows = [*map(Row._make, execute(sql, asset, after, end))]
            staying = {*_staying(rows), *self.retracted(rows[0].id, rows[-1].id)}
            # A pending reading is found through the first of its observation, which may go.
            Pending(self._database).index(asset, before=end)
            self._add(asset, rows, [row for row in rows if row.id not in staying])
        return True

    def stretches(self, asset: str, after: int, end: int, size: int) -> Iterator[Span]:
        """Divide the ids up to ``end`` between observations: each part is about ``size`` long."""
        # An observation's number is that of its first reading.
        ahead = """select observation - 1 from readings
                   where asset = ? and id > ? and id <= ? order by id limit 1 offset ?"""
        while after < end:
            stop = min(self._end_of_pack(asset, after + 1), end)
            cut = self._database.value(ahead, asset, after, stop, size)
            stop = cut if cut is not None and cut > after else stop
            yield after, stop
            after = stop

    def retracted(self, first: int, last: int) -> set[int]:
        sql = "select reading from corrections where reading between ? and ?"
        return {reading for (reading,) in self._database.execute(sql, first, last)}

    def horizons(self, assets: Iterable[str]) -> dict[str, int]:
        """Return the latest time of a packed reading, for those of the assets that have any."""
        sql = "select column1, (select max(latest) from packs where asset = column1) from ({})"
        found = self._database.execute_over(sql, [(each,) for each in assets])
        return {asset: latest for asset, latest in found if latest is not None}

    def marks(self, asset: str, start: int) -> Iterator[tuple[int, int]]:
        """Yield each pack's latest time and rough size, in order of time from ``start`` on."""
        sql = "select min(latest) from packs where asset = ? and latest >= ?"
        while (latest := self._database.value(sql, asset, start)) is not None:
            yield latest, SIZE
            start = latest + 1

    def overlapping(self, asset: str, ids: Span, times: Span) -> Iterator[Pack]:
        """Return the packs that may have such readings. Any that is made later is left out."""
        sql = """select id from packs where asset = ? and last > ? and last <= ? and first <= ?
                 and latest >= ? and earliest <= ?"""
        end = self._end_of_pack(asset, ids[1])
        found = self._database.execute(sql, asset, ids[0], end, ids[1], *times)
        return (self._load(number) for (number,) in found)

    def is_cut(self, asset: str, ids: Span, start: int) -> bool:
        """Say whether a pack among the ids reaches beyond them, or to before a time."""
        sql = """select 1 from packs indexed by packs_in_order
                 where asset = ?1 and last > ?2 and last <= ?4 and first <= ?3
                 and (first <= ?2 or last > ?3 or earliest < ?5)"""
        end = self._end_of_pack(asset, ids[1])
        return bool(self._database.execute(sql, asset, *ids, end, start))

    def by_id(self, asset: str, after: int, last: int) -> Iterator[Row]:
        for pack in self.overlapping(asset, (after, last), (EARLIEST, LATEST)):
            yield from (row for row in pack.rows if after < row.id <= last)

    def at_times(self, asset: str, times: list[int]) -> Iterator[Pack]:
        """Yield the packs whose period has any of some times, which are in order."""
        sql = """select id, earliest, latest from packs indexed by packs_by_time
                 where asset = ? and latest >= ? and earliest <= ?"""
        for number, earliest, latest in self._database.execute(sql, asset, times[0], times[-1]):
            if times[bisect_left(times, earliest)] <= latest:
                yield self._load(number)

    def by_keys(self, asset: str, keys: Set[str | int]) -> list[Row]:
        """Return those with one of some senders' ids, which are text, or digests."""
        sql = """select pack from ({}) cross join packed_keys on key = column2
                 cross join packs on id = pack and asset = column1"""
        found = self._database.execute_over(sql, [(asset, _hash(asset, key)) for key in keys])
        packs = (self._load(number) for (number,) in sorted(set(found)))
        return [row for pack in packs for key in keys for row in pack.by_key.get(key, ())]

    def _load(self, number: int) -> Pack:
        try:
            return _open(self._database.value("select content from packs where id = ?", number))
        except zlib.error as error:
            raise self._database.damaged(f"pack {number}: {error}") from None

    def _end_of_pack(self, asset: str, reading: int) -> int:
        """Return the last id of the first pack that reaches a reading, or else ``LATEST``."""
        sql = "select min(last) from packs where asset = ? and last >= ?"
        return self._database.value(sql, asset, reading) or LATEST

    def _add(self, asset: str, span: list[Row], rows: list[Row]) -> None:
        columns = {name: [getattr(row, name) for row in rows] for name in Row._fields}
        for name in _RISING:
            columns[name] = [b - a for a, b in pairwise([0, *columns[name]])]
        content = zlib.compress(json.dumps(columns, separators=(",", ":")).encode())
        times = [row.time for row in span]
        sql = "insert into packs values (null, ?, ?, ?, ?, ?, ?) returning id"
        ends = span[0].id, span[-1].id, min(times), max(times)
        number = self._database.value(sql, asset, *ends, content)
        keys = {_hash(asset, key) for key in {*columns["sender_id"], *columns["digest"]} - {None}}
        many = self._database.execute_many
        many("insert into packed_keys values (?, ?)", ((key, number) for key in keys))
        many("delete from readings where id = ?", ((row.id,) for row in rows))


class PackedTable(Table):
    """The base of the classes that look for readings both in their table and in packs."""

    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._packs = Packs(database)

    def last(self, asset: str) -> int:
        """Return the id of the asset's last reading, which is never packed."""
        return self._database.value("select max(id) from readings where asset = ?", asset) or 0


def _staying(rows: Iterable[Row]) -> Iterator[int]:
    """Yield the ids that stay in the table: bounds, data sets, extremes and last readings."""
    numbers = defaultdict(list)
    for row in rows:
        if isinstance(row.value, str):
            yield row.id
        else:
            numbers[row.channel].append(row)
    for own in numbers.values():
        yield own[-1].id
        for start in range(0, len(own), SLICE):
            for extreme in (min, max):
                yield extreme(own[start : start + SLICE], key=attrgetter("value")).id


def _hash(asset: str, key: str | int) -> int:
    """Keys that collide only cost a look in the wrong pack."""
    content = json.dumps([asset, key]).encode()
    return int.from_bytes(hashlib.blake2b(content, digest_size=6).digest(), signed=True)
