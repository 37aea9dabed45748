"""The commands that copy the store, and put a copy back."""

from datetime import UTC, datetime
from pathlib import Path

import click

from betawatch_agent.cli.commands.options import PATH, site_argument
from betawatch_agent.site.settings import Site
from betawatch_state import backups, restoration
from betawatch_state.database import StoreError


@click.command()
@site_argument
@click.argument("file", required=False, type=PATH)
def backup(site: Site, file: Path | None) -> None:
    """Check the store, copy it to FILE as it is at one moment, and print the copy's path.

    FILE must be new. If it is a folder, the copy gets a dated name there. The default is the
    folder of [store.backup].
    """
    settings = site.store
    if not settings.path.exists():
        raise StoreError(f'{settings.path}: there is no store yet. "betawatch run" creates it.')
    if file is None:
        if settings.backup is None:
            raise click.UsageError("Name a FILE, or set a folder in [store.backup].")
        (file := settings.backup.folder).mkdir(exist_ok=True)
    if file.is_dir():
        file = backups.dated(settings.path, file, datetime.now(UTC))
    if file.exists():
        raise StoreError(f"{file}: it exists already. Name a new file.")
    backups.copy(settings.path, file)
    click.echo(file)


@click.command()
@site_argument
@click.argument("file", type=PATH)
@click.option(
    "--salvage",
    is_flag=True,
    help="Also keep what the present store gained after the backup, as far as it can be read.",
)
def restore(site: Site, file: Path, salvage: bool) -> None:
    """Check the backup FILE, and make it the store. Stop the agent first.

    The present store is renamed, never deleted. The broker will not send again the readings that
    came after the backup, so use --salvage if the store is damaged.
    """
    store = site.store.path
    aside, salvaged = restoration.restore(file, store, datetime.now(UTC), salvage=salvage)
    click.echo(f"Restored {store} from {file}.")
    if salvaged:
        click.echo(f"Salvaged {salvaged.readings:,} later reading(s).")
        if salvaged.unreadable:
            click.echo(f"LOST, wholly or in part: the later {', '.join(salvaged.unreadable)}.")
    if aside:
        rest = "" if salvaged else ", with whatever came after the backup"
        click.echo(f"The former store is now {aside}{rest}.")
