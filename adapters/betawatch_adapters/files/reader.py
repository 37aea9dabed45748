"""Reads observations from a table's rows, and writes observations as CSV."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from typing import TextIO

from betawatch.errors import ReadingError
from betawatch.model.values import Value
from betawatch.times import ORDERS, meanings
from betawatch_adapters.clocks import Clock
from betawatch_adapters.files import cells as cell_text
from betawatch_adapters.files.columns import Channels, Columns
from betawatch_adapters.files.numbers import MISSING, Numbers, without_unit
from betawatch_adapters.files.omissions import Omissions
from betawatch_adapters.files.options import FileOptions
from betawatch_adapters.files.table import TextTable, counts
from betawatch_adapters.observations import Marker, Observation, Observed, format_time, quote
from betawatch_adapters.text_files import FileError
from betawatch_adapters.times import Ambiguous, HeldBack, zone_named
from betawatch_adapters.wiring import AS_STORED, Missing, Target, Wiring

RESERVED = ("time", "id")
_TOTAL = "(sub|grand )?(totals?|sum|summe|gesamt)"
_STATISTIC = re.compile(
    r"(mean|average|avg|mittelwert|median|min(imum)?|max(imum)?|count|st(an)?d(ard)?\.?( ?dev\w*)?)"
    r"[.:]?",
    re.IGNORECASE,
)


class Reader:
    """An unreadable cell stops it, unless it is ``lenient``. An ambiguous one always does."""

    def __init__(
        self,
        table: TextTable,
        channels: Channels,
        options: FileOptions,
        *,
        lenient: bool = False,
        trust_clock: bool = False,
    ) -> None:
        self.table, self._lenient = table, lenient
        self.columns = columns = Columns(table, channels, options)
        for sentence in columns.misspellings():
            if not lenient:
                raise FileError(f"{table.path}: {sentence} If not, add --skip-bad.")
            table.notes.append(f"{table.path}: {sentence}")
        if unused := [f"{table.label(n)} ({n + 1})" for n in columns.unused()]:
            more = f" and {len(unused) - 12} more" if unused[12:] else ""
            table.notes.append(f"{table.path}: columns not used: {', '.join(unused[:12])}{more}.")
        self.numbers = Numbers(table, columns.values, options.decimal)
        self._zone = columns.times.zone(zone_named(options.timezone or "UTC"))
        form = options.time_format or columns.times.form
        self.clock = Clock(self._zone, form, trusted=trust_clock)
        names = "|".join(re.escape(table.headings[n].name) for n in columns.values)
        self._total = re.compile(rf"{_TOTAL}( (of )?({names}))?:?", re.IGNORECASE)
        self.omissions = Omissions(table)
        self.line = self.resume = 0
        """The line that it has reached, and one from which a longer file could be read on."""

    def read(self, start: int = 0) -> Observed:
        """Yield the observations from a line on."""
        self.omissions, self.resume, self._now = Omissions(self.table), start, datetime.now(UTC)
        latest, all_known = None, True
        for line, cells in self.table.rows():
            if line < start:
                continue
            self.line = line
            for asset, each in self._row(cells):
                all_known &= bool(each.time or each.id)
                # Never resume among rows of one time, or within the hour that autumn repeats.
                if not all_known:
                    self.resume = start
                elif (each.time != latest or each.id) and not self.clock.in_doubt:
                    latest, self.resume = each.time, self.line
                yield asset, each

    def _row(self, cells: list[str]) -> Observed:
        columns = self.columns
        if self._is_remark(cells):
            self.omissions.add("skipped as a remark or a total", self.line)
            return
        if misfit := self.table.misfit(cells):
            self._refuse(None, ReadingError(misfit))
            return
        values: dict[str, dict[str, Value]] = {}
        for column, target in self._targets(cells):
            try:
                values.setdefault(target.asset, {})[target.name] = self._value(
                    cells, column, target
                )
            except Missing:
                self.omissions.add(f"skipped {target.name}, marked as missing", self.line)
            except ReadingError as error:
                self._refuse(column, error)
        if not any(values.values()):
            return
        try:
            time = self._time(cells)
        except HeldBack as error:
            self.omissions.hold_back(self.line, error)
        except ReadingError as error:
            self._refuse(columns.times.columns[-1], error)
        else:
            sender_id = cell_text.read_id(_optional(cells, columns.id))
            if columns.times.columns and not (time or sender_id):
                self.omissions.add("there is no time, so the present one is used", self.line)
            yield from ((x, Observation(own, time, sender_id)) for x, own in values.items() if own)

    def _is_remark(self, cells: list[str]) -> bool:
        first = next(filter(None, cells), "")
        if first.startswith(("```", "# ")):
            return True
        if len(cells) < len(self.table.headings):
            return bool(first) and not any(map(counts, cells)) and first.lower() not in MISSING
        if any(counts(cells[n]) for n in self.columns.times.columns):
            return False
        summary = _STATISTIC.fullmatch(first) or any(map(self._total.fullmatch, cells))
        return bool(summary) and not self.columns.named(_optional(cells, self.columns.name))

    def _targets(self, cells: list[str]) -> Iterator[tuple[int, Target]]:
        columns = self.columns
        found = columns.wide
        if columns.value is not None:
            label = quote(name := _optional(cells, columns.name))
            found = {columns.value: columns.named(name)}
            columns.check_owner(label, found[columns.value])
            if not found[columns.value]:
                self.omissions.add(f"skipped {label}, which is no channel", self.line)
        for column, targets in found.items():
            if columns.asset is not None and targets:
                asset = cells[columns.asset]
                if not (targets := [x for x in targets if x.asset.lower() == asset.lower()]):
                    self.omissions.add(f"skipped, as its asset is {quote(asset)}", self.line)
            if cells[column]:
                yield from ((column, each) for each in targets)

    def _value(self, cells: list[str], column: int, target: Target) -> Value:
        cell, unit = cells[column], self._unit(cells, column, target)
        if target.channel.unit and (both := without_unit(cell))[1]:
            cell, unit = both
        if self.table.by_logger and cell.upper().lstrip("+-") == "INF":
            raise Missing
        value = cell_text.read_value(cell, self.numbers.read)
        if isinstance(value, float):
            if math.isnan(value):
                raise Missing
            if self.table.is_marker and self.table.is_marker(value):
                value = Marker(value)
        return target.channel.take(value, unit)

    def _unit(self, cells: list[str], column: int, target: Target) -> object:
        stated = self.table.headings[column].unit or _optional(cells, self.columns.units[column])
        units = cell_text.read_value(stated, float) if stated.startswith("{") else stated
        return units.get(target.name) if isinstance(units, dict) else units

    def _time(self, cells: list[str]) -> datetime | None:
        if not (text := self.columns.times.text(cells)):
            return None
        self.clock.zone = self.columns.times.zone_of(cells) or self._zone
        series = _optional(cells, self.columns.name), _optional(cells, self.columns.asset)
        try:
            return self.clock.read(text, self._now, series)
        except Ambiguous:
            if not (form := self._evident_format(meanings(text))):
                raise
            self.clock.form = form
            return self.clock.read(text, self._now, series)

    def _evident_format(self, forms: Iterable[str]) -> str | None:
        """Return the one time format that fits every row, if there is one."""
        possible = set(forms)
        counted = not possible & set(ORDERS)
        for _, cells in self.table.rows():
            text = "" if self.table.misfit(cells) else self.columns.times.text(cells)
            found = meanings(text).keys()
            if counted and re.fullmatch(r"[-\d.,]+", text) and not found & possible:
                return "epoch"  # Other rows are no dates, so it only looks like one.
            if not counted and found & set(ORDERS):
                possible &= found
        return possible.pop() if len(possible) == 1 else None

    def _refuse(self, column: int | None, error: ReadingError) -> None:
        if isinstance(error, Ambiguous):
            raise self.table.error(self.line, column, str(error))
        if not self._lenient:
            raise self.table.error(self.line, column, f"{error} Mend it, or add --skip-bad.")
        what = "the row" if column is None else self.table.label(column)
        self.omissions.add(f"skipped, as {what} cannot be read", self.line, str(error))


def _optional(cells: list[str], column: int | None) -> str:
    return "" if column is None or cells[column] == "null" else cells[column]


def write_observations(
    file: TextIO, channels: Mapping[str, Wiring] | list[str], observations: Iterable[Observation]
) -> None:
    """Write CSV that reads back exactly, and in which a spreadsheet finds no formula."""

    def heading(name: str) -> str:
        # The mark keeps an import from scaling again. It is left off only where that cannot be.
        own = channels[name] if isinstance(channels, Mapping) else None
        plain = own and not own.rescales and own.column not in set(channels) - {name}
        return name if plain else f"{name} ({AS_STORED})"

    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["time", *map(heading, channels), "id"])
    for each in observations:
        values = (
            cell_text.write_value(each.values[x]) if x in each.values else "" for x in channels
        )
        time = format_time(each.time) if each.time else ""
        writer.writerow([time, *values, cell_text.write_id(each.id)])
