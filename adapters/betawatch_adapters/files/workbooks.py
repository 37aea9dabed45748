"""Excel workbooks, read row by row."""

import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import date, time
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from betawatch.settings import suggest
from betawatch_adapters.files.delimited import find_headings, under_headings
from betawatch_adapters.files.table import Exact, Row, TextTable
from betawatch_adapters.observations import printable, quote
from betawatch_adapters.text_files import FileError

MAX_TEXT = 2**27  # Bytes of each part that is read whole, once unpacked.


def workbook(path: Path, names: Collection[str], sheet: str | None, stack: ExitStack) -> TextTable:
    """Open the given sheet, or else the only one that has the most of ``names``."""
    formulas, values = (_load(path, stack, data_only=each) for each in (False, True))
    sheets = {
        each.title: partial(_rows, path, each, values[each.title]) for each in formulas.worksheets
    }
    if sheet is None:
        fits = {title: find_headings(rows, names)[0] for title, rows in sheets.items()}
        best = max(fits, key=fits.__getitem__)
        rivals = [x for x, fit in fits.items() if fit.names == fits[best].names and fit.width]
        if len(rivals) > 1:
            raise FileError(
                f"{path}: the sheets {', '.join(map(quote, rivals))} may each hold the readings. "
                'Choose one with --sheet, or a folder\'s "sheet".'
            )
    elif (best := sheet) not in sheets:
        raise FileError(f"{path}: it has no sheet {quote(sheet)}.{suggest(sheet, sheets)}")
    table = under_headings(path, sheets[best], names)
    if others := [quote(title) for title in sheets if title != best]:
        table.notes.append(f"{path}: sheets not used: {', '.join(others)}.")
    width = len(table.headings)

    def rows() -> Iterator[Row]:
        return ((line, (cells + [""] * width)[:width]) for line, cells in table.rows())

    kind, length = f"{table.kind} sheet {quote(best)}".strip(), formulas[best].last_row
    return replace(table, kind=kind, rows=rows, length=length, line_word="row")


def _load(path: Path, stack: ExitStack, *, data_only: bool) -> Any:
    import openpyxl

    file = stack.enter_context(path.open("rb"))
    try:
        parts = zipfile.ZipFile(file).infolist()
        if any(x.file_size > MAX_TEXT and "worksheets/" not in x.filename for x in parts):
            raise ValueError("it holds too much text")
        warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles.
        book = openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)
        sheets: list[Any] = book.worksheets
        for sheet in sheets:
            sheet.last_row = sheet.max_row or 0
            sheet.reset_dimensions()  # Some programs state too few rows.
    except Exception as error:  # Its parser raises many types.
        raise _damaged(path, error) from None
    return stack.enter_context(closing(book))


def _rows(path: Path, formulas: Any, values: Any) -> Iterator[Row]:
    """A formula's result is looked up only if there is one, since that takes a second pass."""
    results, position = values.iter_rows(values_only=True), 0
    try:
        for line, row in enumerate(formulas.iter_rows(), start=1):
            cells = [_text(cell.value) for cell in row]
            if computed := [n for n, cell in enumerate(row) if cell.data_type == "f"]:
                result, position = next(islice(results, line - position - 1, None)), line
                for n in computed:
                    # Excel stores an empty result as none, so only a quoted "" tells the two apart.
                    unknown = result[n] is None and '""' not in cells[n]
                    cells[n] = "a formula with no saved result" if unknown else _text(result[n])
                    if _sums_its_column(row[n]):
                        cells[n] = "Total"
            if any(cells):
                yield line, cells
    except Exception as error:
        raise _damaged(path, error) from None


def _sums_its_column(cell: Any) -> bool:
    column = rf"\$?{cell.column_letter}\$?\d+"
    return bool(re.fullmatch(rf"=[\w.]+\((\d+,)?{column}:{column}\)", str(cell.value)))


def _text(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(value)
    return "" if value is None else str(value).strip()


def _damaged(path: Path, error: Exception) -> FileError:
    return FileError(f"{path}: it cannot be read as xlsx ({printable(str(error)[:100])}).")
