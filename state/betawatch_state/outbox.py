"""What the broker has yet to acknowledge, and what it should be retaining."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from betawatch_state.database import Table


class Outgoing(NamedTuple):
    id: int
    topic: str
    payload: str


class Outbox(Table):
    def put(self, topic: str, payload: str, *, supersede: bool = False) -> None:
        """Queue a retained message. With ``supersede``, unsent ones on its topic are dropped."""
        with self._database.transaction():
            if supersede:
                self._database.execute("delete from outbox where topic = ?", topic)
            sql = "insert into outbox (topic, payload) values (?, ?)"
            self._database.execute(sql, topic, payload)
            self._database.execute("replace into retained values (?, ?)", topic, payload)

    def waiting(self) -> list[Outgoing]:
        """Return the oldest message of each topic: the next may go only once that has arrived."""
        sql = "select min(id), topic, payload from outbox group by topic order by 1"
        return [Outgoing(*row) for row in self._database.execute(sql)]

    def count(self) -> int:
        return int(self._database.value("select count(*) from outbox"))

    def remove(self, ids: Iterable[int]) -> None:
        with self._database.transaction():
            self._database.execute_many("delete from outbox where id = ?", ((i,) for i in ids))

    def repeat_retained(self) -> None:
        """Queue the last message of every topic again, for a broker that may have lost it."""
        self._database.execute("""
            insert into outbox (topic, payload) select topic, payload from retained
            where topic not in (select topic from outbox)""")

    def retire_all_but(self, topics: Collection[str]) -> None:
        """Queue the empty message that erases each other topic from the broker."""
        with self._database.transaction():
            for (topic,) in self._database.execute("select topic from retained"):
                if topic not in topics:
                    self.put(topic, "")
                    self._database.execute("delete from retained where topic = ?", topic)
