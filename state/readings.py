"""The readings: append-only, and the truth from which everything else can be rebuilt."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple, Protocol

from betawatch.model.values import Value
from state.database import Table, from_microseconds, to_microseconds
from state.values import decode, encode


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


class Appended(NamedTuple):
    new: int
    repeated: int
    reused_ids: list[str]
    """Ids that came again with other values, which therefore were not stored."""


class Readings(Table):
    def append(
        self,
        asset: str,
        observations: Sequence[Observation],
        *,
        received: datetime,
        digest: int | None = None,
    ) -> Appended:
        """Store one message or file, less what was sent before. All of it is stored, or none.

        An observation was sent before if its id was. Without an id, a value was sent before if
        its channel, time and value were. Equal rows here are separate readings, so of five with
        three stored, two are new. With neither id nor time, all are new, and carry ``digest``.
        """
        now = to_microseconds(received)
        by_id: dict[str, Mapping[str, float | str]] = {}
        copies: Counter[tuple[str, int, float | str]] = Counter()
        reused_ids = []
        rows: list[tuple[object, ...]] = []
        with self._database.transaction():
            first = 1 + (self._database.value("select max(id) from readings") or 0)
            for observation in observations:
                values = {channel: encode(each) for channel, each in observation.values.items()}
                sender_id, mark = observation.id, None
                time = now if observation.time is None else to_microseconds(observation.time)
                if sender_id is not None:
                    if earlier := by_id.get(sender_id) or self._with_id(asset, sender_id):
                        if earlier != values:
                            reused_ids.append(sender_id)
                        continue
                    by_id[sender_id] = values
                elif observation.time is not None:
                    copies.update((channel, time, value) for channel, value in values.items())
                    values = {
                        channel: value
                        for channel, value in values.items()
                        if copies[channel, time, value] > self._copies(asset, channel, time, value)
                    }
                else:
                    mark = digest
                joint = first + len(rows)
                rows += [
                    (joint + i, asset, joint, channel, time, value, sender_id, now, mark)
                    for i, (channel, value) in enumerate(values.items())
                ]
            self._database.execute_many("insert into readings values (?,?,?,?,?,?,?,?,?)", rows)
        sent = sum(len(observation.values) for observation in observations)
        return Appended(len(rows), sent - len(rows), reused_ids)

    def has_digest(self, asset: str, digest: int) -> bool:
        """Say whether a message with neither id nor time has been stored."""
        # Unindexed, to keep appends cheap: only retained messages ask, and theirs is recent.
        sql = "select 1 from readings where asset = ? and digest = ? order by id desc limit 1"
        return bool(self._database.execute(sql, asset, digest))

    def batches(
        self, asset: str, *, after: int = 0, size: int = 10_000
    ) -> Iterator[list[StoredObservation]]:
        """Yield the observations that arrived after a reading, about ``size`` readings at once.

        The store is free between batches, and what arrives meanwhile is left for the next call.
        """
        end = self._database.value("select max(id) from readings where asset = ?", asset) or 0
        sql = """select observation, id, channel, value, time, sender_id from readings
                 where asset = ? and id > ? and id <= ? order by id limit ?"""
        while after < end:
            rows = self._database.execute(sql, asset, after, end, size)
            batch = []
            for _, group in groupby(rows, key=itemgetter(0)):
                joint = list(group)
                _, last, _, _, time, sender_id = joint[-1]
                values = {channel: decode(value) for _, _, channel, value, _, _ in joint}
                batch.append(StoredObservation(values, from_microseconds(time), sender_id, last))
            if batch[-1].last_reading < end:
                batch.pop()  # The limit may have cut it in two.
            if batch:
                after = batch[-1].last_reading
                yield batch
            else:
                size *= 2

    def channels(self, asset: str) -> list[str]:
        """Return the channels that have readings, including any that the model has since lost."""
        sql = "select distinct channel from readings where asset = ? order by channel"
        return [channel for (channel,) in self._database.execute(sql, asset)]

    def last_received(self, asset: str) -> datetime | None:
        sql = "select received from readings where asset = ? order by id desc limit 1"
        received = self._database.value(sql, asset)
        return None if received is None else from_microseconds(received)

    def _with_id(self, asset: str, sender_id: str) -> dict[str, float | str]:
        sql = """select channel, value from readings indexed by readings_by_sender
                 where asset = ? and sender_id = ?"""
        return dict(self._database.execute(sql, asset, sender_id))

    def _copies(self, asset: str, channel: str, time: int, value: float | str) -> int:
        sql = """select count(*) from readings
                 where asset = ? and channel = ? and time = ? and value = ?"""
        return int(self._database.value(sql, asset, channel, time, value))
