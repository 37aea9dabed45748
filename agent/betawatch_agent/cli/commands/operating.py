"""The commands that act on an alert."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import click

from betawatch.durations import parse_duration
from betawatch.errors import ReadingError
from betawatch_adapters.times import parse_time
from betawatch_agent.alerts import AGENT, Acknowledge, Action, Recorder, Shelve, Unshelve
from betawatch_agent.cli.commands.options import asset_option, by_option, site_argument
from betawatch_agent.site.settings import Site
from betawatch_state.claim import is_claimed
from betawatch_state.store import Store


def _alert_parameters(command: Callable[..., None]) -> Callable[..., None]:
    note = click.option("--note", default="", help="Kept in the history, and sent to the routes.")
    return site_argument(click.argument("alert")(asset_option(by_option(note(command)))))


def _operate(site: Site, asset: str | None, alert: str, action: Action) -> None:
    config = site.alert_config()
    name = AGENT if asset is None and alert in config.conditions[AGENT] else site.one(asset)[0]
    with Store.existing(site.store.path) as store:
        for event in Recorder(config, store).act(name, alert, action, datetime.now(UTC)):
            click.echo(event.describe_event())
    if not is_claimed(site.store.path):
        click.echo("The agent is NOT RUNNING. It will pass this on when it starts.", err=True)


@click.command()
@_alert_parameters
def acknowledge(site: Site, alert: str, asset: str | None, by: str, note: str) -> None:
    """Say that ALERT has been seen. It goes on firing, but reminders and escalation stop."""
    _operate(site, asset, alert, Acknowledge(by=by, note=note))


@click.command()
@_alert_parameters
@click.option(
    "--until",
    metavar="WHEN",
    required=True,
    help='A duration from now, such as "8h", or a time in the site\'s zone: "2026-03-01 14:00".',
)
def shelve(site: Site, alert: str, asset: str | None, by: str, note: str, until: str) -> None:
    """Notify nobody of ALERT for a while. Its state is still recorded and published."""
    end = _parse_end(until, ZoneInfo(site.agent.timezone))
    _operate(site, asset, alert, Shelve(until=end, by=by, note=note))


def _parse_end(text: str, zone: ZoneInfo) -> datetime:
    with suppress(ValueError):
        return datetime.now(UTC) + parse_duration(text)
    with suppress(ReadingError):
        return parse_time(text, zone)
    raise click.BadParameter('give "8h", "2d" or "2026-03-01 14:00".', param_hint="--until")


@click.command()
@_alert_parameters
def unshelve(site: Site, alert: str, asset: str | None, by: str, note: str) -> None:
    """End the shelving of ALERT. If it is firing, it is unacknowledged and notified anew."""
    _operate(site, asset, alert, Unshelve(by=by, note=note))
