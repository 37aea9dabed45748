"""What the commands that act on an alert share."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import click

from betawatch_agent.cli.commands.options import asset_option, by_option, site_argument

if TYPE_CHECKING:
    from betawatch_agent.alerts import Action
    from betawatch_agent.site.settings import Site


def alert_parameters(command: Callable[..., None]) -> Callable[..., None]:
    note = click.option("--note", default="", help="Kept in the history, and sent to the routes.")
    return site_argument(click.argument("alert")(asset_option(by_option(note(command)))))


def operate(site: "Site", asset: str | None, alert: str, action: "Action") -> None:
    from betawatch_agent.alerts import AGENT, Recorder
    from betawatch_state.claim import is_claimed
    from betawatch_state.store import Store

    config = site.alert_config()
    name = AGENT if asset is None and alert in config.conditions[AGENT] else site.one(asset)[0]
    with Store.existing(site.store.path) as store:
        for event in Recorder(config, store).act(name, alert, action, datetime.now(UTC)):
            click.echo(event.describe_event())
    if not is_claimed(site.store.path):
        click.echo("The agent is NOT RUNNING. It will pass this on when it starts.", err=True)
