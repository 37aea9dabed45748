"""The commands that stop readings from counting."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import click

from betawatch_agent.assessing.offline import Offline
from betawatch_agent.cli.commands.options import asset_option, by_option, site_argument
from betawatch_agent.ingest.corrections import Order
from betawatch_agent.site.settings import Site
from betawatch_agent.workers.pool import Workers
from betawatch_state.store import Store


def _signature(command: Callable[..., None]) -> Callable[..., None]:
    reason = click.option("--reason", metavar="TEXT", required=True, help="Why, for the record.")
    return site_argument(asset_option(by_option(reason(command))))


def _correct(site: Site, asset: str | None, **keys: Any) -> None:
    order, (name, model) = Order.read(keys, site), site.one(asset)
    with Store.existing(site.store.path) as store:
        assessment = None
        if order.confirm:  # No agent may have seen the latest readings.
            with Workers() as workers:
                assessment = Offline(name, model, store, workers).assess(datetime.now(UTC))
        click.echo(f"{name}: {order.carry_out(store, name, assessment)}.")


@click.command()
@_signature
@click.option("--id", "sender_id", metavar="ID", help="The id that it was sent with.")
@click.option("--channel", metavar="NAME", help="Its channel.")
@click.option("--time", metavar="TIME", help="Its time, as export prints it.")
@click.option("--until", metavar="TIME", help="Retract all from --time to this time.")
@click.option("--value", type=float, help="Its value.")
def retract(
    site: Site,
    asset: str | None,
    by: str,
    reason: str,
    sender_id: str | None,
    **selection: str | float | None,
) -> None:
    """Retract a reading, given by --id, or by --channel with --time, --value or both.

    It stays in the store, with who retracted it and why. A running agent reassesses at once.
    """
    _correct(site, asset, retract={"id": sender_id, **selection}, by=by, reason=reason)


@click.command()
@_signature
@click.option("--since", metavar="TIME", help="The first time that counts. The default is now.")
def reset(site: Site, asset: str | None, by: str, reason: str, since: str | None) -> None:
    """Count only the readings from a time on. Nothing is deleted.

    To undo it, reset the asset again to an earlier time. A running agent reassesses at once.
    """
    _correct(site, asset, reset=since or datetime.now(UTC), by=by, reason=reason)


@click.command()
@_signature
@click.option("--channel", metavar="NAME", required=True, help="The channel that has changed.")
def confirm(site: Site, asset: str | None, by: str, reason: str, channel: str) -> None:
    """Confirm that a channel's change towards safety is real, and no fault of its sensor.

    With memory = "auto", the readings before it then stop counting. Nothing is deleted, and a
    later change needs its own confirmation. A running agent reassesses at once.
    """
    _correct(site, asset, confirm={"channel": channel}, by=by, reason=reason)
