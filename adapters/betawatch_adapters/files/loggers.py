"""Loggers' tables that differ from plain ones only in their headings."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import dropwhile, islice, takewhile
from pathlib import Path

from betawatch_adapters.files.numbers import MISSING
from betawatch_adapters.files.table import Heading, Row, TextTable, counts
from betawatch_adapters.formats.campbell import MARKERS
from betawatch_adapters.text_files import FileError


def toa5(path: Path, rows: Callable[[], Iterator[Row]]) -> TextTable | None:
    """Campbell Scientific: the station, then names, units and how each value was processed."""
    top = list(islice(dropwhile(lambda row: row[1][:1] != ["TOA5"], islice(rows(), 20)), 4))
    if not top:
        return None
    if len(top) < 2:
        raise FileError(f"{path}: the TOA5 headings are cut short.")
    (line, names), *more = top[1], *takewhile(lambda row: not _has_data(row[1]), top[2:])
    # A table with no time and no units has a blank row for the units.
    has_units = more[1:] or (more and (more[0][0] == line + 1 or "TS" in more[0][1]))
    units = [*(more[0][1] if has_units else []), *[""] * len(names)]
    headings = [Heading(x, x, unit or None) for x, unit in zip(names, units, strict=False) if x]
    last, head = top[1 + len(more)][0], [cells for _, cells in top[: 2 + len(more)]]

    def below() -> Iterator[Row]:
        return (row for row in rows() if row[0] > last and row[1] not in head)

    table = TextTable(path, "Campbell TOA5", headings, below, 0)
    return replace(table, by_logger=True, is_marker=MARKERS.__contains__)


def _has_data(cells: list[str]) -> bool:
    dated = bool(cells) and counts(cells[0])
    return dated or all(counts(x) or x.lower() in MISSING for x in cells if x)


def hobo(table: TextTable) -> TextTable:
    """Onset: headings like ``#``, ``Date Time, GMT-04:00`` and ``Temp, °C (LGR S/N: 1)``."""
    texts = [each.text for each in table.headings]
    if "#" not in texts or not any(re.search(r"S/N|GMT|Date-Time", x, re.I) for x in texts):
        return table
    return replace(table, kind="HOBO", by_logger=True, is_marker=lambda value: value == -888.88)
