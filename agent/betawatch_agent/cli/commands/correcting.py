"""What "retract" and "reset" share."""

from collections.abc import Callable
from typing import Any

import click

from betawatch_agent.cli.commands.options import asset_option, by_option, site_argument
from betawatch_agent.site.file import SiteFile


def signature(command: Callable[..., None]) -> Callable[..., None]:
    reason = click.option("--reason", metavar="TEXT", required=True, help="Why, for the record.")
    return site_argument(asset_option(by_option(reason(command))))


def correct(site_file: SiteFile, asset: str | None, **keys: Any) -> None:
    from betawatch_agent.ingest.corrections import Order
    from betawatch_agent.site.settings import load_site
    from betawatch_state.store import Store

    site = load_site(site_file)
    order, (name, _) = Order.read(keys, site), site.one(asset)
    with Store.existing(site.store.path) as store:
        click.echo(f"{name}: {order.carry_out(store, name)}.")
