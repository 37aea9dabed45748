"""Arguments and options that several commands share."""

from collections.abc import Callable
from functools import wraps
from getpass import getuser
from pathlib import Path
from typing import Any

import click

from betawatch_agent.site.file import Shard, SiteFile


def _login() -> str:
    try:
        return getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        raise click.UsageError("Say who you are with --by.") from None


PATH = click.Path(path_type=Path)

file_argument = click.argument("path", metavar="FILE", type=PATH)
by_option = click.option(
    "--by", metavar="NAME", default=_login, help="Who acts. Default: your login."
)
asset_option = click.option("--asset", metavar="NAME", help="Use only this asset of the site.")
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one assessment a line, as JSON."
)


def site_file_argument(command: Callable[..., None]) -> Callable[..., None]:
    """Add SITE and ``--shard``, which reach the command together as ``site_file``."""

    @click.argument("site", type=PATH)
    @click.option(
        "--shard",
        metavar="I/N",
        type=Shard.parse,
        envvar="BETAWATCH_SHARD",
        help="In a fleet, use the assets and the store of shard I of N.",
    )
    @wraps(command)
    def with_site_file(site: Path, shard: Shard | None, **options: Any) -> None:
        command(site_file=SiteFile(site, shard), **options)

    return with_site_file


def site_argument(command: Callable[..., None]) -> Callable[..., None]:
    """Add the same, and give the command the loaded ``site``."""
    from betawatch_agent.site.settings import load_site  # Heavy, and ``run`` imports this file.

    @site_file_argument
    @wraps(command)
    def with_site(site_file: SiteFile, **options: Any) -> None:
        command(site=load_site(site_file), **options)

    return with_site
