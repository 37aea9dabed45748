"""The connection to the SQLite file, shared by all threads and all tables."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from itertools import chain
from pathlib import Path
from threading import RLock
from typing import Any

import sqlite_utils

from betawatch.errors import BetawatchError
from betawatch.times import EPOCH
from betawatch_state.migrations import migrate

MICROSECOND = timedelta(microseconds=1)
_MOST_ROWS = 2048  # In one statement, which may have 32,766 parameters.
EARLIEST, LATEST = -(2**62), 2**62  # Beyond any stored time or id.


class StoreError(BetawatchError):
    """The store cannot be used just now. Nothing of the transaction was written."""


class Damaged(StoreError):
    """The file is not as it was written."""

    def __init__(self, path: object, detail: str) -> None:
        super().__init__(
            f"{path}: the store is damaged ({detail}). Nothing more is written to it. "
            'Stop the agent, and see "betawatch restore --help".'
        )
        self.detail = detail


def is_damage(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_CORRUPT


def suspicion(store: Path) -> Path:
    """Return the empty file which tells the next start that damage has been seen."""
    return Path(f"{store}-damaged")


def to_microseconds(time: datetime) -> int:
    """Return the stored form of a time. Unlike ``timestamp()``, it is exact in any century."""
    return (time - EPOCH) // MICROSECOND


def from_microseconds(microseconds: int) -> datetime:
    return EPOCH + microseconds * MICROSECOND


def time_or_none(microseconds: int | None) -> datetime | None:
    return None if microseconds is None else from_microseconds(microseconds)


def lower_bound(since: datetime | None) -> int:
    """Return the stored time from which to search. With none given, that is all time."""
    return EARLIEST if since is None else to_microseconds(since)


class Database:
    """One connection, used by one thread at a time. Every failure is a ``StoreError``."""

    def __init__(
        self, path: Path | None, *, patience: float, is_in_use: Callable[[], bool] = bool
    ) -> None:
        self._path, self._name = path, str(path or ":memory:")
        self.damage: str | None = None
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
                # Some builds write zeros over every page that is freed, which wears the disk.
                self._db.execute("pragma secure_delete = fast")
                migrate(self._db, is_in_use)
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

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """Let the block read the store as it is now. Other processes may go on writing."""
        with self._turn():
            self._connection.execute("savepoint snapshot")
            try:
                yield
            finally:
                if self._connection.in_transaction:
                    self._connection.execute("release snapshot")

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

    def execute_over(self, sql: str, rows: Sequence[Sequence[object]]) -> list[Any]:
        """Run a statement in which ``{}`` selects the rows, as column1, column2 and so on.

        Each row begins with text. Unlike ``execute_many``, it does not give up Python's lock for
        every row, and so is not starved by a busy thread.
        """
        found = []
        for start in range(0, len(rows), _MOST_ROWS):
            part, width = rows[start : start + _MOST_ROWS], len(rows[0])
            # Padded to a power of two, since each size is a statement to prepare and keep.
            size = 1 << (len(part) - 1).bit_length()
            marks = ",".join([f"({','.join('?' * width)})"] * size)
            table = f"select * from (values {marks}) where column1 is not 0"
            padding = [0] * (width * (size - len(part)))
            found += self.execute(sql.format(table), *chain.from_iterable(part), *padding)
        return found

    def outside_writes(self) -> int:
        """Return a number that changes whenever another process has written."""
        return int(self.value("pragma data_version"))

    def damaged(self, detail: str) -> Damaged:
        """Refuse every further write, which could only spread the damage. Return the error."""
        with self._lock:
            if self.damage is None:
                self.damage = str(Damaged(self._name, detail))
                with suppress(sqlite3.Error):
                    self._connection.execute("pragma query_only = true")
                if self._path:
                    with suppress(OSError):
                        suspicion(self._path).touch()
            return Damaged(self._name, detail)

    def close(self) -> None:
        with self._turn():
            self._db.close()

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except sqlite3.Error as error:
                if is_damage(error):
                    self.damaged(str(error))
                raise StoreError(self.damage or f"{self._name}: {error}.") from error


class Table:
    """The base of the classes that each hold the SQL of one table."""

    def __init__(self, database: Database) -> None:
        self._database = database
