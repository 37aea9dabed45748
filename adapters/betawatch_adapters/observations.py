"""What every message format and every file format is decoded to."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

from betawatch.model.values import Value

# float() alone would take "nan", "1_0" and digits of other scripts.
DECIMAL = re.compile(r"[+-]?([0-9]++(\.[0-9]*+)?|\.[0-9]++)([eE][+-]?[0-9]++)?")


@dataclass(slots=True)
class Observation:
    """Values, by channel, that were measured together."""

    values: Mapping[str, Value]
    time: datetime | None = None
    id: str | None = None


Observed = Iterator[tuple[str, Observation]]
"""Observations, each with its asset."""


class Marker(float):
    """A number by which its format says that there is no reading."""


def format_time(time: datetime) -> str:
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")


def quote(value: object) -> str:
    """Return a sender's value in a form that is short, and safe in a log or on a terminal."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = f'"{printable(value[:60])}"' if isinstance(value, str) else str(value).lower()
    return "null" if value is None else text if len(text) <= 60 else text[:59] + "…"


def printable(text: str) -> str:
    return text if text.isprintable() else repr(text)[1:-1]
