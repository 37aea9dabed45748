"""What every message format and every file format is decoded to."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

from betawatch.errors import ReadingError
from betawatch.model.values import Value

# fromisoformat() alone would read some epoch times as dates without hyphens.
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[T ])")
# float() alone would take "nan", "1_0" and digits of other scripts.
DECIMAL = re.compile(r"[+-]?([0-9]++(\.[0-9]*+)?|\.[0-9]++)([eE][+-]?[0-9]++)?")


@dataclass(frozen=True, slots=True)
class Observation:
    """Values, by channel, that were measured together."""

    values: Mapping[str, Value]
    time: datetime | None = None
    id: str | None = None


class Marker(float):
    """A number by which its format says that there is no reading."""


def parse_time(text: object, zone: tzinfo = UTC) -> datetime:
    """Read an ISO 8601 date or time, and return it in UTC. ``zone`` is for one that names none."""
    with suppress(ValueError, OverflowError):
        if isinstance(text, str) and ISO_DATE.match(plain := text.strip().upper()):
            time = datetime.fromisoformat(plain)
            return time.replace(tzinfo=time.tzinfo or zone).astimezone(UTC)
    raise ReadingError(f"{quote(text)} is not a time like 2026-03-01T10:00:00Z.")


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
