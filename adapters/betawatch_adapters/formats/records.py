"""The interface of the decoders."""

from collections.abc import Callable, Iterable, Mapping, MutableMapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

MAX_PROBLEMS = 20
_UNIT_KEYS = ("unit", "units", "uom", "Unit", "Units")


class Record(NamedTuple):
    """Values that share a time, unchecked and under the sender's own names."""

    values: Mapping[str, Any]
    time: Any = None
    id: Any = None
    units: Mapping[str, Any] = {}
    place: str = ""


@dataclass(slots=True)
class Delivery:
    """A message, and what is noticed while it is decoded."""

    topic: str
    payload: bytes
    received: datetime
    memory: Mapping[str, Any]
    """What formats have stored from earlier messages, such as aliases. It survives a restart."""
    retained: bool = False
    learned: MutableMapping[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    units: set[str] = field(default_factory=set)
    """Those that it has stated so far."""
    idle: bool = False
    """It is a kind of message that has no readings, such as a join."""
    by_arrival: bool = False
    """A time depends on when it arrived, so a second copy would get another."""

    def complain(self, problem: str) -> None:
        if len(self.problems) <= MAX_PROBLEMS and problem not in self.problems:
            self.problems.append(problem if len(self.problems) < MAX_PROBLEMS else "And more.")


def unit_beside(holder: Mapping[str, Any], key: str) -> Any:
    """Return the unit that an object states for one of its values, or for all of them."""
    for name in (f"{key}_unit", f"{key}Unit", *_UNIT_KEYS):
        stated = holder.get(name)
        if stated := stated.get(key) if isinstance(stated, dict) else stated:
            return stated
    return None


class Paths(NamedTuple):
    """Where a JSON message has its records, and where each has its time and id."""

    records: str | None = None
    time: str | None = None
    id: str | None = None


Decoder = Callable[[Delivery, Paths], Iterable[Record]]
"""It complains of a bad part and goes on, or raises ``ReadingError`` if the whole is bad."""
