"""The connection to the SQLite file, shared by all threads and all tables."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from threading import RLock
from typing import Any

import sqlite_utils

from betawatch.errors import BetawatchError
from state.migrations import migrate

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)


class StoreError(BetawatchError):
    """The store cannot be used just now. Nothing of the transaction was written."""


def to_microseconds(time: datetime) -> int:
    """Return the stored form of a time. Unlike ``timestamp()``, it is exact in any century."""
    return (time - EPOCH) // MICROSECOND


def from_microseconds(microseconds: int) -> datetime:
    return EPOCH + microseconds * MICROSECOND


class Database:
    """One connection, used by one thread at a time. Every failure is a ``StoreError``."""

    def __init__(self, path: Path | None, *, patience: float) -> None:
        self._name = str(path or ":memory:")
        self._lock = RLock()
        with self._turn():
            self._connection = sqlite3.connect(
                self._name, timeout=patience, isolation_level=None, check_same_thread=False
            )
            self._db = sqlite_utils.Database(self._connection, execute_plugins=False)
            try:
                self._db.execute("pragma synchronous = full")
                # A backlog may swell the log; let it shrink again afterwards.
                self._db.execute("pragma journal_size_limit = 16777216")
                migrate(self._db)
            except BaseException:
                self._db.close()
                raise

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Put all writes of the block on disk together, or none. Blocks may be nested."""
        with self._turn():
            if self._connection.in_transaction:
                with self._db.atomic():
                    yield
                return
            # A plain BEGIN fails without waiting if another process writes between our
            # first read and our first write.
            self._db.execute("begin immediate")
            try:
                yield
                self._db.commit()
            finally:
                self._db.rollback()

    def execute(self, sql: str, *parameters: object) -> list[Any]:
        """Run one statement and return its rows. Outside a transaction it commits at once."""
        with self._turn():
            return self._connection.execute(sql, parameters).fetchall()

    def value(self, sql: str, *parameters: object) -> Any:
        """Return the first column of the first row, or None."""
        rows = self.execute(sql, *parameters)
        return rows[0][0] if rows else None

    def execute_many(self, sql: str, rows: Iterable[Sequence[object]]) -> None:
        with self._turn():
            self._connection.executemany(sql, rows)

    def outside_writes(self) -> int:
        """Return a number that changes whenever another process has written."""
        return int(self.value("pragma data_version"))

    def close(self) -> None:
        with self._turn():
            self._db.close()

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except sqlite3.Error as error:
                raise StoreError(f"{self._name}: {error}.") from error


class Table:
    """The base of the classes that each hold the SQL of one table."""

    def __init__(self, database: Database) -> None:
        self._database = database
