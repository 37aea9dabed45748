from contextlib import suppress
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import click

from betawatch_agent.cli.commands.operating import alert_parameters, operate
from betawatch_agent.site.file import SiteFile


@click.command(short_help="Silence an alert's notifications until a time.")
@alert_parameters
@click.option(
    "--until",
    metavar="WHEN",
    required=True,
    help='A duration from now, such as "8h", or a time in the site\'s zone: "2026-03-01 14:00".',
)
def shelve(
    site_file: SiteFile, alert: str, asset: str | None, by: str, note: str, until: str
) -> None:
    """Notify nobody of ALERT for a while. Its state is still recorded and published."""
    from betawatch_agent.alerts import Shelve
    from betawatch_agent.site.settings import load_site

    site = load_site(site_file)
    end = _parse_end(until, ZoneInfo(site.agent.timezone))
    operate(site, asset, alert, Shelve(until=end, by=by, note=note))


def _parse_end(text: str, zone: ZoneInfo) -> datetime:
    from betawatch.durations import parse_duration
    from betawatch.errors import ReadingError
    from betawatch_adapters.times import parse_time

    with suppress(ValueError):
        return datetime.now(UTC) + parse_duration(text)
    with suppress(ReadingError):
        return parse_time(text, zone)
    raise click.BadParameter('give "8h", "2d" or "2026-03-01 14:00".', param_hint="--until")
