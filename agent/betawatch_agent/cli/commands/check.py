from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import click

from betawatch_agent.cli.commands.options import asset_option, site_argument
from betawatch_agent.site.file import SiteFile

if TYPE_CHECKING:
    from betawatch_agent.site.settings import Asset, Site


@click.command(short_help="Validate a site file, and say what it means.")
@site_argument
@asset_option
def check(site_file: SiteFile, asset: str | None) -> None:
    """Validate SITE and say what was understood. It connects to nothing and writes nothing.

    Of the assets that have one model, it describes the first. See another with --asset.
    """
    from betawatch_agent.assessing.grids.absent_solvers import imported_grids
    from betawatch_agent.site.settings import listing, load_site
    from betawatch_agent.terminal.grids import census

    site = load_site(site_file)
    grids = imported_grids(site.store.path, site.assets)
    assets = site.select(asset)
    lines = list(_describe_site(site))
    click.echo("\n".join([f"{site_file} is valid.\n", *lines]))
    alike: dict[tuple[str, bool], list[str]] = {}
    for name, each in assets.items():
        alike.setdefault((each.model or name, each.model is None), []).append(name)
    for name, *others in alike.values():
        model = assets[name].model
        click.secho(f"\nAsset {name}" + (f", of the model {model}" if model else ""), bold=True)
        for line in _describe_asset(name, assets[name]):
            click.echo(f"  {line}")
        if others:
            click.echo(f"  The model also serves {listing(others)}, with any keys of their own.")
        if name in grids:
            click.echo(f"  In the store, {census(grids[name])}")


def _describe_site(site: "Site") -> Iterator[str]:
    from betawatch_adapters import topics
    from betawatch_agent.cli.terminal.alerts import describe_routes
    from betawatch_agent.cli.terminal.intake import describe_folders
    from betawatch_agent.site.settings import listing

    yield f"Agent:  {site.name}, with its status on {topics.status(site.name)}"
    if share := site.share:
        own = sum(map(share.owns, site.assets))
        yield f"Shard:  {share.shard}, with {own:,} of the {len(share.assets):,} assets"
        if leaving := [f"{x} (to {share.owner(x)})" for x in site.assets if not share.owns(x)]:
            yield f'        It also watches, until "betawatch move out": {listing(leaving)}'
    if site.mqtt:
        user = f', as "{site.mqtt.login[0]}"' if site.mqtt.login else ""
        yield f"Broker: {site.mqtt.address}{user}"
    else:
        broker = site.broker
        reach = "this machine only" if broker.is_local else f"the network, on {broker.host}"
        yield f"Broker: embedded, at {broker.mqtt.address}, for {reach}"
    missing = "" if site.store.path.parent.is_dir() else " (create its folder before running)"
    yield f"Store:  {site.store.path}{missing}"
    yield f"Web:    {site.web.address}/" if site.web.enabled else "Web:    none"
    yield from describe_folders(site.folders)
    yield from describe_routes(site)


def _describe_asset(name: str, asset: "Asset") -> Iterator[str]:
    from betawatch_adapters import topics
    from betawatch_adapters.solvers import obstacle
    from betawatch_agent.cli.terminal.intake import describe_sources

    if isinstance(asset.limit_state, str):
        yield f"Fails when {' '.join(asset.limit_state.split())} <= 0"
    sections: dict[str, Mapping[str, object]] = {
        "Failure modes": asset.modes,
        "Parameters": asset.parameters,
        "Variables": asset.variables,
        "Correlations": {f"{first}, {second}": rho for first, second, rho in asset.correlation},
        f"Channels, on {topics.readings(name)}": asset.channels,
        "Wiring": describe_sources(asset.channels),
        "Alerts": asset.alerts,
    }
    for title, entries in sections.items():
        if entries:
            yield title
            width = max(map(len, entries))
            yield from (f"  {key:{width}}  {value}" for key, value in entries.items())
    yield from asset.describe()
    if not asset.alerts:
        yield "It has no alert rules."
    if reason := obstacle(asset):
        yield f"β cannot be computed here, so it needs an imported grid: {reason}"
