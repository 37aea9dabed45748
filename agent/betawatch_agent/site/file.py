"""Names a site file, and the share of its assets that this agent watches."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self


@dataclass(frozen=True)
class Shard:
    """Number ``index`` of ``count``, from 1. One beyond the count is leaving the fleet."""

    index: int
    count: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"([0-9]{1,4})/([0-9]{1,4})", text.strip())
        if not match or not int(match[1]) or not int(match[2]):
            raise ValueError('it should look like "2/3", the second of three.')
        return cls(int(match[1]), int(match[2]))

    def owner(self, asset: str) -> int:
        """Rendezvous hashing: a new shard takes assets from the others, and no other one moves."""
        indices = range(1, self.count + 1)
        return max(indices, key=lambda index: hashlib.sha256(f"{index}/{asset}".encode()).digest())

    @property
    def suffix(self) -> str:
        """The first has none, so that a lone agent becomes it with its store and its session."""
        return f"-{self.index}" if self.index > 1 else ""

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"


@dataclass(frozen=True)
class SiteFile:
    path: Path
    shard: Shard | None = None

    def __str__(self) -> str:
        return str(self.path)
