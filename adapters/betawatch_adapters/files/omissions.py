"""What was left out of a file, told in a few sentences however much it is."""

from dataclasses import dataclass, field

from betawatch_adapters.files.table import TextTable
from betawatch_adapters.times import NoDate

MAX_KINDS, MAX_LINES = 30, 5


@dataclass
class _Kind:
    example: str
    count: int = 0
    lines: list[int] = field(default_factory=list)


class Omissions:
    def __init__(self, table: TextTable) -> None:
        self._table = table
        self._kinds: dict[str, _Kind] = {}
        self.held_back = 0

    def add(self, what: str, line: int, example: str = "") -> None:
        if what not in self._kinds and len(self._kinds) >= MAX_KINDS:
            what = "skipped for other reasons"
        kind = self._kinds.get(what) or self._kinds.setdefault(what, _Kind(example))
        kind.count += 1
        if len(kind.lines) < MAX_LINES:
            kind.lines.append(line)

    def hold_back(self, line: int, reason: Exception) -> None:
        self.held_back += 1
        advice = "If the time is right, add --trust-clock."
        if isinstance(reason, NoDate):
            advice = "To read a file without its times, add --time-column none."
        self.add("held back", line, f"{reason} {advice}")

    def sentences(self) -> list[str]:
        return [self._sentence(*each) for each in self._kinds.items()]

    def _sentence(self, what: str, kind: _Kind) -> str:
        first, *others = kind.lines
        place = ", ".join([self._table.place(first), *map(str, others)])
        more = f" and {kind.count - MAX_LINES:,} more" if kind.count > MAX_LINES else ""
        return f"{place}{more}: {what}" + (f": {kind.example}" if kind.example else ".")
