"""Files of readings: a column for each channel and, optionally, ``time`` and ``id``."""

import csv
import math
import re
from collections.abc import Collection, Iterable, Sequence
from difflib import get_close_matches
from typing import TextIO

from adapters.csv_tables import CsvTable
from adapters.observations import Decoded, Observation, format_time, parse_time, quote
from adapters.text_files import FileError
from betawatch.errors import ReadingError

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


def read_observations(table: CsvTable, channels: Collection[str]) -> Decoded:
    """Return an observation for each row that has a value of one of the channels."""
    columns = find_columns(table, [*channels, *RESERVED])
    time_column, id_column = columns.pop("time", None), columns.pop("id", None)
    decoded = Decoded()
    gaps = []
    for (line, cells), row in zip(table.rows, table.numbers(list(columns.values())), strict=True):
        values = {name: x for name, x in zip(columns, row, strict=True) if not math.isnan(x)}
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
                *(each.values.get(channel, "") for channel in channels),
                _FORMULA.sub(r"\1'", each.id or ""),
            ]
        )
