"""One shard's part of a site that a fleet of agents watches.

The site file assigns each asset to a shard. But an asset's watch stays with its history: a shard
goes on with one that has been assigned elsewhere until ``betawatch move`` has taken it away.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from betawatch.errors import ModelError
from betawatch_adapters import topics
from betawatch_adapters.files.table import fold
from betawatch_adapters.mqtt.filters import cover
from betawatch_agent.site.file import Shard
from betawatch_state.custody import held_in

if TYPE_CHECKING:
    from betawatch_agent.site.settings import Asset, Site

MOST_FILTERS = 20  # NATS allows a session 30, and the agent has some of its own.


@dataclass(frozen=True)
class Share:
    shard: Shard
    assets: Mapping[str, "Asset"]
    """Those of the whole fleet."""

    def owner(self, asset: str) -> Shard:
        return Shard(self.assets[asset].shard or self.shard.owner(asset), self.shard.count)

    def owns(self, asset: str) -> bool:
        return self.owner(asset) == self.shard

    def filters(self) -> list[str]:
        """Return those of the whole fleet's readings.

        A shard drops the others' messages. So a move changes no subscription, whose queue would
        be lost with it, and a cluster keeps a few queues rather than two for every asset.
        """
        sources = [
            each
            for asset in self.assets.values()
            for channel in asset.channels.values()
            if channel.source
            for each in channel.source.filters()
        ]
        return [topics.readings_filter("+"), *cover(sources, most=MOST_FILTERS)]

    def check_columns(self, own: Mapping[str, "Asset"]) -> None:
        """Refuse to give our asset a file's column merely because its rivals are elsewhere."""
        here, anywhere = _headings(own), _headings(self.assets)
        for heading, count in here.items():
            if count == 1 < anywhere[heading]:
                raise ModelError(
                    f'the column "{heading}" could also be that of an asset on another shard. '
                    'Say whose readings these are with --asset, or a folder\'s "asset".'
                )


def narrow(site: "Site", share: Share) -> dict[str, Any]:
    """Return the tables in which a shard's site differs from the whole."""
    shard = share.shard
    if site.mqtt is None:
        raise ModelError(
            "mqtt: shards need a broker that they share, and the embedded one serves a single "
            "agent. Name the broker in an [mqtt] table, or leave out --shard."
        )
    for name, asset in site.assets.items():
        if (asset.shard or 0) > shard.count:
            raise ModelError(f"assets.{name}.shard: the fleet has only {shard.count} shard(s).")
    path = site.store.path
    path = path.with_stem(path.stem + shard.suffix)
    if shard.index > shard.count and not path.exists():
        raise ModelError(f"there is no shard {shard}, nor a store {path} that is left of one.")
    held = held_in(path, site.assets)
    assets = {name: each for name, each in site.assets.items() if name in held or share.owns(name)}
    folders = [each for each in site.folders if each.asset is None or each.asset in assets]
    for folder in folders:
        if folder.asset is None:
            try:
                share.check_columns(assets)
            except ModelError as error:
                raise ModelError(f"folders: in {folder.path}, {error}") from None
    client_id = site.mqtt.client_id and site.mqtt.client_id + shard.suffix
    return {
        "agent": site.agent.model_copy(update={"name": site.name + shard.suffix}),
        "mqtt": site.mqtt.model_copy(update={"client_id": client_id}),
        "store": site.store.model_copy(update={"path": path}),
        "web": site.web.model_copy(update=_own_port(site, shard)),
        "folders": folders,
        "assets": assets,
    }


def _own_port(site: "Site", shard: Shard) -> dict[str, str]:
    if not site.web.port or shard.index == 1:
        return {}
    if (port := site.web.port + shard.index - 1) > 65535:
        raise ModelError(f"web.listen: shard {shard} would need the port {port}. Start lower.")
    return {"listen": f"{site.web.listen.rpartition(':')[0]}:{port}"}


def _headings(assets: Mapping[str, "Asset"]) -> Counter[str]:
    return Counter(
        heading
        for asset in assets.values()
        for heading in {
            fold(str(each))
            for name, channel in asset.channels.items()
            for each in (name, channel.column or name)
        }
    )
