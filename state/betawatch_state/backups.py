"""Copies of a store, made while it is in use, and checked before they are trusted."""

import glob
import os
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from betawatch_state.database import Damaged, StoreError, is_damage, suspicion

CHECKED_AT_START = 32 * 2**20  # Bytes. A larger store would take too long; its backups check it.
_STAMP = "%Y%m%dT%H%M%SZ"


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Open a file without changing it, which even closing it would do otherwise."""
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as db:
            yield db
    except sqlite3.Error as error:
        if is_damage(error) or str(error) == "file is not a database":
            raise Damaged(path, str(error)) from error
        raise StoreError(f"{path}: {error}.") from error


def check_at_start(store: Path) -> None:
    """Raise ``Damaged`` before anything is written, if the store is small or under suspicion."""
    if store.exists() and (suspicion(store).exists() or store.stat().st_size <= CHECKED_AT_START):
        try:
            with reading(store) as db:
                _check(db, store)
        except Damaged:
            raise
        except StoreError:
            return  # It may only need the recovery that opening it for writing does.
    suspicion(store).unlink(missing_ok=True)


def copy(store: Path, target: Path, is_closing: Callable[[], bool] = bool) -> None:
    """Write the store as it is at one moment. ``target`` appears whole and sound, or not at all."""
    partial = target.with_name(f".{target.name}.partial")
    try:
        partial.write_bytes(b"")
        partial.chmod(store.stat().st_mode & 0o666 | 0o600)
        with reading(store) as db:
            db.set_progress_handler(is_closing, 10_000)
            _check(db, store)
            try:
                db.execute("vacuum into ?", [str(partial.absolute())])
            except sqlite3.OperationalError as error:
                raise StoreError(f"{target}: {error}.") from error
        _sync(partial)
        replace(partial, target)
    except OSError as error:
        raise StoreError(f"{target}: {error.strerror}.") from error
    finally:
        if partial.exists():
            partial.unlink()


def dated(store: Path, folder: Path, now: datetime) -> Path:
    return folder / f"{store.name}.{now:{_STAMP}}.backup"


def listed(store: Path, folder: Path) -> dict[Path, datetime]:
    """Return the store's dated backups in a folder, the oldest first."""
    found = {}
    for path in sorted(folder.iterdir()):
        with suppress(ValueError):
            time = datetime.strptime(path.name.split(".")[-2:][0], _STAMP).replace(tzinfo=UTC)
            if path == dated(store, folder, time):
                found[path] = time
    return found


def clear_partial(store: Path, folder: Path) -> None:
    """Remove what dated backups that were interrupted have left."""
    for path in folder.glob(f".{glob.escape(store.name)}.*.backup.partial*"):
        path.unlink()


def replace(source: Path, target: Path) -> None:
    """Rename a file so that a power cut cannot undo it."""
    source.replace(target)
    _sync(target.parent)


def _check(db: sqlite3.Connection, path: Path) -> None:
    # Unlike the quick check, this compares each reading's value with its copy in the index.
    [(verdict,)] = db.execute("pragma integrity_check(1)")
    if verdict != "ok":
        raise Damaged(path, verdict.splitlines()[-1])
    if db.execute("select 1 from sqlite_master where name = 'packs'").fetchall():
        for number, content in db.execute("select id, content from packs"):
            try:
                zlib.decompress(content)
            except zlib.error as error:
                raise Damaged(path, f"pack {number}: {error}") from None


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
