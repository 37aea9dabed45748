"""Files and messages as a person reads them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from betawatch.model.values import Value
from betawatch_adapters.decoding.router import Decoded
from betawatch_adapters.files.cells import write_value
from betawatch_adapters.files.options import Folder
from betawatch_adapters.observations import format_time, printable
from betawatch_adapters.wiring import Wiring
from betawatch_agent.ingest.importing import OnProgress, StagedFile
from betawatch_agent.terminal.display import console

SHOWN = 10  # Observations of one message.


@contextmanager
def progress_bar() -> Iterator[OnProgress]:
    """Show one on a terminal. Elsewhere, long work writes a line now and then."""
    out = console(stderr=True)
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()
    with Progress(
        *columns, TimeElapsedColumn(), console=out, transient=True, disable=not out.is_terminal
    ) as bar:
        task, due = bar.add_task("Reading", total=1), bar.get_time() + 5

        def update(doing: str, share: float) -> None:
            nonlocal due
            bar.update(task, description=doing, completed=min(share, 0.999))
            if not out.is_terminal and bar.get_time() > due:
                due = bar.get_time() + 5
                out.print(f"{doing}: {share:.0%}")

        yield update


def describe_file(file: StagedFile) -> Iterator[str]:
    reader = file.reader
    table, columns = reader.table, reader.columns
    yield f"{file.path}: {table.kind}"
    if columns.times.columns:
        form = f", as {reader.clock.form}" if reader.clock.form else ""
        labels = " and ".join(map(table.label, columns.times.columns))
        yield f"  Times from {labels}{form}, in {reader.clock.zone} unless they name a zone"
    else:
        yield "  No times"
    sources = {x[:2]: column for column, targets in columns.wide.items() for x in targets}
    for asset, channel, count, _, first, last in file.tallies:
        column = sources.get((asset, channel), columns.values[0])
        unit = table.headings[column].unit
        origin = table.label(column) + (f" in {printable(unit)}" if unit else "")
        span = f", {format_time(first)} to {format_time(last)}" if first and last else ""
        values = ", ".join(map(_brief, file.staging.first_values(asset, channel, 3)))
        yield f"  {asset}.{channel} from {origin}: {count:,} reading(s){span}"
        yield f"    {values}{', …' if count > 3 else ''}"


def describe_message(decoded: Decoded | None) -> Iterator[str]:
    if decoded is None:
        yield "No channel has this topic as its source."
        return
    for asset, observations in decoded.observations.items():
        for each in observations[:SHOWN]:
            values = ", ".join(f"{name} = {_brief(x)}" for name, x in each.values.items())
            time = format_time(each.time) if each.time else "arrival"
            yield f"{asset}: {values} at {time}" + (f", id {each.id}" if each.id else "")
        if observations[SHOWN:]:
            yield f"{asset}: and {len(observations) - SHOWN:,} more."
    yield from (f"Rejected: {each}" for each in decoded.delivery.problems)
    if not decoded.observations and not decoded.delivery.problems:
        yield "No readings."


def excerpt(payload: bytes, length: int = 200) -> str:
    """Return a payload's beginning, in a form that is safe on a terminal."""
    text = " ".join(payload[: 8 * length].decode(errors="backslashreplace").split())
    shown = printable(text)[:length]
    return f"{shown}… ({len(payload):,} bytes)" if len(text) > length else shown or "(empty)"


def _brief(value: Value) -> str:
    text = write_value(value)
    return "a data set" if text.startswith("{") else text


def describe_folders(folders: Iterable[Folder]) -> Iterator[str]:
    for folder in folders:
        owner = f", for {folder.asset}" if folder.asset else ""
        missing = "" if folder.path.is_dir() else " (the folder does not exist yet)"
        yield f"Watch:  {folder.path / folder.pattern}{owner}{missing}"


def describe_sources(channels: Mapping[str, Wiring]) -> dict[str, str]:
    """Return a line about each channel that has any wiring."""
    return {name: text for name, each in channels.items() if (text := "; ".join(_parts(each)))}


def _parts(channel: Wiring) -> Iterator[str]:
    if source := channel.source:
        keys = source.model_dump(exclude_defaults=True, exclude={"topic", "format"})
        details = "".join(f", {key} {value}" for key, value in keys.items())
        yield f"{source.format} on {source.topic}{details}"
    if channel.column:
        yield f"in files, column {channel.column}"
    if channel.unit:
        yield f"in {channel.unit}"
    elif source or channel.column:
        yield "with no unit, so any that is stated is not checked"
    if channel.rescales:
        yield f"stored as {channel.scale:g} × reading {channel.offset:+g}"
