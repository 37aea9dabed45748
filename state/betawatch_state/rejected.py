"""Messages and watched files of which some or all could not be used, kept with the reason."""

from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from betawatch_state.database import Table, from_microseconds, to_microseconds

MAX_COUNT, MAX_SIZE = 10_000, 100 * 2**20


class Rejection(NamedTuple):
    received: datetime
    topic: str
    reason: str
    payload: bytes
    id: int | None = None


class Rejected(Table):
    def add(self, rejection: Rejection) -> None:
        self._database.execute(
            "insert into rejected (received, topic, reason, payload) values (?, ?, ?, ?)",
            to_microseconds(rejection.received),
            *rejection[1:4],
        )

    def has(self, topic: str, payload: bytes) -> bool:
        sql = "select 1 from rejected where topic = ? and payload = ? limit 1"
        return bool(self._database.execute(sql, topic, payload))

    def count(self) -> int:
        return int(self._database.value("select count(*) from rejected"))

    def latest(self, count: int) -> list[Rejection]:
        """Return the newest first."""
        sql = "select received, topic, reason, payload, id from rejected order by id desc limit ?"
        rows = self._database.execute(sql, count)
        return [Rejection(from_microseconds(received), *rest) for received, *rest in rows]

    def each(self) -> Iterator[Rejection]:
        """Yield the oldest first, holding one at a time."""
        sql = "select received, topic, reason, payload, id from rejected where id = ?"
        for (number,) in self._database.execute("select id from rejected order by id"):
            for received, *rest in self._database.execute(sql, number):
                yield Rejection(from_microseconds(received), *rest)

    def settle(self, rejection: Rejection, reason: str) -> None:
        """Record what a retry left wrong. With no reason, the message is done with."""
        if reason:
            sql = "update rejected set reason = ? where id = ?"
            self._database.execute(sql, reason, rejection.id)
        else:
            self._database.execute("delete from rejected where id = ?", rejection.id)

    def trim(self, *, count: int = MAX_COUNT, size: int = MAX_SIZE) -> None:
        """Keep the newest that fit both limits, so that a broken sensor cannot fill the disk."""
        sql = """delete from rejected where id in (
                     select id from (
                         select id, count(*) over newer as n, sum(length(payload)) over newer as b
                         from rejected window newer as (order by id desc)
                     ) where n > ? or b > ?)"""
        self._database.execute(sql, count, size)
