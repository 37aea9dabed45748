"""Copies all that one store has of an asset into another, and takes it out of a store.

The tables are found from the schema, so a new one with a column ``asset`` moves by itself.
"""

import json
from collections.abc import Collection, Iterable
from typing import NamedTuple

from betawatch_state.corrections import Corrections
from betawatch_state.custody import PREFIX
from betawatch_state.database import Database
from betawatch_state.overlap import Overlap
from betawatch_state.packs import COLUMNS, Row
from betawatch_state.readings import Readings

_OF_PAYLOAD = "iif(json_valid(payload), json_extract(payload, '$.asset'), null)"
OWNERS = {
    "outbox": _OF_PAYLOAD,
    "retained": _OF_PAYLOAD,
    "notifications": "substr(subject, 1, instr(subject, '/') - 1)",
}
"""Whose a row is, in the tables with no column ``asset``."""

BY_READING = {"readings", "corrections", "followed", "packs", "checkpoints"}
"""These hold the ids of readings, which change. The last two are made again when they are due."""

# An alert that fires on the new shard must live to be cleared.
_FIRING = {
    "standings": "json_extract(text, '$.alert.state') is 'firing'",
    "retained": "json_extract(payload, '$.state') is 'firing'",
}


class Moved(NamedTuple):
    readings: int
    copies: int
    """Those that the target had too, and which count once."""


def owners(database: Database) -> dict[str, str]:
    """Return the SQL for a row's asset, by table."""
    sql = """select m.name from sqlite_master as m, pragma_table_info(m.name) as c
             where m.type = 'table' and c.name = 'asset'"""
    return {table: "asset" for (table,) in database.execute(sql)} | OWNERS


def copy_asset(source: Database, target: Database, asset: str, left: int) -> Moved:
    """Put the source's rows before those that the target has. Call it in a transaction."""
    for table, owner in owners(target).items():
        if table not in BY_READING:
            _copy_rows(source, target, table, owner, asset)
    return _copy_readings(source, target, asset, left)


def copy_shared(source: Database, target: Database, models: Collection[str], skip: str) -> None:
    """Copy what assets have in common, less the memories whose keys begin with ``skip``."""
    for key, value in source.execute("select key, value from memory"):
        if not key.startswith((PREFIX, skip)):
            target.execute("insert or ignore into memory values (?, ?)", key, value)
    target.execute_many(
        "insert or ignore into stages values (?, ?)", source.execute("select * from stages")
    )
    columns = "fingerprint, model_fingerprint, saved, text"
    sql = f"""select {columns} from grids
              where model_fingerprint in (select value from json_each(?)) order by serial"""
    for grid in source.execute(sql, json.dumps([*models])):
        # The larger has more nodes, and perhaps no solver here could compute them.
        size = target.value("select length(text) from grids where fingerprint = ?", grid[0])
        if len(grid[-1]) > (size or 0):
            target.execute(f"replace into grids ({columns}) values (?, ?, ?, ?)", *grid)


def remove_asset(database: Database, asset: str) -> None:
    _delete(database, asset, owners(database))


def _delete(database: Database, asset: str, tables: dict[str, str]) -> None:
    sql = "delete from packed_keys where pack in (select id from packs where asset = ?)"
    database.execute(sql, asset)
    for table, owner in tables.items():
        database.execute(f"delete from {table} where {owner} = ?", asset)
    # The highest ids will be used again, and the rules on raw channels must not skip them.
    sql = "update followed set reading = min(reading, (select coalesce(max(id), 0) from readings))"
    database.execute(sql)


def _copy_rows(source: Database, target: Database, table: str, owner: str, asset: str) -> None:
    names = [name for (name,) in target.execute("select name from pragma_table_info(?)", table)]
    is_log = "id" in names
    columns = [name for name in names if name != "id"]
    where = f"from {table} where {owner} = ?"
    select = f"select {', '.join(columns)} {where}"
    insert = f"replace into {table} ({', '.join(columns)}) values ({', '.join('?' * len(columns))})"
    if is_log:
        ours = target.execute(f"{select} order by id", asset)
        target.execute(f"delete {where}", asset)
        rows = source.execute(f"{select} order by id", asset) + ours
    else:  # Of two rows with one key, the later stays.
        firing = f"{select} and {_FIRING.get(table, 'false')}"
        rows = source.execute(select, asset) + target.execute(firing, asset)
        rows += source.execute(firing, asset)
    target.execute_many(insert, rows)


def _copy_readings(source: Database, target: Database, asset: str, left: int) -> Moved:
    ours = [row for rows in Readings(target).rows(asset) for row in rows]
    our_corrections = Corrections(target).of(asset)
    their_corrections = Corrections(source).of(asset)
    _delete(target, asset, dict.fromkeys(BY_READING, "asset"))
    overlap = Overlap(ours)
    seen = source.value("select reading from followed where asset = ?", asset)
    retracted = {each.reading for each in their_corrections}
    new_ids: dict[int, int] = {}
    count = last_seen = 0
    for rows in Readings(source).rows(asset):
        ids = _append(target, asset, rows)
        overlap.see(row._replace(id=ids[row.id]) for row in rows)
        new_ids |= {old: ids[old] for old in ids if old in retracted}
        last_seen = max([last_seen, *(new for old, new in ids.items() if old <= (seen or 0))])
        count += len(rows)
    copies = overlap.copies(left)
    our_ids = copies | _append(target, asset, (row for row in ours if row.id not in copies))
    for corrections, ids in ((their_corrections, new_ids), (our_corrections, our_ids)):
        renumbered = (x._replace(reading=x.reading and ids[x.reading]) for x in corrections)
        Corrections(target).add(asset, renumbered)
    if seen is not None:
        target.execute("insert into followed values (?, ?, 0)", asset, last_seen)
    return Moved(count, len(copies))


def _append(database: Database, asset: str, rows: Iterable[Row]) -> dict[int, int]:
    """Store whole observations, and return each reading's new id by its old one."""
    first = 1 + (database.value("select max(id) from readings") or 0)
    ids, joints, values = {}, dict[int, int](), []
    for new, row in enumerate(rows, first):
        ids[row.id] = new
        values.append((asset, new, joints.setdefault(row.observation, new), *row[2:]))
    marks = ", ".join("?" * (1 + len(Row._fields)))
    database.execute_many(f"insert into readings (asset, {COLUMNS}) values ({marks})", values)
    return ids
