import click

from betawatch_agent.cli.commands.correcting import correct, signature
from betawatch_agent.site.file import SiteFile


@click.command(short_help="Stop counting a wrong reading.")
@signature
@click.option("--id", "sender_id", metavar="ID", help="The id that it was sent with.")
@click.option("--channel", metavar="NAME", help="Its channel.")
@click.option("--time", metavar="TIME", help="Its time, as export prints it.")
@click.option("--until", metavar="TIME", help="Retract all from --time to this time.")
@click.option("--value", type=float, help="Its value.")
def retract(
    site_file: SiteFile,
    asset: str | None,
    by: str,
    reason: str,
    sender_id: str | None,
    **selection: str | float | None,
) -> None:
    """Retract a reading, given by --id, or by --channel with --time, --value or both.

    It stays in the store, with who retracted it and why. A running agent reassesses at once.
    """
    correct(site_file, asset, retract={"id": sender_id, **selection}, by=by, reason=reason)
