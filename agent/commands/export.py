import sys
from pathlib import Path

import click

from agent.commands.options import asset_option, site_argument


@click.command(short_help="Print an asset's stored readings as CSV.")
@site_argument
@asset_option
def export(site_file: Path, asset: str | None) -> None:
    """Print an asset's stored readings as CSV, in the order in which they arrived.

    "betawatch import" and "assess" read the result unchanged. It is safe beside a running agent.
    """
    from adapters.observations import Observation
    from adapters.reading_files import write_observations
    from agent.site import load_site
    from state.store import Store

    site = load_site(site_file)
    name, model = site.one(asset)
    with Store.existing(site.store.path) as store:
        channels = {
            each: model.channels.get(each)
            for each in [*model.channels, *store.readings.channels(name)]
        }
        observations = (
            Observation(each.values, each.time, each.id)
            for batch in store.readings.batches(name)
            for each in batch
        )
        write_observations(sys.stdout, channels, observations)
