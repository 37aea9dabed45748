"""Files of readings: a column for each channel and, optionally, ``time`` and ``id``."""

import csv
import json
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import TextIO

from adapters.csv_tables import CsvTable
from adapters.observations import Decoded, Observation, check_value, format_time, parse_time, quote
from adapters.text_files import FileError
from betawatch.errors import ReadingError
from betawatch.model.channel import Channel
from betawatch.model.values import Value

RESERVED = ("time", "id")
# A spreadsheet runs a cell that begins like this, unless an apostrophe comes first. Some are
# set to split cells at semicolons.
_FORMULA = re.compile(r"""(^|;)(?=[=+\-@'" ])""")
_DEFUSED = re.compile(r"(^|;)'")


def find_columns(table: CsvTable, names: Collection[str]) -> dict[str, int]:
    """Return the column of each name that has one. Case matters only where it must."""
    columns = {}
    for name in names:
        found = [i for i, heading in enumerate(table.header) if heading == name]
        if not found and sum(other.lower() == name.lower() for other in names) == 1:
            found = [i for i, heading in enumerate(table.header) if heading.lower() == name.lower()]
        if len(found) > 1:
            raise FileError(f'{table.path}: {len(found)} columns are named "{name}". Keep one.')
        if found:
            columns[name] = found[0]
    return columns


def unused_columns(table: CsvTable, channels: Collection[str]) -> list[str]:
    """Return the headings that mean nothing. One that looks like a misspelling is an error."""
    columns = find_columns(table, [*channels, *RESERVED])
    absent = [channel for channel in channels if channel not in columns]
    unused = [name for index, name in enumerate(table.header) if index not in columns.values()]
    for name in unused:
        # A unit often follows the name, as in "b (mm)".
        stem = name.replace("[", "(").partition("(")[0].strip()
        if nearest := get_close_matches(stem, absent, n=1, cutoff=0.75):
            raise FileError(
                f'{table.path}: column {quote(name)} is not a channel. Did you mean "{nearest[0]}"?'
            )
    if len(absent) == len(channels):
        raise FileError(
            f"{table.path}: the first row ({', '.join(map(quote, table.header[:8]))}) names no "
            f"channel. The channels are: {', '.join(channels) or 'none'}."
        )
    return unused


def read_observations(table: CsvTable, channels: Mapping[str, Channel]) -> Decoded:
    """Return an observation for each row that has a value of one of the channels."""
    columns = find_columns(table, [*channels, *RESERVED])
    time_column, id_column = columns.pop("time", None), columns.pop("id", None)
    decoded = Decoded()
    gaps = []
    plain = [(line, ["" if _is_special(x) else x for x in cells]) for line, cells in table.rows]
    numbers = replace(table, rows=plain).numbers(list(columns.values()))
    for (line, cells), row in zip(table.rows, numbers, strict=True):
        values = {}
        for (name, column), number in zip(columns.items(), row, strict=True):
            try:
                if _is_special(cells[column]):
                    values[name] = check_value(channels[name], _special(cells[column]))
                elif not math.isnan(number):
                    values[name] = check_value(channels[name], number)
            except ValueError as error:
                raise table.error(line, column, str(error)) from None
        gaps += [line for name, column in columns.items() if cells[column] and name not in values]
        if not values:
            continue
        time = sender_id = None
        if time_column is not None and cells[time_column]:
            try:
                time = parse_time(cells[time_column])
            except ReadingError as error:
                raise table.error(line, time_column, str(error)) from None
        if id_column is not None:
            sender_id = _DEFUSED.sub(r"\1", cells[id_column]) or None
        decoded.observations.append(Observation(values, time, sender_id))
    if gaps:
        decoded.problems.append(
            f"{table.path}: skipped {len(gaps)} marked as missing, the first on line {gaps[0]}."
        )
    return decoded


def _is_special(cell: str) -> bool:
    return cell.startswith(("<", ">", "{")) or cell.lower() in ("true", "false")


def _special(cell: str) -> object:
    if ends := re.fullmatch(r"(?:>(?P<above>[^<]+))?(?:<(?P<below>.+))?", cell):
        return {key: float(end) for key, end in ends.groupdict().items() if end}
    return json.loads(cell if cell.startswith("{") else cell.lower())


def _cell(value: Value | str) -> object:
    if not isinstance(value, Mapping):
        return value
    signs = {"above": ">", "below": "<"}
    return " ".join(f"{signs[key]}{value[key]}" for key in signs if key in value) or json.dumps(
        value
    )


def write_observations(
    file: TextIO, channels: Sequence[str], observations: Iterable[Observation]
) -> None:
    """Write CSV that reads back exactly, and in which a spreadsheet finds no formula."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["time", *channels, "id"])
    for each in observations:
        writer.writerow(
            [
                format_time(each.time) if each.time else "",
                *(_cell(each.values.get(channel, "")) for channel in channels),
                _FORMULA.sub(r"\1'", each.id or ""),
            ]
        )
