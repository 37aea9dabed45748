"""Takes messages into the store: decode, commit, and only then acknowledge.

Whatever is waiting shares one commit. Nothing here waits for mathematics.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from itertools import groupby
from queue import Empty, SimpleQueue
from threading import Event, Thread
from typing import NamedTuple, Self

from paho.mqtt.client import topic_matches_sub

from betawatch.errors import ReadingError
from betawatch_adapters.decoding.router import Decoded
from betawatch_adapters.formats.content import MAX_BYTES
from betawatch_adapters.mqtt.filters import cover
from betawatch_adapters.mqtt.link import Message
from betawatch_adapters.schedule import Schedule
from betawatch_agent.ingest.deliveries import (
    kept_form,
    site_router,
    store_decoded,
    wanted_topics,
)
from betawatch_agent.ingest.folders import Watcher
from betawatch_agent.site.settings import Site
from betawatch_state.database import StoreError
from betawatch_state.rejected import Rejection
from betawatch_state.store import Store

log = logging.getLogger(__name__)

BACKLOG = 8 * 2**20  # Bytes. Beyond it, the connection stalls and the broker holds the rest.
OVERHEAD = 2048  # Bytes that a waiting message takes besides its payload.
BATCH = 1000
EMBEDDED_FILTERS = 30  # NATS allows no more.
QUIET = 60.0  # Seconds between warnings about rejected messages.
# Seconds between an asset's assessments during a backlog. Each would be out of date at once, and
# shares Python's lock with the storing.
ANNOUNCING = 2.0
TRIMMING = 5  # Seconds between trims of the rejected messages.


class _Arrival(NamedTuple):
    message: Message
    received: datetime
    decoded: Decoded | None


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
        self._router = site_router(site, store)
        wanted = [*wanted_topics(site, self._router), *commands]
        self.filters = cover(wanted, most=None if site.mqtt else EMBEDDED_FILTERS)
        self._queue: SimpleQueue[tuple[Message, datetime] | None] = SimpleQueue()
        self._bytes_in = self._bytes_out = 0  # Each has one writer, and so needs no lock.
        self._received = self._done = self._attempts = 0
        self._closing = Event()
        self._threads = [Thread(target=self._run, name="ingest", daemon=True)]
        if site.folders:
            watcher = Watcher(site, store, on_change, self._closing)
            self._threads.append(Thread(target=watcher.run, name="folders", daemon=True))
        self._unannounced: set[str] = set()
        self._next_announcement: dict[str, float] = {}
        self._quiet_until = 0.0
        self._untrimmed = False
        schedule.every(TRIMMING, self._trim)
        self.counts = Counter(messages=0, readings=0, repeated=0, rejected=0)
        self.trouble: str | None = None

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        """Commit what is waiting. What comes later is left with the broker, unacknowledged."""
        self._closing.set()
        self._queue.put(None)
        for thread in self._threads:
            thread.join()

    def receive(self, message: Message) -> None:
        received = datetime.now(UTC)
        while self._bytes_in - self._bytes_out > BACKLOG and not self._closing.wait(0.01):
            pass
        if not self._closing.is_set():
            self._bytes_in += len(message.payload) + OVERHEAD
            self._received += 1
            self._queue.put((message, received))

    def progress(self) -> int | None:
        """For a watchdog. An attempt that the store refuses is progress too."""
        return None if self._done == self._received else self._attempts

    def _run(self) -> None:
        while batch := self._take_waiting():
            delay = 0.1
            while not self._commit(batch):
                if self._closing.wait(delay):
                    return
                delay = min(2 * delay, 5)
            self._done += len(batch)
        self._announce(set())

    def _take_waiting(self) -> list[_Arrival]:
        """Wait for one message, and never for more. Return none when it is time to stop."""
        batch: list[_Arrival] = []
        size = 0
        with suppress(Empty):
            while len(batch) < BATCH and size < MAX_BYTES:
                if item := self._queue.get(block=not batch and not self._closing.is_set()):
                    message, received = item
                    decoded = None
                    if not message.repeat:
                        decoded = self._router.decode(
                            message.topic, message.payload, received, retained=message.retained
                        )
                    batch.append(_Arrival(message, received, decoded))
                    size += len(message.payload)
        self._bytes_out += size + OVERHEAD * len(batch)
        return batch

    def _commit(self, batch: list[_Arrival]) -> bool:
        self._attempts += 1
        counts = Counter(messages=len(batch))
        changed: set[str] = set()
        try:
            with self._store.transaction():
                # A command acts on the readings that came before it, so the order is kept.
                for has_readings, run in groupby(batch, lambda each: each.decoded is not None):
                    if has_readings:
                        changed.update(self._write([*run], counts))
                    else:
                        changed.update(self._obey(each) for each in run if not each.message.repeat)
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
            arrival.message.acknowledge(more=arrival is not batch[-1])
        self._announce(changed - {""})
        return True

    def _announce(self, changed: set[str]) -> None:
        """Report changed assets: at once, unless more messages wait and it was done just now."""
        self._unannounced |= changed
        now, is_drained = time.monotonic(), self._queue.empty()
        for asset in [*self._unannounced]:
            if is_drained or now >= self._next_announcement.get(asset, 0):
                self._unannounced.remove(asset)
                self._next_announcement[asset] = now + ANNOUNCING
                self._on_change(asset)

    def _obey(self, arrival: _Arrival) -> str:
        """Carry out a command, if it is one, and return the asset that it says has changed."""
        message = arrival.message
        found = (x for each, x in self._commands.items() if topic_matches_sub(each, message.topic))
        if not (command := next(found, None)):
            return ""  # A filter that covers several of ours brings other topics too.
        try:
            if message.retained:
                raise ReadingError("a retained command may be stale, so it is not obeyed.")
            with self._store.transaction():
                return str(command(message) or "")
        except ReadingError as error:
            self._reject(arrival, str(error))
            return ""

    def _write(self, run: list[_Arrival], counts: Counter[str]) -> Counter[str]:
        """Store decoded messages, and return the new readings by asset."""
        messages = [each.decoded for each in run if each.decoded]
        new, repeated, _ = store_decoded(self._store, messages)
        counts.update(readings=new.total(), repeated=repeated)
        for arrival, (_, delivery) in zip(run, messages, strict=True):
            if delivery.learned:
                self._store.sources.remember(delivery.learned)
            if delivery.problems:
                counts["rejected"] += self._reject(arrival, " ".join(delivery.problems))
        return new

    def _reject(self, arrival: _Arrival, reason: str) -> bool:
        topic, payload = arrival.message.topic, kept_form(arrival.message.payload)
        if arrival.message.retained and self._store.rejected.has(topic, payload):
            return False
        self._store.rejected.add(Rejection(arrival.received, topic, reason, payload))
        self._untrimmed = True
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + QUIET
            log.warning('Rejected on %r: %s See "betawatch rejected" for more.', topic, reason)
        return True

    def _trim(self) -> None:
        if self._untrimmed:
            self._untrimmed = False
            self._store.rejected.trim()
