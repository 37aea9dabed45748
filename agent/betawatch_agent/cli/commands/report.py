from pathlib import Path

import click

from betawatch_agent.cli.commands.options import asset_option, site_file_argument
from betawatch_agent.site.file import SiteFile
from betawatch_agent.web.report import write_report


@click.command()
@site_file_argument
@asset_option
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Where to write it.  [default: ASSET-report.html]",
)
def report(site_file: SiteFile, asset: str | None, output: Path | None) -> None:
    """Assess an asset's stored readings afresh, and write all that a checking engineer needs.

    The file has the model, the readings, the method and its error, the plots and the alerts, and
    needs no network. It is safe beside a running agent. The file's name is printed.
    """
    click.echo(write_report(site_file, asset, output))
