"""Finds the channels that a message feeds, and decodes it for them."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

from paho.mqtt.matcher import MQTTMatcher

from betawatch.errors import ReadingError
from betawatch.settings import suggest
from betawatch_adapters import topics
from betawatch_adapters.clocks import Clock
from betawatch_adapters.decoding.feeds import Feed, guard
from betawatch_adapters.decoding.payloads import Inbox
from betawatch_adapters.formats.records import Delivery
from betawatch_adapters.formats.source import OWN_TOPICS
from betawatch_adapters.observations import Observation, Observed, quote
from betawatch_adapters.times import zone_named
from betawatch_adapters.wiring import Wiring


class Decoded(NamedTuple):
    observations: dict[str, list[Observation]]
    """By asset."""
    delivery: Delivery


class Router:
    """``memory`` is what formats have learned before. One thread may use a router.

    On a ``shared`` broker, the topics of other assets are other agents' business.
    """

    def __init__(
        self,
        assets: Mapping[str, Mapping[str, Wiring]],
        timezone: str,
        memory: Mapping[str, Any],
        *,
        trust_clock: bool = False,
        shared: bool = False,
    ) -> None:
        self._shared = shared
        new_clock = partial(Clock, trusted=trust_clock)
        self._memory = dict(memory)
        self._inboxes = {
            asset: Inbox(asset, channels, new_clock(zone_named(timezone)))
            for asset, channels in assets.items()
        }
        feeds: dict[object, Feed] = {}
        listeners: dict[str, dict[Feed, bool]] = {}
        for asset, channels in assets.items():
            for name, channel in channels.items():
                if not (source := channel.source):
                    continue
                zone, form = zone_named(source.timezone or timezone), source.time_format
                key = source.topic, source.format, source.paths, zone, form
                feed = feeds.setdefault(key, Feed(source, new_clock(zone, form)))
                feed.add(asset, name, channel, source)
                for index, each in enumerate(source.filters()):
                    listeners.setdefault(each, {})[feed] = index == 0
        self.filters = list(listeners)
        self._matcher: Any = MQTTMatcher()  # type: ignore[no-untyped-call]
        for each, own in listeners.items():
            self._matcher[each] = own

    def decode(
        self, topic: str, payload: bytes, received: datetime, *, retained: bool = False
    ) -> Decoded | None:
        """Return None if the topic is nothing to us. No message makes it raise."""
        delivery = Delivery(topic, payload, received, self._memory, retained)
        observations: dict[str, list[Observation]] = {}
        if address := topics.parse_readings(topic):
            if self._shared and address[0] not in self._inboxes:
                return None
            observed = guard(delivery, self._native(delivery, *address))
        elif not topic.startswith(OWN_TOPICS) and (feeds := self._feeds(topic)):
            each = (guard(delivery, feed.read(delivery, own=own)) for feed, own in feeds.items())
            observed = _join(pair for pairs in each for pair in pairs)
        else:
            return None
        for asset, observation in observed:
            observations.setdefault(asset, []).append(observation)
        self._memory.update(delivery.learned)
        return Decoded(observations, delivery)

    def _native(self, delivery: Delivery, asset: str, channel: str | None) -> Observed:
        if asset not in self._inboxes:
            hint = suggest(asset[:60], self._inboxes)
            raise ReadingError(f"the site has no asset {quote(asset)}.{hint}")
        yield from self._inboxes[asset].read(delivery, channel)

    def _feeds(self, topic: str) -> dict[Feed, bool]:
        """Return those that listen, and whether each takes readings from this topic."""
        feeds: dict[Feed, bool] = {}
        for listeners in self._matcher.iter_match(topic):
            for feed, reads in listeners.items():
                feeds[feed] = reads or feeds.get(feed, False)
        return feeds


def _join(observed: Iterable[tuple[str, Observation]]) -> list[tuple[str, Observation]]:
    """Make one observation of an asset's values that share a time, unless a channel repeats."""
    joint: dict[tuple[object, ...], tuple[str, Observation]] = {}
    turns: dict[tuple[object, ...], int] = {}
    for asset, each in observed:
        moment = asset, each.time, each.id
        turn = max(turns.get((*moment, name), 0) for name in each.values)
        turns.update({(*moment, name): turn + 1 for name in each.values})
        earlier = joint[*moment, turn][1].values if (*moment, turn) in joint else {}
        joint[*moment, turn] = asset, Observation({**earlier, **each.values}, each.time, each.id)
    return list(joint.values())
