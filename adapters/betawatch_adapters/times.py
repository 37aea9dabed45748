"""A sender's written time: its one meaning, or why it is refused. Nothing is guessed."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, tzinfo
from functools import cache
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, TypeAdapter

from betawatch.errors import ReadingError
from betawatch.times import (
    EPOCH,
    FORMATS,
    NUMBER,
    ORDERS,
    SMALL_COUNTS,
    fixed_zone,
    from_iso,
    meanings,
)
from betawatch.zones import Zone
from betawatch_adapters.observations import quote

ABBREVIATION = "A[CEKW][SD]T|NZ[SD]T|[ACEHMP][SD]T|[CEW]ES?T|MES?Z|[BIJK]ST"
_ABBREVIATED = re.compile(rf"(.* \d\d?:[\d:.]+(?: ?[AP]M)?) ({ABBREVIATION})")
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+(09|1\d)")


class Ambiguous(ReadingError):
    """It has several meanings, of which an option or the rest of a file may leave one."""


class HeldBack(ReadingError):
    """The time can be read, but not believed."""


class NoDate(HeldBack):
    """A number that counts from some unknown moment."""


def zone_named(name: str) -> tzinfo:
    return fixed_zone(name) or ZoneInfo(name)


@cache
def abbreviations(zone: tzinfo) -> dict[str, str]:
    """Return the offsets of a zone's winter and summer, under names such as CET and CEST."""
    days = (datetime(datetime.now(UTC).year, month, 1, tzinfo=zone) for month in (1, 7))
    names = {day.tzname() or "": f"{day:%z}" for day in days}
    german = {"CET": "MEZ", "CEST": "MESZ"}
    return names | {german[name]: names[name] for name in names.keys() & german}


def _check_zone(name: str) -> str:
    return name if fixed_zone(name) else TypeAdapter(Zone).validate_python(name)


def _check_format(form: str) -> str:
    if form in FORMATS:
        return form
    with suppress(ValueError, re.error):
        if datetime.strptime(EPOCH.strftime(form), form).year == EPOCH.year:  # noqa: DTZ007
            return form
    raise ValueError(f'should be one of {", ".join(FORMATS)}, or a pattern like "%d/%m/%Y %H:%M".')


ZoneOrOffset = Annotated[str, AfterValidator(_check_zone)]
TimeFormat = Annotated[str, AfterValidator(_check_format)]


def read_time(given: object, form: str | None, zone: tzinfo) -> date:
    """Return a date, or a time that has a zone only if it was written with one."""
    if isinstance(given, datetime):
        return given
    if isinstance(given, str):
        if _ROUNDED.fullmatch(given):
            raise ReadingError(f"{quote(given)} has lost its last digits in a spreadsheet.")
        if not (form and "%" in form):
            given = _with_offset(given, zone)
    found = meanings(given, form)
    if only := found.get("") or found.get(form or ""):
        return only
    if found.keys() & SMALL_COUNTS.keys() and form in (None, "epoch"):
        raise (NoDate if form else Ambiguous)(
            f"{quote(given)} may count from when a clock was switched on. "
            f'If it is a date, set the time format to "{next(iter(found))}".'
        )
    if len(set(found.values())) > 1:
        dates = " or ".join(f"{time:%d %B %Y} ({order})" for order, time in found.items())
        raise Ambiguous(f"{quote(given)} may be {dates}. Set the time format to the right one.")
    if found and form not in ORDERS and not found.keys() & SMALL_COUNTS.keys():
        return next(iter(found.values()))
    if not found and type(given) is not bool and NUMBER.fullmatch(str(given)[:40]):
        raise NoDate(f"{quote(given)} is not a date: the clock may be unset, or a stopwatch.")
    like = f'in the format "{form}"' if form else "like 2026-03-01T10:00:00Z"
    raise ReadingError(f"{quote(given)} is not a time {like}.")


def parse_time(given: object, zone: tzinfo = UTC) -> datetime:
    """Return an operator's time in UTC. ``zone`` is for one that names none."""
    try:
        return in_utc(from_iso(str(given)) or read_time(given, None, zone), zone)
    except (ReadingError, OverflowError):
        raise ReadingError(f"{quote(given)} is not a time like 2026-03-01T10:00:00Z.") from None


def in_utc(written: date, zone: tzinfo) -> datetime:
    """A date means its first moment."""
    if not isinstance(written, datetime):
        written = datetime(written.year, written.month, written.day, tzinfo=zone)
    return (written if written.tzinfo else written.replace(tzinfo=zone)).astimezone(UTC)


def _with_offset(text: str, zone: tzinfo) -> str:
    """Spell out a final CEST or the like, which means something only in a known zone."""
    if not (named := _ABBREVIATED.fullmatch(text[:80])):
        return text
    if offset := abbreviations(zone).get(named[2]):
        return f"{named[1]} {offset}"
    raise ReadingError(
        f"{quote(text)} is in {named[2]}, which is not {zone}. "
        'Set the timezone to the sender\'s, like "America/Chicago".'
    )
