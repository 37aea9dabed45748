"""Signals, logs and memory of a command that runs until it is told to stop."""

import ctypes
import gc
import logging
import platform
import signal
import time

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # See mallopt(3).
_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


class StopSignal:
    """Notes SIGTERM or Ctrl-C. A second one ends the process at once, which loses nothing.

    It is no ``threading.Event``: setting one from a handler can deadlock its waiter.
    """

    def __init__(self) -> None:
        self._received = False
        signal.signal(signal.SIGINT, self._note)
        signal.signal(signal.SIGTERM, self._note)

    def wait(self, seconds: float) -> bool:
        """Sleep for at most that long, and say whether it is time to stop."""
        deadline = time.monotonic() + seconds
        while not self._received and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(left, 0.2))
        return self._received

    def _note(self, number: int, _frame: object) -> None:
        self._received = True
        signal.signal(number, signal.SIG_DFL)


class ReloadSignal:
    """Notes SIGHUP, where there is one."""

    def __init__(self) -> None:
        self._received = False
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, self._note)

    def take(self) -> bool:
        """Say whether one has come since the last call."""
        if received := self._received:
            self._received = False
        return received

    def _note(self, _number: int, _frame: object) -> None:
        self._received = True


def start_logging(level: str) -> None:
    """Log to standard error, in UTC. Libraries speak only when something is wrong."""
    formatter = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.ERROR, handlers=[handler])
    for package in ("betawatch_agent", "betawatch_adapters", "betawatch_state"):
        logging.getLogger(package).setLevel(level)


def tune_memory() -> None:
    """Call it before any thread starts."""
    # More than a batch of messages holds, or collecting takes a fifth of the time under a backlog.
    gc.set_threshold(50_000)
    if _GLIBC:
        # Left alone, it keeps each thread's largest arrays for ever, which doubles the memory.
        mallopt = _GLIBC.mallopt
        mallopt(_M_ARENA_MAX, 2)
        mallopt(_M_MMAP_THRESHOLD, 2**18)
        mallopt(_M_TRIM_THRESHOLD, 2**21)


def trim_memory() -> None:
    """Give back what has been freed in the middle of the heap, as dropped points are."""
    if _GLIBC:
        _GLIBC.malloc_trim(0)
