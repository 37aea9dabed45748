import click

from betawatch_agent.cli.commands.operating import alert_parameters, operate
from betawatch_agent.site.file import SiteFile


@click.command(short_help="End an alert's shelving early.")
@alert_parameters
def unshelve(site_file: SiteFile, alert: str, asset: str | None, by: str, note: str) -> None:
    """End the shelving of ALERT. If it is firing, it is unacknowledged and notified anew."""
    from betawatch_agent.alerts import Unshelve
    from betawatch_agent.site.settings import load_site

    operate(load_site(site_file), asset, alert, Unshelve(by=by, note=note))
