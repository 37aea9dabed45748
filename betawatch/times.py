"""The one parser of written times: what a text or a number may mean, as people and loggers write.

What has two meanings, such as 03/04/2026, gets both. The caller chooses, or refuses.
"""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from decimal import Decimal

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECONDS = {"s": Decimal(10**6), "ms": Decimal(1000), "us": Decimal(1), "ns": Decimal("1e-3")}
_SERIAL_OF_EPOCH = {"excel": 25_569, "matlab": 719_529}
# Numbers that are dates only if the format says so, each with its plausible range.
SMALL_COUNTS = {"year": (1700, 2200), "excel": (2200, 110_000), "matlab": (620_000, 805_000)}
ORDERS = ("dmy", "mdy", "ymd")
RARE = "rare"  # The key of ISO spellings that might as well be a serial number, like 20260301-01.
FORMATS = [*ORDERS, "epoch", *_MICROSECONDS, *SMALL_COUNTS]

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
_USUAL_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:$|[T ])")
# fromisoformat() takes any sign between day and hour. A digit there would make a date of an epoch
# time, and a plus an hour of the offset in 2026-03-01+01:00.
_ISO = re.compile(r"\d{4}(?:-?W\d\d(?:-?\d)?|-\d\d-\d\d|\d{4})((?!\+\d\d(?::?\d\d)?$)\D.+)?")
NUMBER = re.compile(r"[+-]?[0-9]+([.,][0-9]*)?(E[+-]?[0-9]{1,2})?")
_COMPACT = re.compile(r"((?:1[89]|20)\d\d[01]\d[0-3]\d)(?:[T_ ]?(\d{4}(?:\d\d)?(?:[.Z+-].*)?))?")
_OFFSET = re.compile(r"(?:Z|UTC|GMT)? ?(?:([+-])([01]?\d)(?::?([0-5]\d))?)?")
_SPELT = re.compile(
    r"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,? )?"
    r"([^\W_]+)([-/. ]+)([^\W_]+)[-/., ]+(\d{1,4})\.?"
    r"(?:[ T,:_-]+(\d\d?):(\d\d?)(?::(\d\d?)(?:[.,](\d+))?)? ?([AP]M)? ?(.*))?"
)


def meanings(given: object, form: str | None = None) -> dict[str, date]:
    """Return what it may mean, by time format. The key of a meaning that needs none is "".

    Each is a date, or a time that has a zone only if it was written with one.
    """
    if not isinstance(given, (str, int, float)) or len(text := str(given).strip().upper()) > 64:
        return {}
    try:
        if form and "%" in form:
            return {"": datetime.strptime(str(given).strip(), form)}  # noqa: DTZ007
        if _USUAL_ISO.match(text) and (iso := _iso(text, has_hour=len(text) > 10)):
            return {"": iso}
        if form not in _MICROSECONDS and (compact := _COMPACT.fullmatch(text)):
            day, hour = compact.groups()
            if iso := _iso(f"{day}T{hour}" if hour else day, has_hour=bool(hour)):
                return {"": iso}
        if NUMBER.fullmatch(text):
            return _counted(Decimal(text.replace(",", ".")), form)
        text = " ".join(text.split())
        if found := _spelt(text, form) or _spelt(_respelt(text), form):
            return found
        return {RARE: iso} if (iso := from_iso(text)) else {}
    except (ValueError, ArithmeticError):
        return {}


def from_iso(text: str) -> date | None:
    """Read any spelling of ISO 8601, even one that a logger may mean as a count, like 16500301."""
    match = _ISO.fullmatch(text)
    return _iso(text, has_hour=bool(match[1])) if match else None


def fixed_zone(text: str) -> tzinfo | None:
    """Return the zone that is written like Z, +01:00 or GMT-4, if the text is one."""
    if not text or not (match := _OFFSET.fullmatch(text.upper())):
        return None
    offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
    return timezone(-offset if match[1] == "-" else offset)


def from_epoch(count: Decimal | int, unit: str = "s") -> datetime:
    return EPOCH + timedelta(microseconds=int(count * _MICROSECONDS[unit]))


def _iso(text: str, *, has_hour: bool) -> date | None:
    try:
        return (datetime if has_hour else date).fromisoformat(text)
    except ValueError:
        return None


def _counted(count: Decimal, form: str | None) -> dict[str, date]:
    if form in _MICROSECONDS:
        return {"": from_epoch(count, form)}
    if abs(count) >= 10**8:  # From 1973 on, its size tells its unit.
        return {"": from_epoch(count, list(_MICROSECONDS)[min(3, (count.adjusted() - 8) // 3)])}
    for kind, (low, high) in SMALL_COUNTS.items():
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
