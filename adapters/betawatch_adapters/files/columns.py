"""Which of a table's columns are which channel's, and which hold its times and ids."""

import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from functools import cached_property

from betawatch_adapters.files.options import FileOptions
from betawatch_adapters.files.table import TextTable, fold
from betawatch_adapters.files.time_columns import TimeColumns
from betawatch_adapters.observations import quote
from betawatch_adapters.text_files import FileError
from betawatch_adapters.wiring import AS_STORED, Target, Wiring

Channels = Mapping[str, Mapping[str, Wiring]]
"""By asset, then by name."""

_CHANNEL = re.compile(
    r"_?(channel|sensor|field|variable|parameter|metric|tag|name|measurement|signal|series|gauge"
    r"|point|quantity|type|key|device|kanal|messstelle)([ _.-]?(name|id))?"
)
_VALUE = ("value", "_value", "reading", "val", "wert", "messwert", "valeur", "valor", "result")
_UNIT = ("unit", "units", "uom", "einheit", "unité", "unidad")


def headings_to_find(channels: Channels) -> list[str]:
    own = [x for each in channels.values() for pair in each.items() for x in _names(*pair)]
    return [*own, "time", "timestamp", "date", "id", "channel", "sensor", "_field", *_VALUE]


def _names(name: str, channel: Wiring) -> list[str]:
    return [channel.column, name] if isinstance(channel.column, str) else [name]


class Columns:
    """A wide table has a column for each channel. A long one names the channel in each row."""

    def __init__(self, table: TextTable, channels: Channels, options: FileOptions) -> None:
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
        self.id, self.asset, self._unit = (
            table.find_any(names, self.wide) for names in (["id"], ["asset"], _UNIT)
        )
        self.value = None if self.wide else table.find_any(_VALUE)
        self.name = None if self.value is None else self._name_column()
        if self.name is None:
            self.value = None
        self.units = {column: self._unit_column(column) for column in self.values}
        """For each column of values, the one that states their units."""
        taken = {*self.values, self.id, self.name}
        self.times = TimeColumns(table, taken, options.time_column)
        if options.ignore_ids:
            self.id = None
        if self.name is None:
            self._check_wide()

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

    def unused(self) -> list[int]:
        used = {*self.values, *self.units.values(), *self.times.columns, self.times.zone_column}
        used |= {self.id, self.asset, self.name}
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
            # If that column has another channel's name, the number was meant for other files.
            heading = table.headings[channel.column - 1]
            if not any(self.named(each) for each in heading[:2]):
                return channel.column - 1
        return None

    def _check_wide(self) -> None:
        for column, targets in self.wide.items():
            self.check_owner(self._table.label(column), targets)
        if not self.wide:
            headings = ", ".join(quote(each.text) for each in self._table.headings[:20])
            names = ", ".join(list(dict.fromkeys(each.name for each in self._targets))[:20])
            advice = next(self.misspellings(), 'A channel\'s "column" can name another heading.')
            raise FileError(
                f"{self._table.path}: the headings ({headings}) name no channel. "
                f"The channels are: {names or 'none'}. {advice[0].upper()}{advice[1:]}"
            )

    def _name_column(self) -> int | None:
        """Of columns such as device, sensor and quantity, find the one that names channels."""
        table = self._table
        columns = [n for n, x in enumerate(table.headings) if _CHANNEL.fullmatch(fold(x.name))]
        rows = (cells for _, cells in table.rows() if not table.misfit(cells))
        naming = (n for cells in rows for n in columns if self.named(cells[n]))
        return next(naming, columns[0]) if columns else None

    def _unit_column(self, column: int) -> int | None:
        text, name, _ = self._table.headings[column]
        starts = f"{name}_", f"{name} ", f"{text}.", text.rpartition(".")[0] + "."
        own = self._table.find_any(start + unit for start in starts for unit in _UNIT[:2])
        return self._unit if own is None else own
