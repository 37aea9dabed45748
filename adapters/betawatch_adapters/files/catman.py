"""HBM catman's text export. Each group of channels follows its own column of seconds since T0."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta, tzinfo
from functools import partial
from itertools import islice

from betawatch_adapters.files.delimited import split
from betawatch_adapters.files.sampling import seconds, start_time, timed_rows
from betawatch_adapters.files.table import Heading, Row, TextTable
from betawatch_adapters.text_files import FileError, TextFile

MARKER = -1e6
_STEP = re.compile(r"dt ?= ?([\d.,]+) ?(ms|s|µs)")


def catman(text: TextFile, zone: tzinfo, time_format: str | None) -> TextTable:
    head = [line.rstrip("\n") for line in islice(text, 200)]
    try:
        code = next(line for line in head if line.startswith("SEPARATOR:"))
        separator = chr(int(code.partition(":")[2].split()[0]))
        rows = [[cell.strip() for cell in line.split(separator)] for line in head]
        top = next(n for n in range(head.index(code), len(rows)) if not any(rows[n])) + 1
        starts = next(row for row in rows if row[0].startswith("T0"))
        steps = next(row for row in rows if row[0].startswith("dt"))
        after = next(n for n in range(rows.index(steps), len(rows)) if not any(rows[n]))
        headings = [
            Heading(name, re.sub(r" CH=\d+$", "", name), unit or None)
            for name, unit in zip(rows[top], rows[top + 1], strict=False)
            if name
        ]
        width = len(headings)
        zeros = [start_time(x.partition("=")[2], zone, time_format) for x in starts[:width]]
    except (StopIteration, ValueError, IndexError) as error:
        raise FileError(f"{text.path}: catman's headings are incomplete. {error}") from None
    clocks = [n for n, x in enumerate(headings) if x.unit == "s" and re.search("Zeit|Time", x.name)]
    clock_of = [max((n for n in clocks if n <= column), default=None) for column in range(width)]

    def time(sample: int, cells: list[str], column: int) -> datetime:
        if (clock := clock_of[column]) is None:
            return zeros[column] + _elapsed(steps[column], sample)
        return zeros[column] + seconds(cells[clock])

    def read() -> Iterator[Row]:
        for sample, (line, cells) in enumerate(split(text, separator, after=after)):
            yield from timed_rows(line, cells, width, partial(time, sample))

    headings.append(Heading.of("time"))
    table = TextTable(text.path, "HBM catman", headings, read, text.count_lines(), separator)
    table.by_logger, table.time_column, table.is_marker = True, width, _is_marker
    table.decimal = "," if any(re.search(r"\d,\d", x) for x in head[after:]) else "."
    return table


def _elapsed(step: str, samples: int) -> timedelta:
    if not (match := _STEP.fullmatch(step)):
        raise ValueError(step)
    return seconds(match[1], samples * {"s": 1, "ms": 1e-3, "µs": 1e-6}[match[2]])


def _is_marker(value: float) -> bool:
    """A computed channel may hold a sum of missing-value markers and real values."""
    return value < MARKER / 2 and abs(value - round(value / MARKER) * MARKER) < 2000
