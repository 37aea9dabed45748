"""The ways in which people and loggers write a time. What has two meanings is not guessed."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from functools import cache
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, TypeAdapter

from betawatch.errors import ReadingError
from betawatch.zones import Zone
from betawatch_adapters.observations import ISO_DATE, quote

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECONDS = {"s": Decimal(10**6), "ms": Decimal(1000), "us": Decimal(1), "ns": Decimal("1e-3")}
_SERIAL_OF_EPOCH = {"excel": 25_569, "matlab": 719_529}
_PLAUSIBLE = {"year": (1700, 2200), "excel": (2200, 110_000), "matlab": (620_000, 805_000)}
ORDERS = ("dmy", "mdy", "ymd")
_FORMATS = [*ORDERS, "epoch", *_MICROSECONDS, *_PLAUSIBLE]

ABBREVIATION = "A[CEKW][SD]T|NZ[SD]T|[ACEHMP][SD]T|[CEW]ES?T|MES?Z|[BIJK]ST"

# How their names begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "JAN|ENE|GEN FEB|FÉV|FEV MAR|MÄR|MRZ|MAA|MRT APR|AVR|ABR MAY|MAI|MAG|MEI JUN|JUIN|GIU "
    "JUL|JUIL|LUG AUG|AOÛ|AOU|AGO SEP|SET OCT|OKT|OTT|OUT NOV DEC|DEZ|DÉC|DIC"
)
_MONTH = {name: n for n, names in enumerate(_MONTHS.split(), 1) for name in names.split("|")}
_RESPELLINGS = {
    r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일] ?": r"\1-\2-\3 ",
    r"^(\d{4}[-/]\d\d)$": r"\1-01",
    r"^([^\W\d]{3,})[- ](\d{4})$": r"1 \1 \2",
    r"^(?:\w{3} )?([A-Z]{3} \d\d?) (\d[\d:.]+(?: [A-Z]+)?) (\d{4})$": r"\1 \3 \2",  # C's ctime
    r"([ T]\d\d?)[.-](\d\d)[.-](\d\d)$": r"\1:\2:\3",
    r"([AP])\. ?M\.": r"\1M",
    r"(?<=[-+]\d\d)(:?\d\d)(?: [A-Z]+|\[.*\])$": r"\1",  # A zone's name after its offset.
}
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+(09|1\d)")
_NUMBER = re.compile(r"[+-]?[0-9]+([.,][0-9]*)?(E[+-]?[0-9]{1,2})?")
_COMPACT = re.compile(r"((?:1[89]|20)\d\d[01]\d[0-3]\d)(?:[T_ ]?(\d{4}(?:\d\d)?(?:[.Z+-].*)?))?")
_OFFSET = re.compile(r"(?:Z|UTC|GMT)? ?(?:([+-])([01]?\d)(?::?([0-5]\d))?)?")
_SPELT = re.compile(
    r"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,? )?"
    r"([^\W_]+)([-/. ]+)([^\W_]+)[-/., ]+(\d{1,4})\.?"
    r"(?:[ T,:_-]+(\d\d?):(\d\d?)(?::(\d\d?)(?:[.,](\d+))?)? ?([AP]M)? ?(.*))?"
)


class Ambiguous(ReadingError):
    """It has several meanings, of which an option or the rest of a file may leave one."""


class HeldBack(ReadingError):
    """The time can be read, but not believed."""


class NoDate(HeldBack):
    """A number that counts from some unknown moment."""


def fixed_zone(text: str) -> tzinfo | None:
    """Return the zone that is written like Z, +01:00 or GMT-4, if the text is one."""
    if not text or not (match := _OFFSET.fullmatch(text.upper())):
        return None
    offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
    return timezone(-offset if match[1] == "-" else offset)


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
    if form in _FORMATS:
        return form
    with suppress(ValueError, re.error):
        if datetime.strptime(EPOCH.strftime(form), form).year == EPOCH.year:  # noqa: DTZ007
            return form
    raise ValueError(f'should be one of {", ".join(_FORMATS)}, or a pattern like "%d/%m/%Y %H:%M".')


ZoneOrOffset = Annotated[str, AfterValidator(_check_zone)]
TimeFormat = Annotated[str, AfterValidator(_check_format)]


def read_time(given: object, form: str | None = None) -> date:
    """Return a date, or a time that has a zone only if it was written with one."""
    if isinstance(given, datetime):
        return given
    if isinstance(given, str) and _ROUNDED.fullmatch(given):
        raise ReadingError(f"{quote(given)} has lost its last digits in a spreadsheet.")
    found = meanings(given, form)
    if only := found.get("") or found.get(form or ""):
        return only
    if found.keys() & _PLAUSIBLE.keys() and form in (None, "epoch"):
        raise (NoDate if form else Ambiguous)(
            f"{quote(given)} may count from when a clock was switched on. "
            f'If it is a date, set the time format to "{next(iter(found))}".'
        )
    if len(set(found.values())) > 1:
        dates = " or ".join(f"{time:%d %B %Y} ({order})" for order, time in found.items())
        raise Ambiguous(f"{quote(given)} may be {dates}. Set the time format to the right one.")
    if found and form not in ORDERS and not found.keys() & _PLAUSIBLE.keys():
        return next(iter(found.values()))
    if not found and type(given) is not bool and _NUMBER.fullmatch(str(given)[:40]):
        raise NoDate(f"{quote(given)} is not a date: the clock may be unset, or a stopwatch.")
    like = f'in the format "{form}"' if form else "like 2026-03-01T10:00:00Z"
    raise ReadingError(f"{quote(given)} is not a time {like}.")


def meanings(given: object, form: str | None = None) -> dict[str, date]:
    """Return what it may mean, by time format. The key of a meaning that needs none is ""."""
    if not isinstance(given, str | int | float) or len(text := str(given).strip().upper()) > 64:
        return {}
    with suppress(ValueError, ArithmeticError):
        if form and "%" in form:
            return {"": datetime.strptime(str(given).strip(), form)}  # noqa: DTZ007
        if ISO_DATE.match(text):
            with suppress(ValueError):
                return {"": (date if len(text) == 10 else datetime).fromisoformat(text)}
        if form not in _MICROSECONDS and (compact := _COMPACT.fullmatch(text)):
            with suppress(ValueError):
                day, hour = compact.groups()
                return {
                    "": (datetime if hour else date).fromisoformat(f"{day}T{hour or ''}".strip("T"))
                }
        if _NUMBER.fullmatch(text):
            return _counted(Decimal(text.replace(",", ".")), form)
        text = " ".join(text.split())
        return _spelt(text, form) or _spelt(_respelt(text), form)
    return {}


def from_epoch(count: Decimal | int, unit: str = "s") -> datetime:
    return EPOCH + timedelta(microseconds=int(count * _MICROSECONDS[unit]))


def _counted(count: Decimal, form: str | None) -> dict[str, date]:
    if form in _MICROSECONDS:
        return {"": from_epoch(count, form)}
    if abs(count) >= 10**8:  # From 1973 on, its size tells its unit.
        return {"": from_epoch(count, list(_MICROSECONDS)[min(3, (count.adjusted() - 8) // 3)])}
    for kind, (low, high) in _PLAUSIBLE.items():
        if low <= count < high and (kind != "year" or count % 1 == 0):
            return {kind: date(int(count), 1, 1) if kind == "year" else _serial(count, kind)}
    return {}


def _serial(days: Decimal, kind: str) -> date:
    """Return the roundest time that the digits allow: 0.6667 of a day is 16:00."""
    seconds = (days - _SERIAL_OF_EPOCH[kind]) * 86_400
    slack = min(Decimal(5), 43_200 * Decimal(10) ** max(-9, int(days.as_tuple().exponent)))
    steps = (Decimal(60), Decimal(1), Decimal("1e-3"), Decimal("1e-6"))
    rounded = (round(seconds / step) * step for step in steps)
    time = from_epoch(next(each for each in rounded if abs(each - seconds) <= slack))
    return time.replace(tzinfo=None) if days % 1 else time.date()


def _respelt(text: str) -> str:
    for pattern, plain in _RESPELLINGS.items():
        text = re.sub(pattern, plain, text)
    return text.strip()


def _spelt(text: str, form: str | None) -> dict[str, date]:
    if not (match := _SPELT.fullmatch(text)):
        return {}
    first, separator, second, third, *clock = match.groups()
    if not (first + second).isdigit():
        orders = {"": "mdy" if not first.isdigit() else "ymd" if len(first) == 4 else "dmy"}
    elif len(first) == 4 or ("." in separator and form not in ("mdy", "ymd")):
        orders = {"": "ymd" if len(first) == 4 else "dmy"}
    else:
        orders = {order: order for order in ORDERS}
    found = {}
    for key, order in orders.items():
        part = dict(zip(order, (first, second, third), strict=True))
        with suppress(ValueError):
            year = _year(part["y"], recent=key == "ymd" != form)
            day = int(re.sub("ST|ND|RD|TH", "", part["d"]))
            month = _MONTH.get(part["m"][:3]) or _MONTH.get(part["m"][:4]) or int(part["m"])
            found[key] = _at(date(year, month, day), *clock)
    return found


def _year(digits: str, *, recent: bool) -> int:
    if len(digits) == 4:
        return int(digits)
    past = 2000 + int(digits) <= datetime.now(UTC).year
    if len(digits) != 2 or (recent and not past):
        raise ValueError(digits)
    return int(digits) + (2000 if past else 1900)


def _at(day: date, *clock: str) -> date:
    hour, minute, second, fraction, half, zone = clock
    if hour is None:
        return day
    if (zone and not fixed_zone(zone)) or (half and int(hour) > 12) or int(hour) > 24:
        raise ValueError(zone)
    hours = int(hour) % 12 + 12 * (half == "PM") if half else int(hour)
    microsecond = int((fraction or "").ljust(6, "0")[:6])
    start = (day.year, day.month, day.day, 0, int(minute), int(second or 0), microsecond)
    return datetime(*start, tzinfo=fixed_zone(zone)) + timedelta(hours=hours)  # 24:00 occurs.
