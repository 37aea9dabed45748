from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from betawatch_agent.cli.commands.file_options import file_options, file_policy, files_argument
from betawatch_agent.cli.commands.options import asset_option, site_argument
from betawatch_agent.site.file import SiteFile


@click.command("import", short_help="Store the readings in files.")
@site_argument
@files_argument
@asset_option
@click.option("--dry-run", is_flag=True, help="Show what was understood, and store nothing.")
@file_options
def import_(
    site_file: SiteFile, files: tuple[Path, ...], asset: str | None, dry_run: bool, **options: Any
) -> None:
    """Store the readings in CSV, xlsx or JSON files, or in loggers' exports.

    Importing a file again changes nothing. Nothing of a file is stored unless all of it is
    understood. It is safe beside a running agent, which takes the readings up within seconds.
    """
    from betawatch_adapters.text_files import FileError
    from betawatch_agent.cli.terminal.intake import describe_file, progress_bar
    from betawatch_agent.ingest.importing import absences, stage
    from betawatch_agent.site.settings import load_site
    from betawatch_state.store import Store

    site = load_site(site_file)
    assets, policy = site.for_files(asset), file_policy(site, **options)
    refused = False
    for path in files:
        try:
            with ExitStack() as stack:
                on_progress = stack.enter_context(progress_bar())
                file = stack.enter_context(stage(path, assets, policy, on_progress))
                lines = list(describe_file(file))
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
