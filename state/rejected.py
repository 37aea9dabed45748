"""Messages of which some or all could not be used, kept with the reason."""

from datetime import datetime
from typing import NamedTuple

from state.database import Table, from_microseconds, to_microseconds


class Rejection(NamedTuple):
    received: datetime
    topic: str
    reason: str
    payload: bytes


class Rejected(Table):
    def add(self, rejection: Rejection) -> None:
        self._database.execute(
            "insert into rejected (received, topic, reason, payload) values (?, ?, ?, ?)",
            to_microseconds(rejection.received),
            *rejection[1:],
        )

    def has(self, topic: str, payload: bytes) -> bool:
        sql = "select 1 from rejected where topic = ? and payload = ? limit 1"
        return bool(self._database.execute(sql, topic, payload))

    def count(self) -> int:
        return int(self._database.value("select count(*) from rejected"))

    def latest(self, count: int) -> list[Rejection]:
        """Return the newest first."""
        sql = "select received, topic, reason, payload from rejected order by id desc limit ?"
        rows = self._database.execute(sql, count)
        return [Rejection(from_microseconds(received), *rest) for received, *rest in rows]

    def trim(self, *, count: int = 10_000, size: int = 100 * 2**20) -> None:
        """Keep the newest that fit both limits, so that a broken sensor cannot fill the disk."""
        sql = """delete from rejected where id in (
                     select id from (
                         select id, count(*) over newer as n, sum(length(payload)) over newer as b
                         from rejected window newer as (order by id desc)
                     ) where n > ? or b > ?)"""
        self._database.execute(sql, count, size)
