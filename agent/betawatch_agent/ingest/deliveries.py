"""Stores what a message was decoded to, when it arrives or when it is tried again."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from betawatch_adapters import topics
from betawatch_adapters.decoding.router import Decoded, Router
from betawatch_adapters.formats.content import MAX_BYTES
from betawatch_adapters.formats.records import Delivery
from betawatch_adapters.observations import quote
from betawatch_agent.site.settings import Site
from betawatch_state.readings import AppendedAll
from betawatch_state.rejected import Rejection
from betawatch_state.repeats import Sent
from betawatch_state.store import Store

FILE = "file:"  # Begins the topic under which a watched file's problems are kept.
KEPT_OF_OVERSIZE = 1024
_CUT = b"\xff(cut short)"  # Marks a truncated payload, which is never decoded again.


def site_router(site: Site, store: Store | None, *, trust_clock: bool = False) -> Router:
    channels = {name: asset.channels for name, asset in site.assets.items()}
    memory = store.sources.recall() if store else {}
    return Router(
        channels, site.agent.timezone, memory, trust_clock=trust_clock, shared=bool(site.share)
    )


def wanted_topics(site: Site, router: Router) -> list[str]:
    if site.share:
        return site.share.filters()
    # On a shared broker, other assets are other agents' business. On our own they are
    # misspellings, worth keeping.
    return [*map(topics.readings_filter, site.assets if site.mqtt else ["+"]), *router.filters]


def store_decoded(store: Store, messages: Sequence[Decoded]) -> AppendedAll:
    """Store messages, and add to the problems of any that uses an id again."""
    sent = [
        Sent(asset, own, delivery.received, _digest(delivery), delivery.retained)
        for observations, delivery in messages
        for asset, own in observations.items()
    ]
    appended = store.readings.append_all(sent)
    if appended.reused_ids:
        deliveries = [delivery for observations, delivery in messages for _ in observations]
        for place, ids in appended.reused_ids.items():
            deliveries[place].complain(reused(ids))
    return appended


def kept_form(payload: bytes) -> bytes:
    """Return a rejected payload as it is kept. Part of one must never pass for the whole."""
    return payload if len(payload) <= MAX_BYTES else payload[:KEPT_OF_OVERSIZE] + _CUT


def retry(site: Site, store: Store, *, trust_clock: bool = False) -> Counter[str]:
    """Decode the rejected messages again, and count the ``readings``, ``mended`` and ``left``."""
    router = site_router(site, store, trust_clock=trust_clock)
    counts: Counter[str] = Counter()
    for rejection in store.rejected.each():
        reason = rejection.reason
        if decoded := _decode_again(router, rejection):
            with store.transaction():
                new = store_decoded(store, [decoded]).new
                store.rejected.settle(rejection, reason := " ".join(decoded.delivery.problems))
            counts["readings"] += new.total()
        counts["left" if reason else "mended"] += 1
    return counts


def _decode_again(router: Router, rejection: Rejection) -> Decoded | None:
    received, topic, _, payload, _ = rejection
    if topic.startswith(FILE) or payload.endswith(_CUT):
        return None
    if not (decoded := router.decode(topic, payload, received)):
        return None
    # What counted the first time was stored under its arrival, and is recognised by that.
    observations = {
        asset: [replace(each, time=each.time or received) for each in own]
        for asset, own in decoded.observations.items()
    }
    return Decoded(observations, decoded.delivery)


def reused(ids: list[str]) -> str:
    """Return the sentence about ids that came again with other values."""
    more = f" and {len(ids) - 1} more" if len(ids) > 1 else ""
    return f"the id {quote(ids[0])}{more} came before with other values; only the first count."


def _digest(delivery: Delivery) -> int | None:
    if not delivery.by_arrival:
        return None
    content = delivery.topic.encode() + b"\0" + delivery.payload
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), signed=True)
