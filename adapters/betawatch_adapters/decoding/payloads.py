"""The product's own payloads: JSON observations, and a bare number on a channel's topic.

A bad value costs only itself, and a bad time or id only its own observation.
"""

from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from typing import NamedTuple

from betawatch.settings import suggest
from betawatch_adapters.clocks import Clock
from betawatch_adapters.decoding.feeds import Entry, guard, observe
from betawatch_adapters.formats.content import as_json, check_count
from betawatch_adapters.formats.number import bare_value
from betawatch_adapters.formats.records import MAX_PROBLEMS, Delivery, Record
from betawatch_adapters.observations import Observation, Observed, quote
from betawatch_adapters.wiring import Target, Wiring

_KEYS = ("id", "time", "values", "unit")


class Inbox:
    """Reads the messages on one asset's own topics."""

    def __init__(self, asset: str, channels: Mapping[str, Wiring], clock: Clock) -> None:
        self._targets = {name: Target(asset, name, each) for name, each in channels.items()}
        self._clock = clock

    def read(self, delivery: Delivery, channel: str | None = None) -> Observed:
        records: Iterable[Record] = _records(delivery)
        if channel is not None:
            records = [Record({channel: bare_value(delivery.payload)})]
        count = 0
        for record in records:
            check_count(count := count + len(record.values))
            entries: list[Entry] = []
            for name, value in record.values.items():
                if target := self._targets.get(name):
                    entries.append((target, value, record.units.get(name)))
                else:
                    _unknown(delivery, record.place, name, "a channel of this asset", self._targets)
            yield from observe(delivery, record, entries, self._clock)


class Entered(NamedTuple):
    observations: list[Observation]
    problems: list[str]


def decode(payload: bytes, channels: Mapping[str, Wiring]) -> Entered:
    """Decode JSON that a person entered, whose dates are taken on trust."""
    delivery = Delivery("", payload, datetime.now(UTC), {})
    observed = guard(delivery, Inbox("", channels, Clock(UTC, trusted=True)).read(delivery))
    return Entered([each for _, each in observed], delivery.problems)


def _records(delivery: Delivery) -> Iterator[Record]:
    document = as_json(delivery.payload)
    is_list = isinstance(document, list)
    check_count(len(document) if is_list else 1)
    for index, item in enumerate(document if is_list else [document], start=1):
        place = f"item {index}: " if is_list else ""
        values = item.get("values") if isinstance(item, dict) else None
        if not values or not isinstance(values, dict):
            delivery.complain(place + 'expected an object like {"values": {"channel": 1.5}}.')
            continue
        for key in item:
            if key not in _KEYS:
                _unknown(delivery, place, key, "a known key", _KEYS)
        unit = item.get("unit", item.get("units"))  # To ignore it would give a wrong number.
        units = unit if isinstance(unit, dict) else dict.fromkeys(values, unit)
        yield Record(values, item.get("time"), item.get("id"), units, place)


def _unknown(delivery: Delivery, place: str, name: str, what: str, known: Iterable[str]) -> None:
    # Suggestions are slow, so none is made that would not be shown.
    if len(delivery.problems) <= MAX_PROBLEMS:
        delivery.complain(f"{place}{quote(name)} is not {what}.{suggest(name[:60], known)}")
