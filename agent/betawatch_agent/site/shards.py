"""One shard's part of a site that a fleet of agents watches.

The site file assigns each asset to a shard. But an asset is assessed where its history is: a shard
keeps one that has been assigned elsewhere until ``betawatch move`` has taken it away.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from betawatch.errors import ModelError
from betawatch_adapters import topics
from betawatch_adapters.files.table import fold
from betawatch_adapters.mqtt.filters import cover
from betawatch_agent.site.assets import Asset
from betawatch_agent.site.file import Shard

MOST_FILTERS = 20  # NATS allows a session 30, and the agent has some of its own.


@dataclass(frozen=True)
class Share:
    shard: Shard
    assets: Mapping[str, Asset]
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

    def check_columns(self, own: Mapping[str, Asset]) -> None:
        """Refuse a file's column that an asset of another shard could claim too."""
        here, anywhere = _headings(own), _headings(self.assets)
        for heading, count in here.items():
            if count == 1 < anywhere[heading]:
                raise ModelError(
                    f'the column "{heading}" could also be that of an asset on another shard. '
                    'Say whose readings these are with --asset, or a folder\'s "asset".'
                )


def _headings(assets: Mapping[str, Asset]) -> Counter[str]:
    return Counter(
        heading
        for asset in assets.values()
        for heading in {
            fold(str(each))
            for name, channel in asset.channels.items()
            for each in (name, channel.column or name)
        }
    )
