"""Bounds how many assets lay points at once, since that takes tens of megabytes each."""

from collections.abc import Callable
from threading import Lock


class LayingTurns:
    """It blocks no thread: assets that need no turn share the threads, and the grids' locks."""

    def __init__(self, wake: Callable[[str], object], count: int = 2) -> None:
        """``wake`` hears of an asset that was refused, when a turn is free for it."""
        self._wake, self._count, self._lock = wake, count, Lock()
        self._holders: set[str] = set()
        self._refused: dict[str, None] = {}  # The earliest comes first.

    def take(self, asset: str) -> bool:
        with self._lock:
            self._refused[asset] = None
            if has_turn := len(self._holders - {asset}) < self._count:
                self._holders.add(asset)
                del self._refused[asset]
        return has_turn

    def pass_on(self, asset: str) -> None:
        """Call it after every run, since an asset that was woken may not have used its turn."""
        with self._lock:
            self._holders.discard(asset)
            if not self._refused or len(self._holders) == self._count:
                return
            del self._refused[first := next(iter(self._refused))]
        self._wake(first)
