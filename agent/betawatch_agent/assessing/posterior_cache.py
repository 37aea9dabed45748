"""Bounds the memory of many assets: only the busiest keep the points of their posterior.

The points take some megabytes an asset, and make an update tens of times faster.
"""

from collections.abc import Callable
from threading import Lock

MOST = 32


class Warmth:
    def __init__(self, cool: Callable[[str], object], most: int = MOST) -> None:
        self._cool, self._most = cool, most
        self._warm: dict[str, None] = {}  # The one that has been unused for longest comes first.
        self._lock = Lock()

    def used(self, asset: str) -> None:
        with self._lock:
            self._warm.pop(asset, None)
            self._warm[asset] = None
            if len(self._warm) <= self._most:
                return
            del self._warm[coldest := next(iter(self._warm))]
        self._cool(coldest)
