"""What solvers share: files that give them a version, and a time limit."""

import hashlib
import signal
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from betawatch.errors import AnalysisError


class SolverCrash(BaseException):
    """A solver ended badly, perhaps only this once.

    Not an ``Exception``, which the mathematics would take for an undefined point.
    """


def describe_exit(code: int) -> str:
    """Say how a process ended, as in "exited with code 1"."""
    if code < 0:
        return f"was ended by signal {-code} ({signal.strsignal(-code)})"
    return f"exited with code {code}"


class Solver(ABC):
    """A picklable limit state that runs none of the user's code until a worker calls it."""

    def __init__(self, name: str, folder: Path, files: Sequence[str], timeout: float) -> None:
        self.name = name
        self.folder = folder.resolve()
        self.files = sorted(set(files))
        self.timeout = timeout
        self.version = self._current_version()

    @abstractmethod
    def __call__(self, /, **variables: Any) -> Any:
        """Return the limit state's value. Only for worker processes: see ``time_limit``."""

    def obstacle(self) -> str | None:
        """Return why this solver cannot run here, as far as that shows without running it."""
        for name in self.files:
            if not (self.folder / name).is_file():
                return f"there is no file {self.folder / name}"
        return None

    @contextmanager
    def time_limit(self) -> Iterator[None]:
        """End this process with SIGALRM if the block overruns.

        A handler or a thread would never get its turn while compiled code hangs.
        """
        signal.setitimer(signal.ITIMER_REAL, self.timeout)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)

    def refuse_if_edited(self) -> None:
        """Keep the answers of an edited solver out of the grid of its earlier version."""
        if self._current_version() != self.version:
            raise AnalysisError(
                f"the files of {self.name} have changed since the site file was read; "
                "start betawatch again"
            )

    def _current_version(self) -> str:
        try:
            # The folder is left out, so that copies on two machines have one version.
            digests = [_digest(self.folder / name) for name in self.files]
        except OSError:
            return "absent"
        return hashlib.sha256(b"".join(digests)).hexdigest()[:16]


def _digest(path: Path) -> bytes:
    status = path.stat()
    return _digest_once(path, status.st_ctime_ns, status.st_size)


@lru_cache(maxsize=256)
def _digest_once(path: Path, *_stamp: int) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
