"""Notifications that have yet to reach their route."""

from typing import NamedTuple

from betawatch_state.database import Table


class Backlog(NamedTuple):
    messages: int
    trouble: str | None


class Notifications(Table):
    def put(self, route: str, subject: str, urgency: int, text: str) -> None:
        sql = "insert into notifications (route, subject, urgency, text) values (?, ?, ?, ?)"
        self._database.execute(sql, route, subject, urgency, text)

    def has(self, route: str, subject: str) -> bool:
        sql = "select 1 from notifications where route = ? and subject = ? limit 1"
        return bool(self._database.execute(sql, route, subject))

    def newest(self) -> int:
        return self._database.value("select max(id) from notifications") or 0

    def next(self, route: str) -> tuple[int, str] | None:
        """Return the id and text to send next. One that is refused holds up only its subject."""
        sql = """select id, text from notifications where id in (
                     select min(id) from notifications where route = ? group by subject)
                 order by failures, urgency desc, id limit 1"""
        rows = self._database.execute(sql, route)
        return rows[0] if rows else None

    def delivered(self, id: int) -> None:
        self._database.execute("delete from notifications where id = ?", id)

    def failed(self, id: int, trouble: str) -> None:
        sql = "update notifications set failures = failures + 1, trouble = ? where id = ?"
        self._database.execute(sql, trouble, id)

    def backlogs(self) -> dict[str, Backlog]:
        sql = "select route, count(*), max(trouble) from notifications group by route"
        return {route: Backlog(*rest) for route, *rest in self._database.execute(sql)}

    def drop(self, route: str) -> None:
        self._database.execute("delete from notifications where route = ?", route)
