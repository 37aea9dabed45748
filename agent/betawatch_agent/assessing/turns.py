"""Bounds how many assets lay points at once, since that takes tens of megabytes each."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock


class LayingTurns:
    """It blocks no thread: assets that need no turn share the threads, and the grids' locks."""

    def __init__(self, count: int = 2) -> None:
        self._free, self._lock = count, Lock()
        self._refused: dict[Callable[[], object], None] = {}  # The earliest comes first.

    @contextmanager
    def take(self, wake: Callable[[], object]) -> Iterator[bool]:
        """Say whether the block has a turn. If not, ``wake`` is called when one is free for it."""
        with self._lock:
            self._refused[wake] = None
            if has_turn := self._free > 0:
                self._free -= 1
                del self._refused[wake]
        try:
            yield has_turn
        finally:
            if has_turn:
                self._pass_on()

    def _pass_on(self) -> None:
        with self._lock:
            self._free += 1
            if wake := next(iter(self._refused), None):
                del self._refused[wake]
        if wake:
            wake()
