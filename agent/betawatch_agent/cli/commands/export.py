import sys

import click

from betawatch_adapters.files.reader import write_observations
from betawatch_adapters.wiring import Wiring
from betawatch_agent.assessing.follower import confirmed_starts
from betawatch_agent.cli.commands.options import asset_option, site_argument
from betawatch_agent.ingest.exporting import stored_observations
from betawatch_agent.site.settings import Site
from betawatch_state.store import Store


@click.command()
@site_argument
@asset_option
@click.option(
    "--all",
    "everything",
    is_flag=True,
    help="Include what is retracted, or before a fresh start or a confirmed change.",
)
def export(site: Site, asset: str | None, everything: bool) -> None:
    """Print an asset's stored readings as CSV, in the order in which they arrived.

    "betawatch import" and "assess" read the result unchanged. It is safe beside a running agent.
    """
    name, model = site.one(asset)
    with Store.existing(site.store.path) as store:
        former = [each for each in store.readings.channels(name) if each not in model.channels]
        channels = {**model.channels, **dict.fromkeys(former, Wiring())}
        starts = {} if everything else confirmed_starts(store, name, model.compiled)
        observations = stored_observations(store, name, starts, every=everything)
        write_observations(sys.stdout, channels, observations)
        if not everything and store.corrections.last(name):
            click.echo("What corrections set aside is left out. --all includes it.", err=True)
