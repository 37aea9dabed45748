from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from betawatch_adapters.observations import format_time, printable
from betawatch_adapters.text_files import FileError
from betawatch_agent.cli.commands.file_options import (
    file_options,
    file_policy,
    files_argument,
    progress_bar,
)
from betawatch_agent.cli.commands.options import asset_option, site_argument
from betawatch_agent.ingest.importing import StagedFile, absences, stage
from betawatch_agent.site.settings import Site
from betawatch_agent.terminal.messages import brief
from betawatch_state.store import Store


@click.command("import")
@site_argument
@files_argument
@asset_option
@click.option("--dry-run", is_flag=True, help="Show what was understood, and store nothing.")
@file_options
def import_(
    site: Site, files: tuple[Path, ...], asset: str | None, dry_run: bool, **options: Any
) -> None:
    """Store the readings in CSV, xlsx or JSON files, or in loggers' exports.

    Importing a file again changes nothing. Nothing of a file is stored unless all of it is
    understood. It is safe beside a running agent, which takes the readings up within seconds.
    """
    assets, policy = site.for_files(asset), file_policy(site, **options)
    refused = False
    for path in files:
        try:
            with ExitStack() as stack:
                on_progress = stack.enter_context(progress_bar())
                file = stack.enter_context(stage(path, assets, policy, on_progress))
                lines = list(_describe(file))
                if not dry_run:
                    store = stack.enter_context(Store(site.store.path, patience=60))
                    new, repeated = file.save(store, on_progress)
                    lines += [f"  Stored {new.total():,} new; {repeated.total():,} came before."]
        except FileError as error:
            click.echo(f"{error}\nNothing of {path} was stored.", err=True)
            refused = True
            continue
        click.echo("\n".join(lines))
        for note in [*file.notes, *absences(file, assets)]:
            click.echo(note, err=True)
    if refused:
        click.get_current_context().exit(2)
    if dry_run:
        click.echo("This was a dry run: nothing was stored.", err=True)


def _describe(file: StagedFile) -> Iterator[str]:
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
        values = ", ".join(map(brief, file.staging.first_values(asset, channel, 3)))
        yield f"  {asset}.{channel} from {origin}: {count:,} reading(s){span}"
        yield f"    {values}{', …' if count > 3 else ''}"
