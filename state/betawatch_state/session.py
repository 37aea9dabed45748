"""Our side of the persistent MQTT session. It belongs to the store that holds its readings."""

from collections.abc import Iterable

from betawatch_state.database import Table


class Session(Table):
    def client_id(self) -> str:
        """Return the id drawn for this store, so that no two agents evict each other."""
        return str(self._database.value("select client_id from session"))

    def home(self) -> str | None:
        home: str | None = self._database.value("select home from session")
        return home

    def settle(self, home: str) -> None:
        self._database.execute("update session set home = ?", home)

    def replace_filters(self, filters: Iterable[str]) -> list[str]:
        """Record the filters now wanted, and return those that the session may still hold."""
        wanted = set(filters)
        with self._database.transaction():
            sql = "insert or ignore into subscriptions values (?)"
            self._database.execute_many(sql, ((each,) for each in wanted))
            rows = self._database.execute("select filter from subscriptions")
        return [each for (each,) in rows if each not in wanted]
