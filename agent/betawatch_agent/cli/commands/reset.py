from datetime import UTC, datetime

import click

from betawatch_agent.cli.commands.correcting import correct, signature
from betawatch_agent.site.file import SiteFile


@click.command(short_help="Start an asset afresh, as after a repair.")
@signature
@click.option("--since", metavar="TIME", help="The first time that counts. The default is now.")
def reset(site_file: SiteFile, asset: str | None, by: str, reason: str, since: str | None) -> None:
    """Count only the readings from a time on. Nothing is deleted.

    To undo it, reset the asset again to an earlier time. A running agent reassesses at once.
    """
    correct(site_file, asset, reset=since or datetime.now(UTC), by=by, reason=reason)
