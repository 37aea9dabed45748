"""CSV and other delimited text, with whatever titles and remarks people put around the table."""

import csv
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import dropwhile, islice
from pathlib import Path
from typing import NamedTuple

from betawatch_adapters.files.loggers import hobo, toa5
from betawatch_adapters.files.numbers import MISSING
from betawatch_adapters.files.table import Heading, Row, TextTable, counts, fold
from betawatch_adapters.text_files import MAX_LINE, FileError, TextFile
from betawatch_adapters.units import is_unit

TITLE_ROWS = 200
_SEPARATORS = {";": "semicolons", "\t": "tabs", ",": "commas", "|": "bars", " ": "spaces"}

csv.field_size_limit(MAX_LINE)


class Fit(NamedTuple):
    """A score of how likely a row is to be the headings."""

    names: int = 0
    only_words: bool = False
    """A name beside a number, as in "Date, 2026-05-01", is more likely a title."""
    width: int = 0


def split(lines: Iterable[str], separator: str, *, after: int = 0) -> Iterator[Row]:
    """Yield the rows that are not blank, from the one below a line."""
    rest = islice(lines, after, None)
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
    while True:
        line = after + reader.line_num + 1
        try:
            if any(cells := [cell.strip() for cell in next(reader)]):
                yield line, cells
        except csv.Error:
            yield line, []
        except StopIteration:
            return


def delimited(text: TextFile, names: Collection[str]) -> TextTable:
    """Open a table with the separator under which most of ``names`` are headings."""
    separators, after = list(_SEPARATORS), 0
    if declared := re.fullmatch(r'"?sep=([^\w"])"?\W*', next(iter(text), ""), re.IGNORECASE):
        separators, after = [declared[1]], 1
    options = [partial(split, text, each, after=after) for each in separators]
    fits = {rows: find_headings(rows, names)[0] for rows in options}
    best = max(options[:-1] or options, key=fits.__getitem__)
    if fits[options[-1]].names > 1 and not fits[best].names:  # A name may have spaces too.
        best = options[-1]
    table, separator = under_headings(text.path, best, names), best.args[1]
    parted = f"between {_SEPARATORS.get(separator, separator)}"
    if len(table.headings) == 1:
        separator, parted = "", "in one column"
    kind = table.kind or f"text {parted}"
    return replace(table, kind=kind, separator=separator, length=text.count_lines())


def openbdlm(text: TextFile, name: str) -> TextTable:
    """OpenBDLM: a series' name and first date, above MATLAB datenums and values."""
    headings, rows = [Heading.of("time"), Heading.of(name)], partial(split, text, ",", after=1)
    return TextTable(text.path, "OpenBDLM", headings, rows, text.count_lines(), ",", by_logger=True)


def find_headings(rows: Callable[[], Iterator[Row]], names: Collection[str]) -> tuple[Fit, Row]:
    """Return how well the best row fits, and that row.

    If none has any of the names, it is the row above the first numbers: line 0 if there is none.
    """
    wanted = set(map(fold, names))
    best: tuple[Fit, Row] = Fit(), (0, [])
    above: Row = (0, [])
    for line, cells in islice(rows(), TITLE_ROWS):
        headings = map(Heading.of, cells[:10_000])
        named = len(wanted & {fold(text) for each in headings for text in each[:2]})
        filled = [cell for cell in cells if cell]
        if named and (fit := Fit(named, not any(map(counts, filled)), len(filled))) > best[0]:
            best = fit, (line, cells)
        elif filled and all(counts(cell) or cell.lower() in MISSING for cell in filled):
            if best[0].names:
                break
            if len(cells) > best[0].width and len(above[1]) in (0, len(cells)):
                best = Fit(width=len(cells)), (above[0], above[1] or [""] * len(cells))
            continue
        above = (line, cells)
    return best if best[1][1] else (Fit(), next(rows(), (0, [])))


def under_headings(
    path: Path, rows: Callable[[], Iterator[Row]], names: Collection[str]
) -> TextTable:
    if table := toa5(path, rows):
        return table
    _, (line, cells) = find_headings(rows, names)
    if not cells:
        raise FileError(f"{path}: it is empty, or its quotes are broken. It should name columns.")
    width = max((index for index, cell in enumerate(cells, 1) if cell), default=len(cells))
    headings, notes = [Heading.of(cell) for cell in cells[:width]], []
    if (top := next(rows())[0]) < line:
        notes.append(f"{path}, line {top}: skipped all above the headings on line {line}.")

    def below() -> Iterator[Row]:
        # Concatenated files repeat their headings.
        return (row for row in dropwhile(lambda row: row[0] <= line, rows()) if row[1] != cells)

    if (second := next(below(), None)) and _has_units(second[1], width):
        line, units = second[0], [cell.strip("()[] -") for cell in second[1]]
        headings = [Heading(*h[:2], x or h.unit) for h, x in zip(headings, units, strict=False)]
        notes.append(f"{path}, line {line}: read as the units.")
    return hobo(TextTable(path, "", headings, below, 0, notes=notes))


def _has_units(cells: list[str], width: int) -> bool:
    words = [x for x in cells if x and x.lower() not in {*MISSING, "true", "false", "yes", "no"}]
    if len(cells) < width or any(map(counts, words)):
        return False
    return any(word[0] + word[-1] in ("()", "[]") or is_unit(word) for word in words)
