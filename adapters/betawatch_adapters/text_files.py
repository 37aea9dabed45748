"""Text files as editors, spreadsheets and loggers save them."""

import codecs
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from betawatch.errors import BetawatchError

MAX_LINE = 2**24  # Characters. A line may hold a data set.

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class FileError(BetawatchError):
    """A file cannot be read, or not with certainty."""


class TextFile:
    """Its lines, as often as they are wanted. One that is ``growing`` may end in half a line."""

    def __init__(self, path: Path, encoding: str | None = None, *, growing: bool = False) -> None:
        self.path, self._encoding, self._growing = path, encoding, growing
        self.guessed_on: int | None = None
        """The first line that was not UTF-8, and was taken for Windows-1252."""
        self.unfinished: int | None = None
        """The line that was left out, as it has no end yet."""

    def __iter__(self) -> Iterator[str]:
        try:
            with self.path.open(errors="surrogateescape", encoding="utf-8") as file:
                encoding = self._detect(file.buffer.peek(4096)[:4096])  # type: ignore[attr-defined]
                errors = "surrogateescape" if encoding == "utf-8" else "replace"
                file.reconfigure(encoding=encoding, errors=errors)
                for number, line in enumerate(iter(partial(file.readline, MAX_LINE), ""), start=1):
                    if len(line) == MAX_LINE:
                        raise FileError(f"{self.path}, line {number}: it is over 16 MiB long.")
                    if self._growing and not line.endswith("\n"):
                        self.unfinished = number
                        return
                    yield line if line.isascii() else self._mend(number, line)
        except OSError as error:
            raise FileError(f"{self.path}: {error.strerror}.") from None
        except UnicodeError as error:
            raise FileError(f"{self.path}: {error}. Check the encoding.") from None

    def whole(self) -> "TextFile":
        """Return it with its last line, finished or not."""
        return TextFile(self.path, self._encoding)

    def count_lines(self) -> int:
        """Return about how many it has."""
        with self.path.open("rb") as file:
            blocks = iter(partial(file.read, 2**20), b"")
            return sum(max(each.count(b"\n"), each.count(b"\r")) for each in blocks)

    def _detect(self, start: bytes) -> str:
        marked = (name for mark, name in _MARKS.items() if start.startswith(mark))
        if encoding := next(marked, self._encoding):
            return encoding
        even, odd = start[::2].count(0), start[1::2].count(0)
        if abs(even - odd) > len(start) / 4:
            return "utf-16-le" if odd > even else "utf-16-be"
        if b"\0" in start[:64]:
            raise FileError(f"{self.path}: this is not text. Save it as CSV, or as xlsx.")
        return "utf-8"

    def _mend(self, number: int, line: str) -> str:
        try:
            line.encode()
        except UnicodeEncodeError:
            self.guessed_on = self.guessed_on or number
            line = line.encode(errors="surrogateescape").decode("cp1252", errors="replace")
        return line.lstrip("\ufeff")


def read_text(path: Path) -> str:
    """Return a file's text, with lines ending in LF."""
    return "".join(TextFile(path))
