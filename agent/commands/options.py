"""Arguments and options that several commands share."""

from pathlib import Path

import click

site_argument = click.argument("site_file", metavar="SITE", type=click.Path(path_type=Path))
asset_option = click.option("--asset", metavar="NAME", help="Use only this asset of the site.")
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one assessment a line, as JSON."
)
