"""What is remembered of sources between messages and files."""

import json
from collections.abc import Mapping
from typing import Any

from betawatch_state.database import Table


class Sources(Table):
    def recall(self, prefix: str = "") -> dict[str, Any]:
        sql = "select key, value from memory where substr(key, 1, ?) = ?"
        rows = self._database.execute(sql, len(prefix), prefix)
        return {key: json.loads(value) for key, value in rows}

    def remember(self, facts: Mapping[str, Any]) -> None:
        rows = [(key, json.dumps(value)) for key, value in facts.items()]
        self._database.execute_many("insert or replace into memory values (?, ?)", rows)

    def imports(self, asset: str) -> list[tuple[str, dict[str, str]]]:
        """Return the name, and the digests by channel, of the latest files of untimed rows."""
        sql = "select name, digests from imports where asset = ? order by id desc limit 10000"
        return [(name, json.loads(text)) for name, text in self._database.execute(sql, asset)]

    def add_import(self, asset: str, name: str, digests: Mapping[str, str]) -> None:
        sql = "insert or replace into imports (asset, name, digests) values (?, ?, ?)"
        self._database.execute(sql, asset, name, json.dumps(digests, sort_keys=True))
