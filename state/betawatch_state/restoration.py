"""Puts a backup in a store's place. The store that was there is set aside, never deleted."""

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from betawatch_state import backups
from betawatch_state.claim import claim, is_claimed
from betawatch_state.database import Damaged, StoreError, suspicion
from betawatch_state.packs import COLUMNS, Pack
from betawatch_state.store import Store

# Besides the readings: the tables that make sense only together. The others are caches.
_GROUPS = {
    "corrections": ["corrections"],
    "alerts": ["alerts", "standings", "followed", "outbox", "retained", "notifications"],
    "assessments": ["assessments", "assessment_topics"],
    "rejected messages": ["rejected"],
    "sources": ["imports", "memory", "subscriptions"],
}
_LONGEST_GAP = 100_000  # Unreadable readings in a row, after which no more are looked for.


class Salvage(NamedTuple):
    readings: int
    unreadable: list[str]
    """What is as in the backup, wholly or in part."""


class Restored(NamedTuple):
    aside: Path | None
    salvage: Salvage | None


def restore(backup: Path, store: Path, now: datetime, *, salvage: bool = False) -> Restored:
    """With ``salvage``, add what the old store gained after the backup, as far as it is legible."""
    if is_claimed(store):
        raise StoreError(f"{store}: the agent is running. Stop it first.")
    store = store.resolve()
    draft = store.with_name(f".{store.name}.restoring")
    with claim(store):
        try:
            _draft(backup, draft)
            salvaged = _salvage(store, draft) if salvage else None
            aside = _set_aside(store, now)
            backups.replace(draft, store)
        finally:
            for ending in ("", "-wal", "-shm"):
                Path(f"{draft}{ending}").unlink(missing_ok=True)
        suspicion(store).unlink(missing_ok=True)
    return Restored(aside, salvaged)


def _draft(backup: Path, draft: Path) -> None:
    if not backup.is_file():
        raise StoreError(f"{backup}: there is no such file.")
    try:
        backups.copy(backup, draft)
    except Damaged as error:
        raise StoreError(f"{backup}: this is no sound backup ({error.detail}).") from None
    with backups.reading(draft) as db:
        if not db.execute("select 1 from sqlite_master where name = 'readings'").fetchall():
            raise StoreError(f"{backup}: this is not a backup of a store.")
    try:
        Store(draft).close()  # It migrates, and refuses what a newer version wrote.
    except StoreError as error:
        raise StoreError(str(error).replace(str(draft), str(backup))) from None


def _set_aside(store: Path, now: datetime) -> Path | None:
    aside = store.with_name(f"{store.name}.replaced-{now:%Y%m%dT%H%M%S.%fZ}")
    # Its log goes with it, and must never meet another file.
    for ending in ("", "-wal", "-shm"):
        with suppress(FileNotFoundError):
            Path(f"{store}{ending}").rename(f"{aside}{ending}")
    return aside if aside.exists() else None


def _salvage(store: Path, draft: Path) -> Salvage:
    try:
        with backups.reading(store) as old, closing(sqlite3.connect(draft)) as new, new:
            old.execute("pragma writable_schema = on")  # Or a file that is cut short is refused.
            old.execute("select * from sqlite_master").fetchall()
            return _carry_over(old, new)
    except StoreError as error:
        cause = error.detail if isinstance(error, Damaged) else str(error).rstrip(".")
        raise StoreError(
            f"Nothing can be salvaged from {store} ({cause}). Restore without --salvage."
        ) from None


def _carry_over(old: sqlite3.Connection, new: sqlite3.Connection) -> Salvage:
    [(last,)] = new.execute("select coalesce(max(id), 0) from readings")
    last_reading = f"select asset, {COLUMNS} from readings where id = {last}"
    for sql in ("select client_id from session", last_reading):
        if (theirs := _legible(old, sql)) and theirs != new.execute(sql).fetchall():
            raise StoreError("the backup is not of that store")
    before, unreadable = new.total_changes, set()
    sql = f"insert or ignore into readings (asset, {COLUMNS}) values (?,?,?,?,?,?,?,?,?)"
    for rows in chain(_packed(old, last), _whole(old, last)):
        if rows is None:
            unreadable.add("readings")
        else:
            new.executemany(sql, rows)
    readings = new.total_changes - before
    # An earlier release's store lacks some tables and columns.
    present = {table for (table,) in old.execute("select name from sqlite_master")}
    for name, tables in _GROUPS.items():
        contents = {x: _legible(old, f"select * from {x}") for x in tables if x in present}
        if None in contents.values():
            unreadable.add(name)
            continue
        for table, rows in contents.items():
            new.execute(f"delete from {table}")
            if rows:
                names = [column[1] for column in old.execute(f"pragma table_info({table})")]
                marks = ", ".join("?" * len(names))
                new.executemany(f"insert into {table} ({', '.join(names)}) values ({marks})", rows)
    # The ids of lost readings will be given to others.
    newest = "(select coalesce(max(id), 0) from readings)"
    new.execute(f"delete from corrections where reading > {newest}")
    new.execute(f"update followed set reading = min(reading, {newest})")
    # An earlier release's rows have the agent's own alerts under an asset.
    new.executescript((Path(__file__).parent / "schema/002/agent_alerts.sql").read_text("utf-8"))
    return Salvage(readings, sorted(unreadable))


def _whole(old: sqlite3.Connection, after: int) -> Iterator[list[Any] | None]:
    """Yield the rows in parts, and None for a part that cannot be read."""
    sql = f"select asset, {COLUMNS} from readings where id > ? order by id limit ?"
    size, gap = 1000, 0
    while gap < _LONGEST_GAP and (rows := _legible(old, sql, after, size)) != []:
        if rows:
            yield rows
            after, size, gap = rows[-1][1], min(2 * size, 1000), 0
        elif size > 1:
            size //= 2
        else:
            if not gap:
                yield None
            after, gap = after + 1, gap + 1


def _packed(old: sqlite3.Connection, after: int) -> Iterator[list[Any] | None]:
    if (found := _legible(old, "select id, asset from packs where last > ?", after)) is None:
        yield None
    for number, asset in found or ():
        try:
            [(content,)] = old.execute("select content from packs where id = ?", [number])
            yield [(asset, *row) for row in Pack(content).rows if row.id > after]
        except (sqlite3.Error, zlib.error):
            yield None


def _legible(db: sqlite3.Connection, sql: str, *parameters: object) -> list[Any] | None:
    try:
        return db.execute(sql, parameters).fetchall()
    except sqlite3.DatabaseError:
        return None
