from collections.abc import Iterator, Mapping

import click

from betawatch.durations import format_duration
from betawatch_adapters import topics
from betawatch_adapters.solvers import obstacle
from betawatch_adapters.wiring import Wiring
from betawatch_agent.alerts import Route, verify_routes
from betawatch_agent.assessing.grids.absent_solvers import imported_grids
from betawatch_agent.cli.commands.options import (
    asset_option,
    site_file_argument,
)
from betawatch_agent.site.file import SiteFile
from betawatch_agent.site.settings import Asset, Site, listing, load_site
from betawatch_agent.terminal.grids import census


@click.command()
@site_file_argument
@asset_option
def check(site_file: SiteFile, asset: str | None) -> None:
    """Validate SITE and say what was understood. It connects to nothing and writes nothing.

    Of the assets that have one model, it describes the first. See another with --asset.
    """
    site = load_site(site_file)
    grids = imported_grids(site.store.path, site.assets)
    assets = site.select(asset)
    click.echo("\n".join([f"{site_file} is valid.\n", *_describe_site(site)]))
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


def _describe_site(site: Site) -> Iterator[str]:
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
    for folder in site.folders:
        owner = f", for {folder.asset}" if folder.asset else ""
        missing = "" if folder.path.is_dir() else " (the folder does not exist yet)"
        yield f"Watch:  {folder.path / folder.pattern}{owner}{missing}"
    yield from describe_routes(site)


def _describe_asset(name: str, asset: Asset) -> Iterator[str]:
    if isinstance(asset.limit_state, str):
        yield f"Fails when {' '.join(asset.limit_state.split())} <= 0"
    wiring = {key: "; ".join(_describe_wiring(each)) for key, each in asset.channels.items()}
    sections: dict[str, Mapping[str, object]] = {
        "Failure modes": asset.modes,
        "Parameters": asset.parameters,
        "Variables": asset.variables,
        "Correlations": {f"{first}, {second}": rho for first, second, rho in asset.correlation},
        f"Channels, on {topics.readings(name)}": asset.channels,
        "Wiring": {key: text for key, text in wiring.items() if text},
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
    for name, rule in () if asset.compiled.acting_variables else asset.alerts.items():
        if (metric := rule.metric or "").startswith(
            ("pf.q", "beta.")
        ) and metric != "beta.predictive":
            yield f'With a fixed limit, "{metric}" says little. Set the rule "{name}" on "pf.mean".'
    if reason := obstacle(asset):
        yield f"β cannot be computed here, so it needs an imported grid: {reason}"


def describe_routes(site: Site) -> Iterator[str]:
    """Raise ``ModelError`` if a route's URL is unusable."""
    if not site.routes:
        yield "Routes: none, so nobody is notified. Alerts show on MQTT and the dashboard."
        return
    for name, service in verify_routes(site.routes).items():
        yield f"Route:  {name} ({service}) {_describe_route(site.routes[name])}"
    unheard = [
        f"{each.asset}/{each.name}" if each.asset else each.name
        for conditions in site.alert_config().conditions.values()
        for each in conditions.values()
        if not any(
            route.takes(each.asset, each.kind, each.options.severity)
            for route in site.routes.values()
        )
    ]
    if unheard:
        yield f"        No route hears of {listing(unheard, 6)}."


def _describe_route(route: Route) -> str:
    text = f"hears of {' and '.join(route.kinds or ['all'])} alerts"
    text += f" of {', '.join(route.assets)}" if route.assets else ""
    severities = {"info": "", "warning": ", warning or critical", "critical": ", if critical"}
    text += severities[route.severity]
    text += f", once unacknowledged for {format_duration(route.after)}" if route.after else ""
    return f"{text}; reminded every {format_duration(route.remind)}"


def _describe_wiring(channel: Wiring) -> Iterator[str]:
    if source := channel.source:
        keys = source.model_dump(exclude_defaults=True, exclude={"topic", "format"})
        details = "".join(f", {key} {value}" for key, value in keys.items())
        yield f"{source.format} on {source.topic}{details}"
    if channel.column:
        yield f"in files, column {channel.column}"
    if channel.unit:
        yield f"in {channel.unit}"
    elif source or channel.column:
        yield "with no unit, so any that is stated is not checked"
    if channel.rescales:
        yield f"stored as {channel.scale:g} × reading {channel.offset:+g}"
