"""Readings that a person enters by hand, takes back or vouches for."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from threading import Lock
from zoneinfo import ZoneInfo

from betawatch import Assessment
from betawatch.errors import ReadingError
from betawatch.settings import suggest
from betawatch_adapters.observations import Observation, format_time, quote
from betawatch_adapters.wiring import AS_STORED
from betawatch_agent.assessing.offline import Offline
from betawatch_agent.ingest.corrections import ChangeSelection, confirm, retract
from betawatch_agent.ingest.message_schema import ReadingsMessage
from betawatch_agent.site.settings import Site
from betawatch_agent.workers.pool import Workers
from betawatch_state.store import Store

log = logging.getLogger(__name__)

CLOCK_ERROR, EARLIEST = timedelta(minutes=10), 1700


class Inspections:
    def __init__(
        self, site: Site, store: Store, workers: Workers, reassess: Callable[[str], object]
    ) -> None:
        self._site, self._store, self._workers, self._reassess = site, store, workers, reassess
        self._previewing = Lock()  # Each takes a gateway's core, and a copy of the grid.

    def read(self, asset: str, message: ReadingsMessage) -> Observation:
        """Return all of a message or refuse it: unlike a sensor, its sender can correct it.

        Its values are in the model's units, so a sensor's scale and offset do not apply.
        """
        now = datetime.now(UTC)
        time = message.time or now
        time = time if time.tzinfo else time.replace(tzinfo=ZoneInfo(self._site.agent.timezone))
        if time > now + CLOCK_ERROR:
            raise ReadingError(f"time: this is in the future. It is {format_time(now)} now.")
        if time.year < EARLIEST:
            raise ReadingError("time: give the year in full.")
        channels, values = self._site.assets[asset].channels, {}
        for name, given in message.values.items():
            if name not in channels:
                raise ReadingError(f"{quote(name)} is not a channel.{suggest(name, channels)}")
            try:
                if given is not None:
                    values[name] = channels[name].take(given, AS_STORED)
            except ReadingError as error:
                raise ReadingError(f"{name}: {error}") from None
        if not values:
            raise ReadingError("Give a value for at least one channel.")
        return Observation(values, time, None if message.id in (None, "") else str(message.id))

    def preview(self, asset: str, observation: Observation) -> tuple[Assessment, Assessment]:
        """Return the assessment without the observation, and with it."""
        with self._previewing:
            offline = Offline(asset, self._site.assets[asset], self._store, self._workers)
            now = datetime.now(UTC)
            return offline.assess(now), offline.assess(now, [observation])

    def save(self, asset: str, observation: Observation, *, by: str) -> int:
        """Return how many of its readings were new."""
        appended = self._store.readings.append(asset, [observation], received=datetime.now(UTC))
        if appended.reused_ids:
            raise ReadingError(f"id: {quote(observation.id)} was stored with other values.")
        log.info("%s: %s entered %d reading(s).", asset, quote(by), appended.new)
        self._reassess(asset)
        return appended.new

    def retract(self, asset: str, reading: int, *, by: str, reason: str) -> None:
        retract(self._store, asset, [reading], by=by, reason=reason)
        self._reassess(asset)

    def confirm(self, asset: str, which: ChangeSelection, *, by: str, reason: str) -> None:
        done = confirm(self._store, asset, which, by=by, reason=reason)
        log.info("%s: %s, by %s.", asset, done, quote(by))
        self._reassess(asset)
