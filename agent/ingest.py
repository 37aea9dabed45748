"""Takes messages into the store: decode, commit, and only then acknowledge.

Whatever is waiting shares one commit. Nothing here waits for mathematics.
"""

import hashlib
import logging
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from queue import Empty, Full, Queue
from threading import Event, Thread
from typing import NamedTuple, Self

from paho.mqtt.client import topic_matches_sub

from adapters import payloads, topics
from adapters.mqtt import Message
from adapters.observations import Decoded, quote
from agent.schedule import Schedule
from agent.site import Site
from betawatch.errors import ReadingError
from betawatch.settings import suggest
from state.database import StoreError
from state.rejected import Rejection
from state.store import Store

log = logging.getLogger(__name__)

BACKLOG = 10_000  # Messages. Beyond it, the connection stalls and the broker holds the rest.
BATCH = 1000
QUIET = 60.0  # Seconds between warnings about one asset's rejected messages.


class _Arrival(NamedTuple):
    message: Message
    received: datetime
    asset: str
    decoded: Decoded


class Ingest:
    def __init__(
        self,
        site: Site,
        store: Store,
        schedule: Schedule,
        on_change: Callable[[str], object],
        commands: Mapping[str, Callable[[Message], object]],
    ) -> None:
        """``on_change`` hears of each asset that has new readings. ``commands`` are by filter."""
        self._store, self._on_change, self._commands = store, on_change, commands
        self._channels = {name: asset.channels for name, asset in site.assets.items()}
        # On a shared broker, other assets are other agents' business. On our own they are
        # misspellings, worth keeping; and NATS would allow only 31 filters.
        assets = site.assets if site.mqtt else ["+"]
        self.filters = [*map(topics.readings_filter, assets), *commands]
        self._queue: Queue[tuple[Message, datetime] | None] = Queue(BACKLOG)
        self._closing = Event()
        self._thread = Thread(target=self._run, name="ingest", daemon=True)
        self._warned: dict[str, float] = {}
        self.counts = Counter(messages=0, readings=0, repeated=0, rejected=0)
        self.trouble: str | None = None

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        """Commit what is waiting. What comes later is left with the broker, unacknowledged."""
        self._closing.set()
        with suppress(Full):
            self._queue.put_nowait(None)
        self._thread.join()

    def receive(self, message: Message) -> None:
        received = datetime.now(UTC)
        while not self._closing.is_set():
            with suppress(Full):
                self._queue.put((message, received), timeout=0.5)
                return

    def _run(self) -> None:
        while batch := self._take_waiting():
            delay = 0.1
            while not self._commit(batch):
                if self._closing.wait(delay):
                    return
                delay = min(2 * delay, 5)

    def _take_waiting(self) -> list[_Arrival]:
        """Wait for one message, and never for more. Return none when it is time to stop."""
        batch: list[_Arrival] = []
        size = 0
        with suppress(Empty):
            while len(batch) < BATCH and size < payloads.MAX_BYTES:
                if item := self._queue.get(block=not batch and not self._closing.is_set()):
                    batch.append(_Arrival(*item, *self._decode(item[0])))
                    size += len(item[0].payload)
        return batch

    def _decode(self, message: Message) -> tuple[str, Decoded]:
        asset, channel = topics.parse_readings(message.topic) or ("", None)
        if asset not in self._channels:
            hint = suggest(asset[:60], self._channels)
            return "", Decoded(problems=[f"the site has no asset {quote(asset)}.{hint}"])
        try:
            return asset, payloads.decode(message.payload, self._channels[asset], channel=channel)
        except Exception as error:  # No message may stop those behind it.
            return asset, Decoded(problems=[f"it could not be decoded: {error!r}"])

    def _commit(self, batch: list[_Arrival]) -> bool:
        counts = Counter(messages=len(batch))
        changed = set()
        try:
            with self._store.transaction():
                for arrival in batch:
                    if arrival.message.repeat:
                        continue
                    if command := self._command(arrival.message.topic):
                        changed.add(self._obey(command, arrival))
                    elif self._write(arrival, counts):
                        changed.add(arrival.asset)
        except Exception as error:
            if self.trouble != str(error):
                log.error(
                    "%s Readings wait, unacknowledged, until they can be stored.",
                    error,
                    exc_info=not isinstance(error, StoreError),
                )
            self.trouble = str(error)
            return False
        if self.trouble is not None:
            log.info("Readings are being stored again.")
        self.trouble = None
        self.counts.update(counts)
        for arrival in batch:
            arrival.message.acknowledge()
        for asset in changed - {""}:
            self._on_change(asset)
        return True

    def _command(self, topic: str) -> Callable[[Message], object] | None:
        found = (run for each, run in self._commands.items() if topic_matches_sub(each, topic))
        return next(found, None)

    def _obey(self, command: Callable[[Message], object], arrival: _Arrival) -> str:
        """Carry out a command, and return the asset that it says has changed, if any."""
        try:
            if arrival.message.retained:
                raise ReadingError("a retained command may be stale, so it is not obeyed.")
            with self._store.transaction():
                return str(command(arrival.message) or "")
        except ReadingError as error:
            self._reject(arrival, str(error))
            return ""

    def _write(self, arrival: _Arrival, counts: Counter[str]) -> bool:
        """Store one message, and say whether it brought new readings."""
        message, received, asset, decoded = arrival
        digest = None
        if any(each.id is None and each.time is None for each in decoded.observations):
            digest = _digest(message)
            if message.retained and self._store.readings.has_digest(asset, digest):
                counts["repeated"] += sum(len(each.values) for each in decoded.observations)
                return False
        appended = self._store.readings.append(
            asset, decoded.observations, received=received, digest=digest
        )
        counts["readings"] += appended.new
        counts["repeated"] += appended.repeated
        if problems := decoded.problems + reused(appended.reused_ids):
            counts["rejected"] += self._reject(arrival, " ".join(problems))
        return appended.new > 0

    def _reject(self, arrival: _Arrival, reason: str) -> bool:
        topic, payload = arrival.message.topic, arrival.message.payload
        if len(payload) > payloads.MAX_BYTES:
            payload = payload[:1024]
        if arrival.message.retained and self._store.rejected.has(topic, payload):
            return False
        self._store.rejected.add(Rejection(arrival.received, topic, reason, payload))
        if time.monotonic() >= self._warned.get(arrival.asset, 0):
            self._warned[arrival.asset] = time.monotonic() + QUIET
            log.warning('Rejected on %r: %s See "betawatch status" for more.', topic, reason)
        return True


def reused(ids: list[str]) -> list[str]:
    """Return the sentence, if one is due, about ids that came again with other values."""
    if not ids:
        return []
    more = f" and {len(ids) - 1} more" if len(ids) > 1 else ""
    return [f"the id {quote(ids[0])}{more} came before with other values; only the first count."]


def _digest(message: Message) -> int:
    content = message.topic.encode() + b"\0" + message.payload
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), signed=True)
