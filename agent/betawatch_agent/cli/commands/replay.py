import math
from pathlib import Path
from typing import Any

import click

from betawatch_agent.cli.broker_session import temporary_session
from betawatch_agent.cli.commands.file_options import file_options, file_policy, progress_bar
from betawatch_agent.cli.commands.options import asset_option, file_argument, site_argument
from betawatch_agent.ingest.importing import stage
from betawatch_agent.ingest.replay import publish
from betawatch_agent.runtime.process import start_logging
from betawatch_agent.site.settings import Site


@click.command()
@site_argument
@file_argument
@asset_option
@click.option(
    "--speed",
    type=click.FloatRange(min=0),
    default=1.0,
    show_default=True,
    help="Times as fast as they were taken: 3600 plays an hour in a second. 0 does not wait.",
)
@file_options
def replay(site: Site, path: Path, asset: str | None, speed: float, **options: Any) -> None:
    """Publish the readings in FILE to the site's broker, in order and with their own times.

    The agent stores them like any others. Rows that have no time are sent a second apart.
    """
    assets, policy = site.for_files(asset), file_policy(site, **options)
    start_logging("WARNING")
    with progress_bar() as on_progress, stage(path, assets, policy, on_progress) as file:
        for note in file.notes:
            click.echo(note, err=True)
        with temporary_session(site) as link:
            publish(file, assets, link, speed or math.inf, on_progress)
    click.echo(f"Published {sum(each.readings for each in file.tallies):,} reading(s).")
