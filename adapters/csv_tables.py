"""Tables of numbers in CSV, in the dialects that spreadsheets write.

What could be read in two ways is refused, with the line and the cause.
"""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from adapters.observations import quote
from adapters.payloads import DECIMAL
from adapters.text_files import FileError, read_text

csv.field_size_limit(2**24)  # A cell may hold a data set.

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null"}
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


@dataclass(frozen=True)
class CsvTable:
    path: Path
    delimiter: str
    header: list[str]
    rows: list[tuple[int, list[str]]]
    """The line number and the cells of each row that is not blank, as wide as the header."""

    def error(self, line: int, column: int, message: str) -> FileError:
        place = f"{self.path}, line {line}, column {quote(self.header[column])}"
        return FileError(f"{place}: {message}")

    def numbers(self, columns: Sequence[int]) -> list[list[float]]:
        """Return the columns' values, row by row, with NaN where a cell is empty or says so."""
        mark = self._decimal_mark(columns)
        return [
            [self._number(line, column, cells[column], mark) for column in columns]
            for line, cells in self.rows
        ]

    def _number(self, line: int, column: int, cell: str, mark: str) -> float:
        if cell.lower() in _MISSING:
            return math.nan
        text = cell.replace(mark, ".").replace("−", "-")
        if DECIMAL.fullmatch(text) and math.isfinite(value := float(text)):
            if mark == "." or "." not in cell:
                return value
            raise self.error(line, column, f"{quote(cell)} has a point, and other cells a comma.")
        raise self.error(line, column, f"{quote(cell)} is not a plain number like 1234.5.")

    def _decimal_mark(self, columns: Sequence[int]) -> str:
        """Return the mark that the file shows to be decimal. 1,234 alone does not show it."""
        if self.delimiter == ",":
            return "."
        doubts = []
        for line, cells in self.rows:
            for column in columns:
                if _MAYBE_THOUSANDS.fullmatch(cell := cells[column]):
                    if self.delimiter == ";" or "," in cell:
                        doubts.append((line, column, cell))
                elif "," in cell or "." in cell:
                    return "," if "," in cell else "."
        if doubts:
            line, column, cell = doubts[0]
            advice = "Save the file with commas between columns and points in numbers."
            raise self.error(line, column, f"{quote(cell)} may be a decimal or thousands. {advice}")
        return "."


def read_table(path: Path) -> CsvTable:
    """Read a file whose first row names its columns, between commas, semicolons or tabs."""
    text = read_text(path)
    if declared := re.match(r"sep=(.)\n", text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        names = re.sub(r'"[^"]*"', "", text.lstrip().partition("\n")[0])
        delimiter = next((mark for mark in "\t;" if mark in names), ",")
    rows = list(_rows(path, text, delimiter))
    if not rows:
        raise FileError(f"{path}: the file is empty. Its first row should name the columns.")
    (first, header), *rows = rows
    width = max(index for index, name in enumerate(header, start=1) if name)
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            advice = "Remove any title above the header"
            if delimiter == "," and len(cells) > width:
                advice += ", and write decimals with a point"
            raise FileError(
                f"{path}, line {line}: this row has {len(cells)} cell(s), "
                f"but the header on line {first} names {width}. {advice}."
            )
        del cells[width:]
    return CsvTable(path, delimiter, header[:width], rows)


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise FileError(f"{path}, line {reader.line_num}: {error}. Check the quotes.") from None
