"""The readings: append-only, and the truth from which everything else can be rebuilt."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from betawatch.model.values import Value
from betawatch_state.database import Database, from_microseconds, time_or_none, to_microseconds
from betawatch_state.packs import COLUMNS, PackedTable, Row
from betawatch_state.pending import Pending
from betawatch_state.repeats import Identity, Incoming, Measured, Repeats, Sent
from betawatch_state.values import decode


class StoredObservation(NamedTuple):
    values: dict[str, Value]
    time: datetime
    id: str | None
    last_reading: int


class Appended(NamedTuple):
    new: int
    repeated: int
    reused_ids: list[str]
    """Ids that came again with other values, which therefore were not stored."""


class AppendedAll(NamedTuple):
    new: Counter[str]  # by asset
    repeated: int
    reused_ids: dict[int, list[str]]  # by the message's place


class Readings(PackedTable):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._repeats, self._pending = Repeats(database), Pending(database)

    def append(
        self,
        asset: str,
        observations: Sequence[Measured],
        *,
        received: datetime,
        digest: int | None = None,
        earlier: Mapping[Identity, int] | None = None,
    ) -> Appended:
        """Store one message, or one part of a file."""
        sent = Sent(asset, observations, received, digest, earlier=earlier or {})
        new, repeated, reused_ids = self.append_all([sent])
        return Appended(new.total(), repeated, reused_ids.get(0, []))

    def append_all(self, messages: Sequence[Sent]) -> AppendedAll:
        """Store messages, less their repeats. All are stored, or none."""
        with self._database.transaction():
            incoming = self._repeats.remove(messages)
            new = self._insert([each for each in incoming if each.values], messages)
        reused_ids: dict[int, list[str]] = {}
        for each in incoming:
            if each.reuses_id:
                reused_ids.setdefault(each.message, []).append(str(each.sender_id))
        sent = sum([len(each.values) for message in messages for each in message.observations])
        return AppendedAll(new, sent - new.total(), reused_ids)

    def _insert(self, incoming: list[Incoming], messages: Sequence[Sent]) -> Counter[str]:
        channels: dict[str, list[str]] = defaultdict(list)
        for each in incoming:
            channels[each.asset] += each.values
        waiting = {
            asset
            for asset, own in channels.items()
            if self._pending.admit(asset, own, messages[-1].received)
        }
        # SQLite numbers the rows from here on. An observation's number is that of its first.
        first = 1 + (self._database.value("select max(id) from readings") or 0)
        rows: list[tuple[object, ...]] = []
        for each in incoming:
            asset, _, received, digest, _, _ = messages[each.message]
            joint, now = first + len(rows), to_microseconds(received)
            pending = len(each.values) if asset in waiting else 0
            for name, x in each.values.items():
                rows.append(
                    (asset, joint, name, each.time, x, each.sender_id, now, digest, pending)
                )
        sql = """insert into readings
                 (asset, observation, channel, time, value, sender_id, received, digest, pending)
                 {}"""
        self._database.execute_over(sql, rows)
        return Counter({asset: len(own) for asset, own in channels.items()})

    def rows(self, asset: str, *, after: int = 0, size: int = 10_000) -> Iterator[list[Row]]:
        """Yield all that arrived after a reading, packed or not, about ``size`` at once.

        The store is free between batches, and what arrives meanwhile is left for the next call.
        """
        sql = f"select {COLUMNS} from readings where asset = ? and id > ? and id <= ?"
        for stretch in self._packs.stretches(asset, after, self.last(asset), size):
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
        sql = """select distinct channel from readings where asset = ?1 and pending = 0
                 union all select distinct channel from pending_readings where asset = ?1"""
        return sorted({channel for (channel,) in self._database.execute(sql, asset)})

    def last_received(self, asset: str) -> datetime | None:
        sql = "select received from readings where asset = ? order by id desc limit 1"
        return time_or_none(self._database.value(sql, asset))
