"""Loggers' tables that differ from plain ones only in their headings."""

import re
from dataclasses import replace
from functools import partial
from itertools import islice

from adapters.files.delimited import delimited, split
from adapters.files.table import Heading, Table
from adapters.formats.campbell import MARKERS
from adapters.text_files import FileError, TextFile

_HOBO = re.compile(r"([^,(]*)(?:, ?([^(]*))?(?:\(.*)?")


def toa5(text: TextFile, separator: str) -> Table:
    """Campbell Scientific: the station, then names, units and how each value was processed."""
    head = list(islice(split(text, separator), 3))
    if len(head) < 2:
        raise FileError(f"{text.path}: the TOA5 headings are cut short.")
    line, names = head[1]
    names = [name for name in names if name]
    units = [*(head[2][1] if head[2:] and head[2][0] == line + 1 else []), *[""] * len(names)]
    headings = [Heading(name, name, unit or None) for name, unit in zip(names, units, strict=False)]
    rows = partial(split, text, separator, after=line + 2)
    table = Table(text.path, "Campbell TOA5", headings, rows, text.count_lines(), separator)
    return replace(table, by_logger=True, is_marker=MARKERS.__contains__)


def hobo(text: TextFile) -> Table:
    """Onset: headings like ``Temp, °C (LGR S/N: 1)`` and ``Date Time, GMT-04:00``."""
    table = delimited(text, ["#"])
    parts = (_HOBO.match(each.text) for each in table.headings)
    headings = [Heading(x[0], x[1].strip(), (x[2] or "").strip() or None) for x in parts if x]
    table = replace(table, kind="HOBO", headings=headings, notes=[])
    return replace(table, by_logger=True, is_marker=lambda value: value == -888.88)


def openbdlm(text: TextFile, name: str) -> Table:
    """OpenBDLM: a series' name and first date, above MATLAB datenums and values."""
    headings, rows = [Heading.of("time"), Heading.of(name)], partial(split, text, ",", after=1)
    return Table(text.path, "OpenBDLM", headings, rows, text.count_lines(), ",", by_logger=True)
