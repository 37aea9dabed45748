"""The readings: append-only, and the truth from which everything else can be rebuilt."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

from betawatch.model.values import Value
from betawatch_state.database import Database, Table, from_microseconds, to_microseconds
from betawatch_state.packs import COLUMNS, Packs, Row
from betawatch_state.repeats import Identity, Measured, Repeats, Sent
from betawatch_state.values import decode

# A commit with more of an asset's channels leaves its readings pending: see the schema.
FEW_CHANNELS = 2
MOST_PENDING = 4096  # For each asset. A search for one channel may have to pass them all.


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


class Readings(Table):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._packs, self._repeats = Packs(database), Repeats(database)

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
        return self.append_all([sent])[0]

    def append_all(self, messages: Sequence[Sent]) -> list[Appended]:
        """Store messages, less their repeats. All are stored, or none."""
        rows: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
        appended = []
        with self._database.transaction():
            last = self._database.value("select max(id) from readings") or 0
            for sent, novel in zip(messages, self._repeats.remove(messages), strict=True):
                own, before, received = rows[sent.asset], last, to_microseconds(sent.received)
                for keys, sender_id, _ in novel.observations:
                    shared = last + 1, sender_id, received, sent.digest
                    for key in keys:
                        own.append((last := last + 1, *key, *shared))
                total = sum([len(each.values) for each in sent.observations])
                appended.append(Appended(last - before, total - last + before, novel.reused_ids))
            self._insert(rows)
        return appended

    def _insert(self, rows: Mapping[str, list[tuple[Any, ...]]]) -> None:
        sql = """insert into readings (id, asset, channel, time, value,
                                       observation, sender_id, received, digest, pending)
                 values {}"""
        marked = []
        for asset, own in rows.items():
            is_wide = len({row[2] for row in own}) > FEW_CHANNELS
            pending = int(is_wide and self._may_wait(asset, len(own)))
            marked += [(*row, pending) for row in own]
        self._database.insert_many(sql, sorted(marked))  # In order of id, which fills the pages.

    def _may_wait(self, asset: str, count: int) -> bool:
        """Say whether so many more readings may be pending. If not, index those that are."""
        where = "where asset = ? and pending = 1"
        table = "readings indexed by readings_pending"
        if (
            self._database.value(f"select count(*) from {table} {where}", asset) + count
            <= MOST_PENDING
        ):
            return True
        self._database.execute(f"update {table} set pending = 0 {where}", asset)
        return False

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
        sql = "select channel from readings_by_channel where asset = ? group by channel"
        return [channel for (channel,) in self._database.execute(sql, asset)]

    def last_received(self, asset: str) -> datetime | None:
        sql = "select received from readings where asset = ? order by id desc limit 1"
        received = self._database.value(sql, asset)
        return None if received is None else from_microseconds(received)
