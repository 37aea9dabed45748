import click

from betawatch_agent.cli.commands.options import site_file_argument
from betawatch_agent.site.file import SiteFile


@click.command()
@site_file_argument
@click.option("-v", "--verbose", is_flag=True, help="Also log every assessment.")
def run(site_file: SiteFile, verbose: bool) -> None:
    """Take readings over MQTT, store them, and publish assessments and alerts.

    It runs until Ctrl-C or SIGTERM. SIGHUP makes it read SITE again, and keep the former site if
    the new one is bad. With no [mqtt] table in SITE, it starts its own broker.
    """
    from betawatch_agent.runtime.process import ReloadSignal, StopSignal, start_logging, tune_memory

    stop, reload = StopSignal(), ReloadSignal()
    start_logging("DEBUG" if verbose else "INFO")
    tune_memory()

    from betawatch_agent.runtime.service import serve

    serve(site_file, stop, reload)
