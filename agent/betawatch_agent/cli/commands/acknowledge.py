import click

from betawatch_agent.cli.commands.operating import alert_parameters, operate
from betawatch_agent.site.file import SiteFile


@click.command(short_help="Say that an alert has been seen, which stops its reminders.")
@alert_parameters
def acknowledge(site_file: SiteFile, alert: str, asset: str | None, by: str, note: str) -> None:
    """Say that ALERT has been seen. It goes on firing, but reminders and escalation stop."""
    from betawatch_agent.alerts import Acknowledge
    from betawatch_agent.site.settings import load_site

    operate(load_site(site_file), asset, alert, Acknowledge(by=by, note=note))
