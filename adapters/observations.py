"""What every message format and every file format is decoded to."""

import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime

from betawatch.errors import ReadingError
from betawatch.model.channel import Channel
from betawatch.model.values import Value

# fromisoformat() alone would read some epoch times as dates without hyphens.
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[T ])")


@dataclass(frozen=True, slots=True)
class Observation:
    """Values, by channel, that were measured together."""

    values: Mapping[str, Value]
    time: datetime | None = None
    id: str | None = None


@dataclass(slots=True)
class Decoded:
    """The usable part of a message or file, and a sentence for each part that was not used."""

    observations: list[Observation] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def check_value(channel: Channel, given: object) -> Value:
    """Return a reading in its one plain form, so that equal readings compare equal."""
    if not isinstance(given, dict) and not channel.detects:
        if isinstance(given, bool) or not isinstance(given, int | float):
            raise ReadingError(f"{'null' if given is None else quote(given)} is not a number.")
        if not abs(given) <= sys.float_info.max:
            raise ReadingError(f"{quote(given)} is not a finite number.")
    try:
        value = channel.read(given)
    except ReadingError as error:
        # The reason may repeat a key of the sender's.
        raise ReadingError(repr(str(error)[:200])[1:-1]) from None
    return value if isinstance(value, float) else value.model_dump(exclude_defaults=True)


def parse_time(text: object) -> datetime:
    """Read an ISO 8601 date or time. One that names no zone is in UTC."""
    try:
        if isinstance(text, str) and _ISO_DATE.match(text := text.strip().upper()):
            time = datetime.fromisoformat(text)
            return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        pass
    raise ReadingError(f"{quote(text)} is not a time like 2026-03-01T10:00:00Z.")


def format_time(time: datetime) -> str:
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")


def quote(value: object) -> str:
    """Return a sender's value in a form that is short, and safe in a log or on a terminal."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = f'"{repr(value)[1:-1]}"' if isinstance(value, str) else str(value).lower()
    return text if len(text) <= 60 else text[:59] + "…"
