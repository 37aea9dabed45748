"""The claim that one running agent holds on a store.

It is SQLite's own lock on an empty file beside the store: it works on every platform, and the
system releases it however the process ends.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from betawatch_state.database import StoreError


class AlreadyClaimed(StoreError):
    """Another agent is running on the store."""


@contextmanager
def claim(store: Path, *, patience: float = 1.0) -> Iterator[None]:
    try:
        lock = sqlite3.connect(_lock_file(store), timeout=patience)
    except sqlite3.Error as error:
        raise StoreError(f"{store}: {error}. Does its folder exist, and allow writing?") from error
    with closing(lock):
        try:
            lock.execute("pragma journal_mode = off")
            lock.execute("begin exclusive")
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise StoreError(f"{store}: {error}.") from error
            raise AlreadyClaimed(
                f"{store}: another agent is running on this store. "
                "Stop it, or give this site its own [store] path."
            ) from None
        yield


def is_claimed(store: Path) -> bool:
    """Look without claiming, which needs no right to write."""
    try:
        uri = f"{_lock_file(store).as_uri()}?mode=ro"
        with closing(sqlite3.connect(uri, uri=True, timeout=0)) as lock:
            lock.execute("select * from sqlite_master")
    except sqlite3.Error as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_BUSY
    return False


def _lock_file(store: Path) -> Path:
    return Path(f"{store.resolve()}-claim")
