"""Texts that are costly to compute, each under its key."""

from betawatch_state.database import Database, Table


class Derived(Table):
    def __init__(self, database: Database, table: str, key_column: str) -> None:
        super().__init__(database)
        self._table, self._key_column = table, key_column

    def save(self, key: str, text: str) -> None:
        self._database.execute(f"replace into {self._table} values (?, ?)", key, text)

    def load(self, key: str) -> str | None:
        sql = f"select text from {self._table} where {self._key_column} = ?"
        text: str | None = self._database.value(sql, key)
        return text
