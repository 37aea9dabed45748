"""Which of a table's columns are which channel's, and which hold its times and ids."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import tzinfo
from difflib import get_close_matches
from functools import cached_property
from zoneinfo import ZoneInfo

from adapters.feeds import Target
from adapters.files.table import Table, counts, fold
from adapters.observations import quote
from adapters.text_files import FileError
from adapters.times import fixed_zone, meanings
from adapters.wiring import AS_STORED, Wiring

Channels = Mapping[str, Mapping[str, Wiring]]
"""By asset, then by name."""

_TIME = re.compile(
    r"_?(date[ _/&-]*time|time[ _]?stamp|tmstamp|ts|time|zeit|zeitstempel|uhrzeit|datum[ /]zeit)"
    r"([ _,]+(utc|gmt|local|iso|epoch|unix|[mun]?s)([-+][\d:]+)?)?"
)
_DATE = re.compile(r"(date|datum|day|year|datenum)([ _,]+(utc|gmt))?")
_CHANNEL = (
    "channel",
    "sensor",
    "_field",
    "field",
    "variable",
    "parameter",
    "metric",
    "tag",
    "name",
)
_VALUE = ("value", "_value", "reading", "val")


def headings_to_find(channels: Channels) -> list[str]:
    own = [x for each in channels.values() for pair in each.items() for x in _names(*pair)]
    return [*own, "time", "timestamp", "date", "id", *_CHANNEL[:2], _VALUE[0]]


def _names(name: str, channel: Wiring) -> list[str]:
    return [channel.column, name] if isinstance(channel.column, str) else [name]


class Columns:
    """A wide table has a column for each channel. A long one names the channel in each row."""

    def __init__(self, table: Table, channels: Channels, time_column: str | int | None) -> None:
        self._table = table
        self._targets = [
            Target(asset, name, channel)
            for asset, own in channels.items()
            for name, channel in own.items()
        ]
        self._rivals = {x for each in self._targets for x in _names(each.name, each.channel)}
        self.wide: dict[int, list[Target]] = {}
        for target in self._targets:
            if (column := self._column_of(target)) is not None:
                self.wide.setdefault(column, []).append(target)
        self.id, self.asset, self.unit = (
            table.find_any(names, self.wide) for names in (["id"], ["asset"], ["unit", "units"])
        )
        self.name, self.value = table.find_any(_CHANNEL, self.wide), table.find_any(_VALUE)
        if self.wide or self.name is None or self.value is None:
            self.name = self.value = None
            self._check_wide()
        self.times = self._times(time_column)
        """The column of the time, or those of the date and the time of day."""

    @property
    def values(self) -> list[int]:
        return list(self.wide) if self.value is None else [self.value]

    def named(self, name: str) -> list[Target]:
        """Return the channels that a row of a long table means."""
        return self._by_name.get(name) or self._by_folded_name.get(fold(name), [])

    def check_owner(self, label: str, targets: list[Target]) -> None:
        owners = list(dict.fromkeys(each.asset for each in targets))
        if len(owners) > 1 and self.asset is None:
            raise FileError(
                f"{self._table.path}: {label} is a channel of {' and '.join(owners[:5])}. "
                'Say whose readings these are with --asset, or a folder\'s "asset".'
            )

    def zone(self) -> tzinfo | None:
        """Return the zone that the time's heading names, if it does."""
        for column in self.times:
            text, _, unit = self._table.headings[column]
            if named := re.search(r"(UTC|GMT) ?([-+]\d\d?(:?\d\d)?)?", f"{text} {unit}".upper()):
                return fixed_zone(named[0])
            with suppress(ValueError, LookupError, OSError):
                return fixed_zone(unit or "") or ZoneInfo(unit or "")
        return None

    def unused(self) -> list[int]:
        used = {*self.values, *self.times, self.id, self.asset, self.unit, self.name}
        return [n for n, each in enumerate(self._table.headings) if n not in used and each.text]

    def misspellings(self) -> Iterator[str]:
        """Yield a sentence for each unused column that is nearly a channel without one."""
        found = [each for targets in self.wide.values() for each in targets]
        owners = {each.asset for each in found}
        absent = {
            _names(each.name, each.channel)[0]
            for each in self._targets
            if (each.asset in owners or not owners) and each not in found
        }
        for column in [] if self._table.by_logger or self.value is not None else self.unused():
            name = self._table.headings[column].name
            for near in get_close_matches(name, absent, n=1, cutoff=0.75):
                if re.sub(r"\d", "", near) != re.sub(r"\d", "", name):  # Not just the next sensor.
                    yield f'column {quote(name)} is not a channel. Did you mean "{near}"?'

    @cached_property
    def _by_name(self) -> dict[str, list[Target]]:
        index: dict[str, list[Target]] = {}
        for target in self._targets:
            for name in set(_names(target.name, target.channel)):
                index.setdefault(name, []).append(target)
        return index

    @cached_property
    def _by_folded_name(self) -> dict[str, list[Target]]:
        folded = [fold(name) for name in self._by_name]
        return {fold(x): each for x, each in self._by_name.items() if folded.count(fold(x)) == 1}

    def _column_of(self, target: Target) -> int | None:
        table, channel = self._table, target.channel
        if any(each.unit == AS_STORED for each in table.headings):  # It is an export.
            return table.find(target.name, self._rivals)
        for name in _names(target.name, channel):
            if (column := table.find(name, self._rivals)) is None:
                continue
            text, _, unit = table.headings[column]
            if unit and not (channel.unit or table.by_logger) and fold(text) != fold(name):
                raise FileError(
                    f"{table.path}: column {quote(text)} may be in other units than the model. "
                    f'Give {target.name} a "unit", or take it as is with column = {quote(text)}.'
                )
            return column
        if isinstance(channel.column, int) and channel.column <= len(table.headings):
            return channel.column - 1
        return None

    def _check_wide(self) -> None:
        for column, targets in self.wide.items():
            self.check_owner(self._table.label(column), targets)
        if not self.wide:
            self.times = []
            headings = ", ".join(quote(each.text) for each in self._table.headings[:20])
            names = ", ".join(list(dict.fromkeys(each.name for each in self._targets))[:20])
            advice = next(self.misspellings(), 'A channel\'s "column" can name another heading.')
            raise FileError(
                f"{self._table.path}: the headings ({headings}) name no channel. "
                f"The channels are: {names or 'none'}. {advice[0].upper()}{advice[1:]}"
            )

    def _times(self, given: str | int | None) -> list[int]:
        table = self._table
        if given is not None:
            column = given - 1 if isinstance(given, int) else table.find(given)
            if column is None or column >= len(table.headings):
                raise FileError(f"{table.path}: it has no column {quote(given)} for the time.")
            return [column]
        if table.time_column is not None:
            return [table.time_column]
        free = {n: fold(each.name) for n, each in enumerate(table.headings) if n not in self.values}
        times = [n for n, name in free.items() if _TIME.fullmatch(name)]
        dates = [n for n, name in free.items() if _DATE.fullmatch(name)]
        first = next((cells for _, cells in table.rows() if not table.misfit(cells)), None)
        hours = [n for n in times if first and re.fullmatch(r"\d\d?:[\d:.,]+( ?\w+)?", first[n])]
        if dates and hours:
            return [dates[0], hours[0]]
        if len(times) > 1 and "time" not in free.values():
            labels = " and ".join(map(table.label, times))
            raise FileError(f"{table.path}: {labels} may each be the time. Set the time column.")
        if times or dates:
            return sorted(times, key=lambda n: free[n] != "time")[:1] or dates[:1]
        # A first column of dates is the time, whatever it is called.
        dated = first and 0 in free and self.id != 0 and counts(first[0]) and not first[0].isdigit()
        return [0] if first and dated and set(meanings(first[0])) - {"excel", "matlab"} else []
