"""Rows of text under headings, which is what every kind of file comes down to."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Self

from betawatch_adapters.observations import quote
from betawatch_adapters.text_files import FileError

Row = tuple[int, list[str]]
"""A line number, and cells without spaces around them. A broken row has none."""

_BRACKETS = re.compile(r"(.*?\S) ?[(\[]([^()\[\]]*[^()\[\]\d,][^()\[\]]*)[)\]]")
_SUFFIX = re.compile(r"(.*?\S)(?:, | / | in )(\S+(?: [A-Z])?)")
_SERIAL = re.compile(r" ?\([^()]*\bS/N.*", re.IGNORECASE)  # HOBO's remark on its sensor.
# The wide forms of East Asian keyboards, the minus sign, and characters that cannot be seen.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "−", "-", "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\xad"
)
_COUNTS = re.compile(r"[-+−<>]?[.,]?\d|\{")


class Exact(str):
    """A cell that its file holds as a number, so that its point is a decimal point."""


class Heading(NamedTuple):
    text: str
    name: str
    """The text without its unit or the logger's remarks."""
    unit: str | None = None

    @classmethod
    def of(cls, text: str) -> Self:
        """Read one such as ``b``, ``b (mm)`` or ``b, mm``."""
        text = " ".join(text[:200].split())
        bare = re.sub(r"^# ?(?=\w)", "", _SERIAL.sub("", plain(text)))
        parts = _BRACKETS.fullmatch(bare) or _SUFFIX.fullmatch(bare)
        return cls(text, parts[1], parts[2].strip()) if parts else cls(text, bare)


@dataclass
class TextTable:
    path: Path
    kind: str
    headings: list[Heading]
    rows: Callable[[], Iterator[Row]]
    """Yields those below the headings that are not blank, afresh at each call."""
    length: int
    """About the number of the last line."""
    separator: str = ""
    decimal: str | None = None
    by_logger: bool = False
    time_column: int | None = None
    is_marker: Callable[[float], bool] | None = None
    """Says whether a number is the format's sign of a missing value."""
    line_word: str = "line"
    broken: str = "its quotes do not pair up."
    """What is wrong with a row that has no cells."""
    unfinished: int | None = None
    """The last line of a growing file, if it was left for later."""
    notes: list[str] = field(default_factory=list)

    @cached_property
    def sample(self) -> list[list[str]]:
        """The first rows, by which to tell what a column holds."""
        return [cells for _, cells in islice(self.rows(), 200) if not self.misfit(cells)]

    def place(self, line: int, column: int | None = None) -> str:
        heading = "" if column is None else f", column {self.label(column)}"
        return f"{self.path}, {self.line_word} {line}{heading}"

    def label(self, column: int) -> str:
        text = self.headings[column].text
        return quote(text) if text else str(column + 1)

    def error(self, line: int, column: int | None, message: str) -> FileError:
        return FileError(f"{self.place(line, column)}: {message}")

    def misfit(self, cells: list[str]) -> str | None:
        """Say what is wrong with a row whose cells may not be under their own headings."""
        width = len(self.headings)
        if len(cells) >= width and not any(cells[width:]):
            return None
        if not cells:
            return self.broken
        advice = " Write decimals with a point." if self.separator == "," and cells[width:] else ""
        return f"this row has {len(cells)} cell(s), but there are {width} headings.{advice}"

    def find(self, name: str, rivals: Collection[str] = ()) -> int | None:
        """Return the column of that name. Case matters only if one of the ``rivals`` needs it."""
        alike = any(each != name and fold(each) == fold(name) for each in rivals)
        for part in ("text", "name"):
            for same in (str,) if alike else (str, fold):
                texts = (same(getattr(each, part)) for each in self.headings)
                if found := [index for index, text in enumerate(texts) if text == same(name)]:
                    if len(found) == 1:
                        return found[0]
                    raise FileError(
                        f"{self.path}: {len(found)} columns are named {quote(name)}. Keep one, "
                        'or give the channel\'s "column" as a whole heading or a number.'
                    )
        return None

    def find_any(self, names: Iterable[str], taken: Collection[int | None] = ()) -> int | None:
        columns = (self.find(name) for name in names)
        return next((each for each in columns if each is not None and each not in taken), None)


def plain(text: str) -> str:
    return text if text.isascii() else text.translate(_PLAIN)


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", plain(name)).casefold().split())


def counts(cell: str) -> bool:
    """Say whether a cell begins as a number or a date does, and so is no heading."""
    return bool(_COUNTS.match(cell))
