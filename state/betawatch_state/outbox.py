"""What the broker has yet to acknowledge, and what it should be retaining.

An assessment is not copied here: its topic only points to the asset's latest. Nor is it written
down whether that has been sent, since every connection begins by repeating all that is retained.
So an assessment survives a crash like any other message, and publishing it writes nothing.
"""

from collections.abc import Collection, Iterable
from itertools import count
from typing import NamedTuple

from betawatch_state.database import Database, Table


class Outgoing(NamedTuple):
    id: int  # negative for an assessment
    topic: str
    payload: str


class Outbox(Table):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._unsent: dict[str, int] = {}  # Assessments' topics. The database's lock guards it.
        self._ids = count(-1, -1)
        self._repeated = 0  # Assessments with lower ids are new since the last connection.

    def put(self, topic: str, payload: str) -> None:
        """Queue a retained message."""
        with self._database.transaction():
            sql = "insert into outbox (topic, payload) values (?, ?)"
            self._database.execute(sql, topic, payload)
            self._database.execute("replace into retained values (?, ?)", topic, payload)

    def put_assessment(self, topic: str, asset: str) -> None:
        """Queue an asset's latest assessment, in place of all that is unsent on its topic."""
        execute = self._database.execute
        with self._database.transaction():
            execute("insert or ignore into assessment_topics values (?, ?)", topic, asset)
            execute("delete from outbox where topic = ?", topic)
            execute("delete from retained where topic = ?", topic)
            self._unsent[topic] = next(self._ids)

    def waiting(self) -> list[Outgoing]:
        """Return the oldest message of each topic: the next may go only once that has arrived."""
        latest = """select text from assessments
                    where asset = (select asset from assessment_topics where topic = ?)
                    order by id desc limit 1"""
        queued = "select min(id), topic, payload from outbox group by topic order by 1"
        with self._database.snapshot():
            messages = {row[1]: Outgoing(*row) for row in self._database.execute(queued)}
            for topic, number in [*self._unsent.items()]:
                if text := self._database.value(latest, topic):
                    messages.setdefault(topic, Outgoing(number, topic, text))
                else:  # It was rolled back or retired.
                    del self._unsent[topic]
        # A new assessment goes ahead of the alerts that it caused, and a repeated one after them.
        return sorted(messages.values(), key=lambda message: message.id >= self._repeated)

    def count(self) -> int:
        """Return the number of waiting messages, other than assessments."""
        return int(self._database.value("select count(*) from outbox"))

    def remove(self, ids: Iterable[int]) -> None:
        sent = set(ids)
        with self._database.snapshot():
            self._unsent = {topic: i for topic, i in self._unsent.items() if i not in sent}
        if rows := [(i,) for i in sent if i > 0]:
            with self._database.transaction():
                self._database.execute_many("delete from outbox where id = ?", rows)

    def repeat_retained(self) -> None:
        """Queue the last message of every topic again, for a broker that may have lost it."""
        with self._database.transaction():
            self._database.execute("""
                insert into outbox (topic, payload) select topic, payload from retained
                where topic not in (select topic from outbox)""")
            for (topic,) in self._database.execute("select topic from assessment_topics"):
                self._unsent[topic] = self._repeated = next(self._ids)

    def retire_all_but(self, topics: Collection[str]) -> None:
        """Queue the empty message that erases each other topic from the broker."""
        sql = "select topic from retained union select topic from assessment_topics"
        with self._database.transaction():
            for (topic,) in self._database.execute(sql):
                if topic not in topics:
                    self.put(topic, "")
                    for table in ("retained", "assessment_topics"):
                        self._database.execute(f"delete from {table} where topic = ?", topic)
