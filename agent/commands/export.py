import sys

import click

from agent.commands.options import asset_option, site_argument
from agent.site_file import SiteFile


@click.command(short_help="Print an asset's stored readings as CSV.")
@site_argument
@asset_option
def export(site_file: SiteFile, asset: str | None) -> None:
    """Print an asset's stored readings as CSV, in the order in which they arrived.

    "betawatch import" and "assess" read the result unchanged. It is safe beside a running agent.
    """
    from adapters.observations import Observation
    from adapters.reading_files import write_observations
    from adapters.wiring import Wiring
    from agent.site import load_site
    from state.store import Store

    site = load_site(site_file)
    name, model = site.one(asset)
    with Store.existing(site.store.path) as store:
        former = [each for each in store.readings.channels(name) if each not in model.channels]
        channels = {**model.channels, **dict.fromkeys(former, Wiring())}
        observations = (
            Observation(each.values, each.time, each.id)
            for batch in store.readings.batches(name)
            for each in batch
        )
        write_observations(sys.stdout, channels, observations)
