"""Numbers as spreadsheets write them. 1,234 has two meanings, and is not guessed at."""

import math
import re
from collections.abc import Collection, Iterator
from functools import cached_property

from betawatch.errors import ReadingError
from betawatch_adapters.files.table import Exact, TextTable, plain
from betawatch_adapters.observations import DECIMAL, quote
from betawatch_adapters.times import Ambiguous

MISSING = {"nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#nv", "null", "none", "-", "--", "–", "—"}
_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]+,([0-9]{1,2}|[0-9]{4,})")
_WITH_UNIT = re.compile(r"([-+]?[\d.,]++) ?+(?![eE][-+]?\d)((?:[^\W\d]|[°%])\S{0,9})")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:[{other}'’\s][0-9]{{3}})++(?:[{mark}][0-9]+)?")
    for mark, other in _OTHER.items()
}


class Numbers:
    """Reads the cells of some columns, with the decimal mark that they show."""

    def __init__(
        self, table: TextTable, columns: Collection[int], decimal: str | None = None
    ) -> None:
        self._table, self._columns = table, columns
        self._given = decimal or table.decimal

    @cached_property
    def mark(self) -> str | None:
        if self._given:
            return self._given
        for cell in self._cells():
            if len(marks := [mark for mark in ".," if _parse(cell, mark) is not None]) == 1:
                return marks[0]
        # If commas separate the columns, or nothing suggests a decimal comma, 1.234 is a decimal.
        table = self._table
        others = (x for cells in table.sample for x in cells if not isinstance(x, Exact))
        commas = any("," in x for x in self._cells()) or any(map(_DECIMAL_COMMA.fullmatch, others))
        return None if commas or table.separator == ";" else "."

    def read(self, cell: str) -> float:
        """Return NaN if the cell says that it has no value."""
        if cell.lower() in MISSING:
            return math.nan
        cell = plain(cell)
        certain = isinstance(cell, Exact) or ("." not in cell and "," not in cell)
        mark = "." if certain else self.mark
        value = _parse(cell, mark or ".")
        if not certain and mark != cell[-4:-3] and _EITHER.fullmatch(cell):
            if not (mark and self._groups_digits):
                raise Ambiguous(
                    f"{quote(cell)} may be a decimal or thousands. Say which mark is the decimal "
                    'one, with --decimal or a folder\'s "decimal".'
                )
        elif value is None and mark and _parse(cell, _OTHER[mark]) is not None:
            raise ReadingError(
                f'{quote(cell)} does not have the decimal mark "{mark}" of the rest.'
            )
        if value is None or math.isinf(value):
            raise ReadingError(f"{quote(cell)} is not a plain number like 1234.5.")
        return value

    @cached_property
    def _groups_digits(self) -> bool:
        mark = self.mark or "."
        return bool(self._given) or any(
            _OTHER[mark] in cell and _GROUPED[mark].fullmatch(cell) and not _EITHER.fullmatch(cell)
            for cell in self._cells()
        )

    def _cells(self) -> Iterator[str]:
        for _, cells in self._table.rows():
            for column in () if self._table.misfit(cells) else self._columns:
                if not isinstance(cell := cells[column], Exact) and not cell.startswith("{"):
                    yield from map(str.strip, re.split("[<>]=?", plain(without_unit(cell)[0])))


def without_unit(cell: str) -> tuple[str, str]:
    """Split a cell such as ``18 mm`` into its number and its unit, if it has one."""
    both = _WITH_UNIT.fullmatch(cell)
    return (both[1], both[2]) if both else (cell, "")


def _parse(cell: str, mark: str) -> float | None:
    if _OTHER[mark] not in cell and DECIMAL.fullmatch(text := cell.replace(mark, ".")):
        return float(text)
    if _GROUPED[mark].fullmatch(cell):
        return float(re.sub(rf"[^-0-9{mark}]", "", cell).replace(mark, "."))
    return None
