"""Watches folders for files that a logger appends to, overwrites, or is still writing.

It polls, since network shares send no events.
"""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from threading import Event
from typing import NamedTuple

from betawatch_adapters.files.options import Folder
from betawatch_adapters.observations import printable
from betawatch_adapters.text_files import FileError
from betawatch_agent.ingest.deliveries import FILE
from betawatch_agent.ingest.importing import Policy, stage
from betawatch_agent.site.settings import Site
from betawatch_state.database import StoreError
from betawatch_state.rejected import Rejection
from betawatch_state.store import Store

log = logging.getLogger(__name__)

POLL = 1.0  # Seconds.
PATIENCE = 10  # Polls for which a file that cannot be read may be just half written.
_TEMPORARY = (".tmp", ".part", ".partial", ".filepart", ".crdownload", ".swp", "~")

_Stamp = list[int]


class _Bookmark(NamedTuple):
    stamp: _Stamp
    """The file's size and its times of change, when it was read."""
    digest: str
    """Of that many bytes. If they are still the same, it is read on from ``line``."""
    line: int


class _Stopped(Exception):
    pass


class Watcher:
    def __init__(
        self, site: Site, store: Store, on_change: Callable[[str], object], closing: Event
    ) -> None:
        self._site, self._store, self._on_change, self._closing = site, store, on_change, closing
        self._bookmarks = {key: _Bookmark(*x) for key, x in store.sources.recall(FILE).items()}
        self._refused: dict[str, _Stamp] = {}  # Not stored: a restart may bring a mended site file.
        self._complaints: dict[str, tuple[int, Path, str]] = {}
        self._trouble = ""

    def run(self) -> None:
        with suppress(_Stopped):
            while not self._closing.is_set():
                try:
                    self.look()
                    self._trouble = ""
                except (StoreError, OSError) as error:
                    if self._trouble != str(error):
                        log.error("Watched files wait: %s", error)
                    self._trouble = str(error)
                self._closing.wait(POLL)

    def look(self) -> None:
        """Take in what has changed."""
        for folder in self._site.folders:
            for path, stamp in self._files(folder):
                key = f"{FILE}{printable(str(path))} {folder.asset or ''}"
                bookmark = self._bookmarks.get(key)
                if stamp not in (self._refused.get(key), bookmark and bookmark.stamp):
                    self._visit(folder, path, stamp, key)
        for key, (age, path, reason) in list(self._complaints.items()):
            self._complaints[key] = age + 1, path, reason
            if age == PATIENCE:
                self._report(path, reason)

    def _files(self, folder: Folder) -> Iterator[tuple[Path, _Stamp]]:
        if not folder.path.is_dir():
            self._complaints.setdefault(str(folder.path), (0, folder.path, "no such folder."))
            return
        self._complaints.pop(str(folder.path), None)
        own = str(self._site.store.path)
        for path in sorted(folder.path.glob(folder.pattern)):
            is_hidden = path.name.startswith((".", "~")) or path.name.lower().endswith(_TEMPORARY)
            with suppress(OSError):
                status = path.stat()
                if (
                    status.st_size
                    and path.is_file()
                    and not (is_hidden or str(path).startswith(own))
                ):
                    yield path, [status.st_size, status.st_mtime_ns, status.st_ctime_ns]

    def _visit(self, folder: Folder, path: Path, stamp: _Stamp, key: str) -> None:
        try:
            self._take(folder, path, stamp, key)
        except (StoreError, _Stopped):
            raise
        except Exception as error:  # No file may stop the others.
            self._refused[key] = stamp
            reason = str(error) if isinstance(error, FileError) else f"{path}: {error!r}"
            # A file that grows and stays unreadable must be reported too.
            age, _, before = self._complaints.get(key, (0, path, ""))
            self._complaints[key] = age if before == reason else 0, path, reason

    def _take(self, folder: Folder, path: Path, stamp: _Stamp, key: str) -> None:
        digest, start = _digest(path, stamp[0]), 0
        if (before := self._bookmarks.get(key)) and _digest(path, before.stamp[0]) == before.digest:
            start = before.line
        zone = folder.timezone or self._site.agent.timezone
        policy = Policy(folder.model_copy(update={"timezone": zone}), lenient=True, growing=True)
        with stage(
            path, self._site.select(folder.asset), policy, self._stop_if_closing, start
        ) as file:
            if _digest(path, stamp[0]) != digest:
                return  # It was overwritten meanwhile, so a line may be half old and half new.
            new, _ = file.save(self._store, self._stop_if_closing)
        for asset in +new:
            self._on_change(asset)
        table = file.reader.table
        for note in table.notes if not before else ():
            log.info("%s", note)
        if problems := file.notes[len(table.notes) :]:
            self._report(path, " ".join(problems))
        self._complaints.pop(key, None)
        if table.unfinished:
            advice = 'it has no line end. If it is complete, use "betawatch import".'
            self._complaints[key] = 0, path, f"{table.place(table.unfinished)}: {advice}"
        bookmark = _Bookmark(stamp, digest, file.reader.resume)
        self._store.sources.remember({key: bookmark})
        self._bookmarks[key] = bookmark

    def _stop_if_closing(self, *_: object) -> None:
        if self._closing.is_set():
            raise _Stopped

    def _report(self, path: Path, reason: str) -> None:
        topic, reason = FILE + printable(str(path)), printable(reason)
        if not self._store.rejected.has(topic, mark := reason.encode()):
            self._store.rejected.add(Rejection(datetime.now(UTC), topic, reason, mark))
            log.warning("Watched file: %s", reason)


def _digest(path: Path, size: int) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(min(2**20, size - file.tell())):
            digest.update(block)
    return digest.hexdigest()
