"""Lengths of time as the site file gives them, such as "30d"."""

import re
from datetime import timedelta
from typing import Annotated

from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

YEAR = timedelta(days=365.25)
_UNITS = {
    "y": YEAR,
    "w": timedelta(weeks=1),
    "d": timedelta(days=1),
    "h": timedelta(hours=1),
    "min": timedelta(minutes=1),
    "m": timedelta(minutes=1),
    "s": timedelta(seconds=1),
    "ms": timedelta(milliseconds=1),
}
_FORM = re.compile(rf"\s*([0-9]+(?:\.[0-9]+)?)\s*({'|'.join(_UNITS)})\s*")


def parse_duration(given: object) -> timedelta:
    if isinstance(given, str) and (match := _FORM.fullmatch(given)):
        given = min(float(match[1]), 2000 * YEAR / _UNITS[match[2]]) * _UNITS[match[2]]
    if not isinstance(given, timedelta):
        raise ValueError('should be a duration such as "30s", "10min", "6h", "7d", "2w" or "50y".')
    if not timedelta(0) < given <= 1000 * YEAR:
        raise ValueError("should be longer than nothing, and at most 1000 years.")
    return given


def format_duration(duration: timedelta) -> str:
    """Return it in the largest unit that divides it."""
    units = ("y", "d", "h", "min", "s")
    unit = next((each for each in units if not duration % _UNITS[each]), "s")
    return f"{duration / _UNITS[unit]:.10g}{unit}"


Duration = Annotated[
    timedelta,
    PlainValidator(parse_duration),
    PlainSerializer(format_duration),
    WithJsonSchema({"type": "string", "pattern": f"^{_FORM.pattern}$"}),
]
