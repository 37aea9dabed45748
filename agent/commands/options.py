"""Arguments and options that several commands share."""

from getpass import getuser
from pathlib import Path

import click


def _login() -> str:
    try:
        return getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        raise click.UsageError("Say who you are with --by.") from None


by_option = click.option(
    "--by", metavar="NAME", default=_login, help="Who acts. Default: your login."
)
site_argument = click.argument("site_file", metavar="SITE", type=click.Path(path_type=Path))
asset_option = click.option("--asset", metavar="NAME", help="Use only this asset of the site.")
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one assessment a line, as JSON."
)
