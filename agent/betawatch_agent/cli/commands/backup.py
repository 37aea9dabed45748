from datetime import UTC, datetime
from pathlib import Path

import click

from betawatch_agent.cli.commands.options import site_argument
from betawatch_agent.site.file import SiteFile


@click.command(short_help="Copy the store, also while the agent runs.")
@site_argument
@click.argument("file", required=False, type=click.Path(path_type=Path))
def backup(site_file: SiteFile, file: Path | None) -> None:
    """Check the store, copy it to FILE as it is at one moment, and print the copy's path.

    FILE must be new. If it is a folder, the copy gets a dated name there. The default is the
    folder of [store.backup].
    """
    from betawatch_agent.site.settings import load_site
    from betawatch_state import backups
    from betawatch_state.database import StoreError

    settings = load_site(site_file).store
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
