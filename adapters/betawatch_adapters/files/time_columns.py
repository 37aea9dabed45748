"""Which of a table's columns hold its times, and in which zone."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, timedelta, timezone, tzinfo
from itertools import takewhile

from betawatch.errors import ReadingError
from betawatch.times import ORDERS, RARE, fixed_zone, meanings
from betawatch_adapters.files.table import TextTable, counts, fold, plain
from betawatch_adapters.observations import quote
from betawatch_adapters.text_files import FileError
from betawatch_adapters.times import ABBREVIATION, abbreviations, zone_named

NONE = "none"
"""As the time column: the file has no dates."""

_QUALIFIER = rf"([ _,]+(utc|gmt|local|iso|epoch|unix|[mun]?s|{ABBREVIATION.lower()})([-+][\d:]+)?)?"
_TIME = re.compile(
    r"_?(date[ _/&-]*time|time[ _]?stamp|tmstamp|ts|time|zeit|zeitstempel|uhrzeit|datum[ /]zeit"
    rf"|epoch|unix[ _]?time){_QUALIFIER}"
)
_DATE = re.compile(rf"(date|datum|fecha|day|year|datenum){_QUALIFIER}")
_HOUR = re.compile(rf"(hour|heure|h?ora|tijd|time of day){_QUALIFIER}")
_LOOSELY = re.compile(r".*(time|date|stamp|when).*|.*[ _](at|on)")
_PARTS = ("year|yr|yyyy", "month|mo", "day|dy|date", "hour|hr", "minute|min", "second|sec")
_CLOCK = re.compile(r"\d\d?:[\d:.,]+( ?[\w.+:-]+)?|0[.,]\d+")
_MIDNIGHT = re.compile(r"[ T](00?:00(:00([.,]0+)?)?|12:00(:00)? ?AM)$")
_SECONDS = re.compile(r"[mun]?s|secs?|seconds|min|minutes|h|hours")


class TimeColumns:
    """A time is in one column, in a date's and an hour's, or in a year's, a month's and so on."""

    def __init__(
        self, table: TextTable, taken: Collection[int | None], given: str | int | None
    ) -> None:
        self._table = table
        self._free = {n: fold(x.name) for n, x in enumerate(table.headings) if n not in taken}
        self._in_parts = False
        self.columns = self._choose(given)
        zones = ("timezone", "time zone", "time_zone", "tz", "utc offset", "utc_offset")
        self.zone_column = table.find_any(zones, taken) if self.columns else None

    @property
    def form(self) -> str | None:
        """The time format that a heading tells, as ``date (dd/mm/yyyy)`` and ``time (s)`` do."""
        unit = "".join(self._table.headings[n].unit or "" for n in self.columns[:1]).lower()
        order = "".join(re.findall(r"\b([dmy])\1{0,3}\b", unit))[:3]
        return "epoch" if _SECONDS.fullmatch(unit) else order if order in ORDERS else None

    def text(self, cells: list[str]) -> str:
        parts = ["" if cells[n] == "null" else cells[n] for n in self.columns]
        if len(parts) < 2 or not any(parts):
            return "".join(parts)
        if self._in_parts:
            year, month, day, *clock = parts if parts[2:] else [*parts, "1"]
            day, hour = f"{year}-{month}-{day}", ":".join(clock)
        else:
            day, hour = _MIDNIGHT.sub("", parts[0]), parts[1]
            day = str(meanings(day).get("excel", day)) if day.isdecimal() else day
        return f"{day} {_time_of_day(hour)}".strip()

    def zone(self, default: tzinfo) -> tzinfo:
        """Return the zone that a heading names, or else the default."""
        for column in self.columns:
            text, _, unit = self._table.headings[column]
            text = plain(f"{text} ({unit or ''})").upper().replace("_", " ").replace("–", "-")
            if named := re.search(r"(UTC|GMT)( ?[-+]? ?\d[\d:.]*)?", text):
                if zone := fixed_zone(named[0].replace(" ", "")):
                    return zone
                mistake = f'{quote(named[0])} in a heading is not a zone like "UTC+05:30".'
                raise FileError(f"{self._table.path}: {mistake}")
            if named := re.search(rf"\b({ABBREVIATION})\b", text):
                # Zones share abbreviations, and people write the winter's all year.
                is_offset = isinstance(default, timezone) and default != UTC
                if is_offset or named[0] in abbreviations(default):
                    return default
                raise FileError(
                    f"{self._table.path}: its times are in {named[0]}, which is not {default}. Set "
                    'the timezone to the logger\'s, like "America/Chicago" or "-06:00".'
                )
            with suppress(ReadingError):
                return _zone(unit or "")
        return default

    def zone_of(self, cells: list[str]) -> tzinfo | None:
        name = "" if self.zone_column is None else cells[self.zone_column]
        return _zone(name) if name else None

    def _choose(self, given: str | int | None) -> list[int]:
        table = self._table
        if given == NONE:
            return []
        if given is not None:
            column = given - 1 if isinstance(given, int) else table.find(given)
            if column is None or column >= len(table.headings):
                raise FileError(f"{table.path}: it has no column {quote(given)} for the time.")
            return [column]
        if table.time_column is not None:
            return [table.time_column]
        times, dates = self._named(_TIME), self._named(_DATE)
        hours = [n for n in times if _CLOCK.fullmatch(self._first(n))] + self._named(_HOUR)
        dated = [n for n in self._free if _is_date(self._first(n))]
        parts = [x[0] for x in takewhile(bool, (self._named(re.compile(x)) for x in _PARTS))]
        if len(parts) > 1 and not set(times) - set(hours) and not set(dates) & set(dated):
            self._in_parts = True
            return parts + hours[:1] if len(parts) == 3 else parts
        dates.sort(key=lambda n: n not in dated)
        if dates and hours and not set(times) & set(dated):
            whole = any(":" in _MIDNIGHT.sub("", cells[dates[0]]) for cells in table.sample)
            return dates[:1] if whole else [dates[0], hours[0]]
        if "time" in self._free.values():
            times = [n for n in times if self._free[n] == "time"]
        # A first column of dates is the time, whatever it is called.
        loose = [0] if 0 in dated else [n for n in self._named(_LOOSELY) if n in dated]
        if len(found := times or dates[:1] or loose) > 1:
            labels = " and ".join(map(table.label, found))
            raise FileError(f"{table.path}: {labels} may each be the time. Set the time column.")
        return found

    def _named(self, pattern: re.Pattern[str]) -> list[int]:
        return [n for n, name in self._free.items() if pattern.fullmatch(name)]

    def _first(self, column: int) -> str:
        return next((cells[column] for cells in self._table.sample if cells[column]), "")


def _is_date(cell: str) -> bool:
    sure = set(meanings(cell)) - {"excel", "matlab", RARE}
    return counts(cell) and not cell.isdigit() and bool(sure)


def _time_of_day(cell: str) -> str:
    """Spell out a whole hour, or a spreadsheet's fraction of a day."""
    if re.fullmatch(r"0[.,][0-9]{1,20}", cell):
        return str(timedelta(seconds=round(float(cell.replace(",", ".")) * 86_400)))
    return f"{cell}:00" if cell.isdecimal() else cell


def _zone(name: str) -> tzinfo:
    try:
        return zone_named(name)
    except (ValueError, LookupError, OSError):
        raise ReadingError(
            f'{quote(name)} is not a zone like "Europe/Paris" or "+01:00".'
        ) from None
