"""NI LabVIEW Measurement files: a header, then segments that may each have one of their own."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, tzinfo
from functools import partial
from itertools import islice

from betawatch_adapters.files.delimited import split
from betawatch_adapters.files.sampling import seconds, start_time, timed_rows
from betawatch_adapters.files.table import Heading, Row, TextTable
from betawatch_adapters.text_files import FileError, TextFile

_EPOCH = datetime(1904, 1, 1, tzinfo=UTC)
_X = "X_Value"


class _Segment:
    def __init__(self, names: list[str], tags: dict[str, list[str]], zone: tzinfo) -> None:
        names = [name for name in names if name and name != "Comment"]
        self._tags, self._zone = dict(tags), zone
        self._x_of = [max(n for n in range(c + 1) if names[n] == _X) for c in range(len(names))]
        self._starts: dict[int, datetime] = {}
        self.headings = [
            Heading(name, name, None if name == _X else self._tag("Y_Unit_Label", column))
            for column, name in enumerate(names)
        ]
        self.samples = 0

    def time(self, cells: list[str], column: int) -> datetime:
        x = cells[self._x_of[column]]
        column += column == self._x_of[column]
        tag = partial(self._tag, column=column)
        if tag("X_Dimension") not in ("", "Time"):
            raise ValueError("it is not a record in time")
        if column not in self._starts:
            self._starts[column] = start_time(f"{tag('Date')} {tag('Time')}", self._zone, None)
        offset = seconds(x) if x else seconds(tag("X0")) + seconds(tag("Delta_X"), self.samples)
        absolute = offset.days > 20_000
        return (_EPOCH if absolute else self._starts[column]) + offset

    def _tag(self, name: str, column: int) -> str:
        return next(iter(self._tags.get(name, [])[column:]), "")


def lvm(text: TextFile, separator: str, zone: tzinfo) -> TextTable:
    def segments() -> Iterator[tuple[_Segment, Row]]:
        tags: dict[str, list[str]] = {}
        segment, special = None, False
        for line, cells in split(text, separator):
            key = cells[0] if cells else ""
            if special or key == "***Start_Special***":
                special = key != "***End_Special***"
            elif key == _X:
                segment = _Segment(cells, tags, zone)
                yield segment, (line, cells)
            elif re.fullmatch(r"\**[A-Za-z]\w*\**", key) and key != "NaN":
                tags[key] = cells
            elif segment:
                yield segment, (line, cells)

    if not (first := next(segments(), None)):
        raise FileError(f'{text.path}: it has no row of headings that begins with "{_X}".')
    headings, width = first[0].headings, len(first[0].headings)

    def read() -> Iterator[Row]:
        for segment, (line, cells) in segments():
            if segment.headings != headings:
                raise FileError(f"{text.path}, line {line}: the channels change. Split the file.")
            if cells[:1] != [_X]:
                yield from timed_rows(line, cells[:width], width, segment.time)
                segment.samples += 1

    columns = [*headings, Heading.of("time")]
    table = TextTable(text.path, "NI LVM", columns, read, text.count_lines(), separator)
    table.by_logger, table.time_column = True, width
    declared = re.search(r"^Decimal_Separator\s([.,])", "".join(islice(text, 20)), re.MULTILINE)
    table.decimal = declared[1] if declared else None
    return table
