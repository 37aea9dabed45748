"""Which assets' history a store holds, and how far their moves between shards have come."""

import hashlib
import json
import sqlite3
from collections.abc import Collection
from contextlib import closing
from pathlib import Path
from typing import Any, Literal

from betawatch_state.database import StoreError
from betawatch_state.session import Session
from betawatch_state.sources import Sources

PREFIX = "move "

Mark = Literal["awaited", "former", "covered", "ready", "left"]
"""What can be noted of an asset.

awaited: its history is in another store. The note says since when, and who is known to have it.
former: the note lists the stores that had its history before.
covered: its next shard has said that it stores its readings, on the topics that the note lists.
ready: every reading that its next shard missed is here.
left: in a parcel, the note says when it left its store.
"""


class Custody:
    def __init__(self, memory: Sources) -> None:
        self._memory = memory

    def notes(self, mark: Mark) -> dict[str, Any]:
        """Return them by asset."""
        found = self._memory.recall(prefix := key(mark, ""))
        return {each.removeprefix(prefix): note for each, note in found.items() if note is not None}

    def note(self, mark: Mark, notes: dict[str, Any]) -> None:
        self._memory.remember({key(mark, asset): note for asset, note in notes.items()})

    def forget(self, assets: Collection[str], *marks: Mark) -> None:
        for mark in marks:
            self.note(mark, dict.fromkeys(self.notes(mark).keys() & assets))


def identity(session: Session) -> str:
    """Return a name for a store that may be published, as its client id may not."""
    return hashlib.sha256(f"store {session.client_id()}".encode()).hexdigest()[:16]


def key(mark: Mark, asset: str) -> str:
    return f"{PREFIX}{mark} {asset}"


def held_in(store: Path, assets: Collection[str]) -> set[str]:
    """Return those of the assets whose history is in a store. It creates and changes none."""
    if not store.exists():
        return set()
    sql = """select j.value from json_each(?1) as j
             where (exists (select 1 from readings where asset = j.value)
                    or exists (select 1 from assessments where asset = j.value))
             and not exists (select 1 from memory as m
                             where m.key = ?2 || j.value and m.value != 'null')"""
    try:
        with closing(sqlite3.connect(f"{store.absolute().as_uri()}?mode=ro", uri=True)) as db:
            return {
                name for (name,) in db.execute(sql, (json.dumps([*assets]), key("awaited", "")))
            }
    except sqlite3.Error as error:
        # No agent starts on a damaged store, and the command that mends it must be able to.
        if error.sqlite_errorname.startswith(("SQLITE_ERROR", "SQLITE_CORRUPT", "SQLITE_NOTADB")):
            return set()
        raise StoreError(f"{store}: {error}.") from error
