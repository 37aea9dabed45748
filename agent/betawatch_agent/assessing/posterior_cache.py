"""Bounds the memory of many assets: only those used last keep the points of their posterior.

The points take from one to forty megabytes an asset, and make an update a hundred times faster.
"""

from collections.abc import Callable
from threading import Lock

MOST_BYTES = 40_000_000


class PosteriorCache:
    def __init__(self, drop: Callable[[str], object], most: int = MOST_BYTES) -> None:
        self._drop, self._most = drop, most
        self._sizes: dict[str, int] = {}  # The asset that has been unused for longest comes first.
        self._lock = Lock()

    def used(self, asset: str, size: int) -> None:
        """This asset keeps its points, however large they are."""
        with self._lock:
            self._sizes.pop(asset, None)
            excess, dropped = size + sum(self._sizes.values()) - self._most, []
            while excess > 0 and self._sizes:
                dropped.append(oldest := next(iter(self._sizes)))
                excess -= self._sizes.pop(oldest)
            if size:
                self._sizes[asset] = size
        for each in dropped:
            self._drop(each)
