"""An asset's age, which expressions know as ``t``."""

from datetime import UTC, date, datetime, time
from typing import Annotated, Any

from pydantic import PlainValidator

from betawatch.arrays import Array
from betawatch.durations import YEAR
from betawatch.times import from_iso, meanings

AGE = "t"


def _check_built(given: Any) -> datetime | None:
    if type(given) is int and 1 <= given <= 9999:
        given = date(given, 1, 1)
    if isinstance(given, str):
        given = from_iso(given) or meanings(given).get("", given)
    if isinstance(given, datetime):
        return given if given.tzinfo else given.replace(tzinfo=UTC)
    if isinstance(given, date):
        return datetime.combine(given, time(), UTC)
    if given is not None:
        raise ValueError("should be a date such as 1975-06-01.")
    return None


Built = Annotated[datetime | None, PlainValidator(_check_built)]


def age_at(built: datetime, seconds: Array | float) -> Any:
    """Return the age in years at times given in seconds since 1970."""
    return (seconds - built.timestamp()) / YEAR.total_seconds()
