"""The readings: append-only, and the truth from which everything else can be rebuilt."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple, Protocol

from betawatch.model.values import Value
from betawatch_state.database import Database, Table, from_microseconds, to_microseconds
from betawatch_state.packs import COLUMNS, Packs, Row
from betawatch_state.values import decode, encode

Identity = tuple[str, int, float | str]
"""A reading's channel, time and value, as they are stored."""
_Encoded = dict[str, float | str]


class Observation(Protocol):
    """Values that were measured together."""

    @property
    def values(self) -> Mapping[str, Value]: ...
    @property
    def time(self) -> datetime | None: ...
    @property
    def id(self) -> str | None: ...


class StoredObservation(NamedTuple):
    values: dict[str, Value]
    time: datetime
    id: str | None
    last_reading: int


class Sent(NamedTuple):
    """What one message has for one asset."""

    asset: str
    observations: Sequence[Observation]
    received: datetime
    digest: int | None


class Appended(NamedTuple):
    new: int
    repeated: int
    reused_ids: list[str]
    """Ids that came again with other values, which therefore were not stored."""


class Readings(Table):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._packs = Packs(database)

    def append(
        self,
        asset: str,
        observations: Sequence[Observation],
        *,
        received: datetime,
        digest: int | None = None,
        earlier: Mapping[Identity, int] | None = None,
    ) -> Appended:
        """Store one message or file, less what was sent before. All of it is stored, or none.

        An observation was sent before if its id was. Without an id, a value was sent before if
        its channel, time and value were. Equal rows here are separate readings, so of five with
        three stored, two are new. With neither id nor time, all are new. A file that comes in
        parts says how many equal rows its ``earlier`` parts had.
        """
        now = to_microseconds(received)
        by_id: dict[str, tuple[int, _Encoded]] = {}
        copies = Counter(earlier or {})
        reused_ids = []
        rows: list[tuple[object, ...]] = []
        with self._database.transaction():
            first = 1 + (self._database.value("select max(id) from readings") or 0)
            horizon = self._packs.horizon(asset)
            stored = self._counter(asset, observations, horizon)
            for observation in observations:
                values = {channel: encode(each) for channel, each in observation.values.items()}
                sender_id, timed = observation.id, observation.time is not None
                time = now if observation.time is None else to_microseconds(observation.time)
                if sender_id is not None:
                    if before := by_id.get(sender_id) or self._with_id(asset, sender_id, horizon):
                        if not values.items() >= before[1].items():
                            if not values.items() <= before[1].items():
                                reused_ids.append(sender_id)
                            continue
                        # A mended site file finds more in it. The id stays with the first part.
                        values = {key: x for key, x in values.items() if key not in before[1]}
                        sender_id, time, timed = None, before[0], True
                    else:
                        by_id[sender_id] = time, values
                if sender_id is None and timed:
                    for channel, value in list(values.items()):
                        copies[key := (channel, time, value)] += 1
                        if copies[key] <= stored(key):
                            del values[channel]
                joint = first + len(rows)
                rows += [
                    (joint + i, asset, joint, channel, time, value, sender_id, now, digest)
                    for i, (channel, value) in enumerate(values.items())
                ]
            self._database.insert_many("readings", rows)
        sent = sum(len(observation.values) for observation in observations)
        return Appended(len(rows), sent - len(rows), reused_ids)

    def append_if_new(self, messages: Iterable[Sent]) -> Counter[str]:
        """Do as ``append`` would with each, if a few queries show that nothing is a repeat.

        Return the number of readings of each asset. If there are none, nothing was stored.
        """
        rows: list[tuple[Any, ...]] = []
        ids: dict[str, list[str]] = defaultdict(list)
        times: dict[tuple[str, str], list[int]] = defaultdict(list)
        with self._database.transaction():
            first = 1 + (self._database.value("select max(id) from readings") or 0)
            for asset, observations, received, digest in messages:
                now = to_microseconds(received)
                for each in observations:
                    time = now if each.time is None else to_microseconds(each.time)
                    joint, tail = first + len(rows), (each.id, now, digest)
                    if each.id is not None:
                        ids[asset].append(each.id)
                    for channel, x in each.values.items():
                        number = first + len(rows)
                        rows.append((number, asset, joint, channel, time, encode(x), *tail))
                        if each.id is None and each.time is not None:
                            times[asset, channel].append(time)
            if not (
                len(set(map(itemgetter(1, 3, 4, 5), rows))) == len(rows)
                and all(self._are_new(asset, own) for asset, own in ids.items())
                and all(self._is_vacant(*key, min(own), max(own)) for key, own in times.items())
            ):
                return Counter()
            self._database.insert_many("readings", rows)
        return Counter(map(itemgetter(1), rows))

    def _are_new(self, asset: str, ids: list[str]) -> bool:
        sql = """select 1 from readings indexed by readings_by_sender
                 where asset = ? and sender_id in (select value from json_each(?)) limit 1"""
        if len(set(ids)) < len(ids) or self._database.value(sql, asset, json.dumps(ids)):
            return False
        return self._packs.horizon(asset) is None or not any(
            self._packs.by_key(asset, each) for each in ids
        )

    def _is_vacant(self, asset: str, channel: str, start: int, end: int) -> bool:
        """Say whether a channel surely has no reading between two times."""
        if (horizon := self._packs.horizon(asset)) is not None and start <= horizon:
            return False
        return not self._is_occupied(asset, channel, start, end)

    def _is_occupied(self, asset: str, channel: str, start: int, end: int) -> bool:
        """Say whether a channel has a reading between two times, leaving packs aside."""
        sql = """select 1 from readings
                 where asset = ? and channel = ? and time between ? and ? limit 1"""
        return bool(self._database.value(sql, asset, channel, start, end))

    def has_digest(self, asset: str, digest: int) -> bool:
        """Say whether a message that takes its time from its arrival has been stored."""
        # Unindexed, to keep appends cheap: only retained messages ask, and theirs is recent.
        sql = "select 1 from readings where asset = ? and digest = ? order by id desc limit 1"
        return bool(self._database.execute(sql, asset, digest) or self._packs.by_key(asset, digest))

    def rows(self, asset: str, *, after: int = 0, size: int = 10_000) -> Iterator[list[Row]]:
        """Yield all that arrived after a reading, packed or not, about ``size`` at once.

        The store is free between batches, and what arrives meanwhile is left for the next call.
        """
        end = self._database.value("select max(id) from readings where asset = ?", asset) or 0
        sql = f"select {COLUMNS} from readings where asset = ? and id > ? and id <= ?"
        for stretch in self._packs.stretches(asset, after, end, size):
            whole = map(Row._make, self._database.execute(sql, asset, *stretch))
            if rows := sorted({*whole, *self._packs.by_id(asset, *stretch)}):
                yield rows

    def batches(
        self, asset: str, *, after: int = 0, size: int = 10_000, retracted: bool = True
    ) -> Iterator[list[StoredObservation]]:
        """Yield the ``rows`` as observations. Without the ``retracted``, one may have no values."""
        for rows in self.rows(asset, after=after, size=size):
            hidden = set() if retracted else self._packs.retracted(rows[0].id, rows[-1].id)
            joints = (list(joint) for _, joint in groupby(rows, attrgetter("observation")))
            yield [
                StoredObservation(
                    {row.channel: decode(row.value) for row in joint if row.id not in hidden},
                    from_microseconds(joint[-1].time),
                    joint[-1].sender_id,
                    joint[-1].id,
                )
                for joint in joints
            ]

    def channels(self, asset: str) -> list[str]:
        """Return the channels that have readings, including any that the model has since lost."""
        sql = "select distinct channel from readings where asset = ? order by channel"
        return [channel for (channel,) in self._database.execute(sql, asset)]

    def last_received(self, asset: str) -> datetime | None:
        sql = "select received from readings where asset = ? order by id desc limit 1"
        received = self._database.value(sql, asset)
        return None if received is None else from_microseconds(received)

    def _with_id(
        self, asset: str, sender_id: str, horizon: int | None
    ) -> tuple[int, _Encoded] | None:
        sql = """select time, channel, value from readings indexed by readings_by_sender
                 where asset = ? and sender_id = ?"""
        rows = self._database.execute(sql, asset, sender_id)
        if horizon is not None:
            rows += [(x.time, x.channel, x.value) for x in self._packs.by_key(asset, sender_id)]
        return (rows[0][0], {channel: value for _, channel, value in rows}) if rows else None

    def _counter(
        self, asset: str, observations: Sequence[Observation], horizon: int | None
    ) -> Callable[[Identity], int]:
        """Return what counts stored copies. Most records are new, and one query shows that."""
        times = [to_microseconds(each.time) for each in observations[1:] if each.time]
        start, end = (min(times), max(times)) if times else (0, -1)
        occupied: dict[str, bool] = {}
        known: dict[Identity, int] = {}

        def count(key: Identity) -> int:
            channel, time, _ = key
            packed = horizon is not None and time <= horizon
            if start <= time <= end and not packed:
                if channel not in occupied:
                    occupied[channel] = self._is_occupied(asset, channel, start, end)
                if not occupied[channel]:
                    return 0
            if key not in known:
                sql = """select count(*) from readings
                         where asset = ? and channel = ? and time = ? and value = ?"""
                known[key] = self._database.value(sql, asset, *key)
                known[key] += self._packs.copies(asset, *key) if packed else 0
            return known[key]

        return count
