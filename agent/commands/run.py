import click

from agent.commands.options import site_argument
from agent.site_file import SiteFile


@click.command(short_help="Run the agent.")
@site_argument
@click.option("-v", "--verbose", is_flag=True, help="Also log every assessment.")
def run(site_file: SiteFile, verbose: bool) -> None:
    """Take readings over MQTT, store them, and publish assessments and alerts.

    It runs until Ctrl-C or SIGTERM. With no [mqtt] table in SITE, it starts its own broker on
    127.0.0.1.
    """
    from agent.process import StopSignal, start_logging

    stop = StopSignal()
    start_logging("DEBUG" if verbose else "INFO")

    from agent.pipeline import Pipeline
    from agent.site import load_site

    with Pipeline(load_site(site_file)) as pipeline:
        while not stop.wait(1):
            pipeline.tend()
