"""Tells the kinds of file apart by how they begin, whatever they are called."""

import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

from betawatch_adapters.files.catman import catman
from betawatch_adapters.files.delimited import delimited, openbdlm
from betawatch_adapters.files.json_lines import json_table
from betawatch_adapters.files.lvm import lvm
from betawatch_adapters.files.options import FileOptions
from betawatch_adapters.files.table import TextTable
from betawatch_adapters.files.workbooks import workbook
from betawatch_adapters.text_files import FileError, TextFile
from betawatch_adapters.times import zone_named


@contextmanager
def open_table(
    path: Path, names: Collection[str], options: FileOptions, *, growing: bool = False
) -> Iterator[TextTable]:
    """``names`` are headings to look for. Its notes are complete when the block ends."""
    with ExitStack() as stack:
        try:
            with path.open("rb") as file:
                if not file.seekable():  # A pipe can be read only once.
                    path = Path(stack.enter_context(TemporaryDirectory())) / path.name
                    with path.open("wb") as copy:
                        shutil.copyfileobj(file, copy)
            with path.open("rb") as file:
                magic = file.read(4)
        except OSError as error:
            raise FileError(f"{path}: {error.strerror}.") from None
        if magic == b"\xd0\xcf\x11\xe0":
            raise FileError(f"{path}: this is an old or locked workbook. Save it as xlsx or CSV.")
        if magic == b"PK\3\4":
            yield workbook(path, names, options.sheet, stack)
            return
        text = TextFile(path, options.encoding, growing=growing)
        try:
            yield (table := _text_table(text, names, options))
        except FileError as error:
            raise FileError("\n".join([str(error), *_guesses(text)])) from None
        table.unfinished = text.unfinished
        table.notes += [] if table.by_logger else _guesses(text)


def _guesses(text: TextFile) -> Iterator[str]:
    if text.guessed_on:
        yield (
            f"{text.path}, line {text.guessed_on}: this is not UTF-8, and was read as Windows-1252."
            " If names, units or ids look wrong, give the encoding."
        )


def _text_table(text: TextFile, names: Collection[str], options: FileOptions) -> TextTable:
    start = "".join(line[:2000] for line in islice(text.whole(), 5)).lstrip()
    zone = zone_named(options.timezone or "UTC")
    if start.startswith("HBM_CATMAN_DATAFILE"):
        return catman(text, zone, options.time_format)
    if match := re.match(r"LabVIEW Measurement.*\nWriter_Version([,\t])", start):
        return lvm(text, match[1], zone)
    if match := re.match(r"([^,\n]+), *'\d{4}-\d\d-\d\d[- ][\d:]+' *\n", start):
        return openbdlm(text, match[1].strip("' "))
    if re.match(r"((//|```).*\s+)*(\{|\[\s*[{\]])", start):
        return json_table(text)
    return delimited(text, names)
