"""Exports whose times are seconds since a start, which each channel may count for itself."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta, tzinfo

from betawatch_adapters.clocks import Clock
from betawatch_adapters.files.table import Row


def start_time(text: str, zone: tzinfo, time_format: str | None) -> datetime:
    """Return it in UTC, so that seconds added to it are right across a change of the clocks."""
    return Clock(zone, time_format, trusted=True).read(text, datetime.now(UTC))


def seconds(text: str, times: float = 1) -> timedelta:
    return timedelta(seconds=float(text.replace(",", ".")) * times)


def timed_rows(
    line: int, cells: list[str], width: int, time_of: Callable[[list[str], int], datetime]
) -> Iterator[Row]:
    """Yield a row for each time that the line's cells have, with that time in a last column."""
    if len(cells) < width or any(cells[width:]):
        yield line, cells if len(cells) < width else [*cells, "?"]
        return
    rows: dict[str, list[str]] = {}
    for column, cell in enumerate(cells[:width]):
        if cell:
            try:
                time = time_of(cells, column).isoformat()
            except (ValueError, OverflowError, IndexError):
                time = "unreadable"
            rows.setdefault(time, [""] * width + [time])[column] = cell
    yield from ((line, row) for row in rows.values())
