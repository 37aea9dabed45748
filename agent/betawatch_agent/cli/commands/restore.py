from datetime import UTC, datetime
from pathlib import Path

import click

from betawatch_agent.cli.commands.options import site_argument
from betawatch_agent.site.file import SiteFile


@click.command(short_help="Put a backup in the store's place.")
@site_argument
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--salvage",
    is_flag=True,
    help="Also keep what the present store gained after the backup, as far as it can be read.",
)
def restore(site_file: SiteFile, file: Path, salvage: bool) -> None:
    """Check the backup FILE, and make it the store. Stop the agent first.

    The present store is renamed, never deleted. The broker will not send again the readings that
    came after the backup, so use --salvage if the store is damaged.
    """
    from betawatch_agent.site.settings import load_site
    from betawatch_state import restoration

    store = load_site(site_file).store.path
    aside, salvaged = restoration.restore(file, store, datetime.now(UTC), salvage=salvage)
    click.echo(f"Restored {store} from {file}.")
    if salvaged:
        click.echo(f"Salvaged {salvaged.readings:,} later reading(s).")
        if salvaged.unreadable:
            click.echo(f"LOST, wholly or in part: the later {', '.join(salvaged.unreadable)}.")
    if aside:
        rest = "" if salvaged else ", with whatever came after the backup"
        click.echo(f"The former store is now {aside}{rest}.")
