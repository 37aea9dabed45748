"""Readings that a person enters by hand, or takes back."""

import json
import logging
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from threading import Lock
from zoneinfo import ZoneInfo

from adapters.observations import Observation, format_time, quote
from adapters.payloads import decode
from agent.corrections import retract
from agent.messages import Readings
from agent.offline import Offline
from agent.site import Site
from agent.workers import Workers
from betawatch import Assessment
from betawatch.errors import ReadingError
from state.store import Store

log = logging.getLogger(__name__)

CLOCK_ERROR = timedelta(minutes=10)


class Inspections:
    def __init__(
        self, site: Site, store: Store, workers: Workers, reassess: Callable[[str], object]
    ) -> None:
        self._site, self._store, self._workers, self._reassess = site, store, workers, reassess
        self._previewing = Lock()  # Each takes a gateway's core, and a copy of the grid.

    def read(self, asset: str, message: Readings) -> Observation:
        """Return all of a message or refuse it: unlike a sensor, its sender can mend it."""
        now = datetime.now(UTC)
        time = message.time or now
        time = time if time.tzinfo else time.replace(tzinfo=ZoneInfo(self._site.agent.timezone))
        if time > now + CLOCK_ERROR:
            raise ReadingError(f"time: this is in the future. It is {format_time(now)} now.")
        if all(value is None for value in message.values.values()):
            raise ReadingError("Give a value for at least one channel.")
        plain = {"id": message.id, "time": time.isoformat(), "values": message.values}
        decoded = decode(json.dumps(plain).encode(), self._site.assets[asset].channels)
        if decoded.problems:
            raise ReadingError("\n".join(decoded.problems))
        return decoded.observations[0]

    def preview(self, asset: str, observation: Observation) -> tuple[Assessment, Assessment]:
        """Return the assessment without the observation, and with it."""
        with self._previewing:
            offline = Offline(asset, self._site.assets[asset], self._store, self._workers)
            now = datetime.now(UTC)
            return offline.assess(now), offline.preview([observation], now)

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
