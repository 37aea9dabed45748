"""Each folder under ``schema`` is one migration. A released one is never edited: add another.

Times are microseconds since 1970 in UTC, and negative before.
"""

import sqlite3
from collections.abc import Callable
from pathlib import Path

from sqlite_utils import Database, Migrations

migrations = Migrations("betawatch")


def _register(folder: Path) -> None:
    @migrations(name=folder.name)
    def apply(db: Database) -> None:
        db.executescript("".join(path.read_text("utf-8") for path in sorted(folder.glob("*.sql"))))


for _folder in sorted(Path(__file__).with_name("schema").glob("[0-9]*")):
    _register(_folder)


def migrate(db: Database, is_in_use: Callable[[], bool] = bool) -> None:
    """Bring a store up to date, and leave untouched any file that is not ours to change."""
    if (tables := db.table_names()) and migrations.migrations_table not in tables:
        raise sqlite3.DatabaseError("this database belongs to another program")
    known = {migration.name for migration in migrations.pending(Database(memory=True))}
    if any(migration.name not in known for migration in migrations.applied(db)):
        raise sqlite3.DatabaseError("a newer betawatch wrote this store; upgrade to read it")
    db.enable_wal()
    if migrations.pending(db):
        if tables and is_in_use():  # It could store nothing more in the new format.
            raise sqlite3.DatabaseError(
                "an agent is running on this store, which has the format of an earlier betawatch. "
                "Back it up and restart the agent, which upgrades it"
            )
        # Takes the write lock first, in case a command and the agent start together.
        db.execute("begin immediate")
        migrations.apply(db)
        db.commit()
