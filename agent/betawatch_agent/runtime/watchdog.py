"""Tells a part of the agent that is stuck from one that is idle, or waits for a broker or a disk.

Only the first is cured by a restart.
"""

from collections.abc import Callable
from dataclasses import dataclass

PATIENCE = 120.0  # Seconds.

Progress = Callable[[], object]
"""Returns None while a part has nothing to do, or else a value that changes as it works."""


@dataclass
class _Watched:
    progress: Progress
    patience: float
    mark: object = None
    since: float = 0


class Watchdog:
    def __init__(self) -> None:
        self._parts: dict[str, _Watched] = {}

    def watch(self, name: str, progress: Progress, patience: float = PATIENCE) -> None:
        self._parts[name] = _Watched(progress, patience)

    def stuck(self, now: float) -> list[str]:
        """Name the parts that have had work for too long without progress. Call it often."""
        for part in self._parts.values():
            if (mark := part.progress()) is None or mark != part.mark:
                part.mark, part.since = mark, now
        return [name for name, part in self._parts.items() if now - part.since > part.patience]
