"""The channels that read the same messages in the same way, and what they take from one."""

from collections import deque
from collections.abc import Iterator
from datetime import datetime
from itertools import islice
from typing import Any

from betawatch.errors import ReadingError
from betawatch.model.values import Value
from betawatch_adapters.clocks import Clock
from betawatch_adapters.formats.content import MAX_UNITS, check_count, check_size
from betawatch_adapters.formats.documents import Document
from betawatch_adapters.formats.records import Delivery, Record
from betawatch_adapters.formats.source import FORMATS, Source
from betawatch_adapters.observations import DECIMAL, Observation, Observed, printable, quote
from betawatch_adapters.wiring import Target, Wiring

Entry = tuple[Target, object, object]
"""One value for one channel, as it was sent, and its unit."""


def guard(delivery: Delivery, observed: Observed) -> list[tuple[str, Observation]]:
    """Return all that a message gives, or nothing if it is refused as a whole."""
    try:
        check_size(delivery.payload)
        return list(observed)
    except ReadingError as error:
        reason = str(error)
    except Exception as error:  # No message may stop those behind it.
        reason = f"it could not be decoded: {printable(repr(error)[:200])}"
    if reason not in delivery.problems:
        delivery.problems.insert(0, reason)
    return []


def observe(delivery: Delivery, record: Record, entries: list[Entry], clock: Clock) -> Observed:
    """Yield a record's observation for each asset. A bad value costs only itself."""
    values: dict[str, dict[str, Value]] = {}
    for target, value, unit in entries:
        if unit and target.channel.unit:
            delivery.units.add(quote(unit))
            if len(delivery.units) > MAX_UNITS:
                raise ReadingError(f"the message states over {MAX_UNITS} different units.")
        try:
            taken = target.channel.take(value, unit)
        except ReadingError as error:
            delivery.complain(f"{record.place}{target.name}: {error}")
        else:
            values.setdefault(target.asset, {})[target.name] = taken
    if not values:
        return
    try:
        time, sender_id = _time(delivery, record, entries[0][0], clock), _id(record.id)
    except ReadingError as error:
        delivery.complain(f"{record.place}{error}")
        return
    delivery.by_arrival |= time is None and sender_id is None
    for asset, own in values.items():
        yield asset, Observation(own, time, sender_id)


def _time(delivery: Delivery, record: Record, first: Target, clock: Clock) -> datetime | None:
    if record.time is None:
        return None
    mark = hash(delivery.payload), record.place
    time = clock.read(record.time, delivery.received, first[:2], mark)
    delivery.by_arrival |= clock.in_doubt
    return time


def _id(value: object) -> str | None:
    if value is None:
        return None
    if type(value) in (str, int) and str(value).isprintable():
        return str(value).strip() or None
    raise ReadingError(f"the id must be printable text or a whole number, not {quote(value)}.")


class Feed:
    def __init__(self, source: Source, clock: Clock) -> None:
        self._format, self._paths, self._clock = FORMATS[source.format], source.paths, clock
        self._topic = source.topic
        self._targets: dict[str, list[Target]] = {}

    def add(self, asset: str, name: str, channel: Wiring, source: Source) -> None:
        target = Target(asset, name, channel, source.where, source.unit_field)
        self._targets.setdefault(source.field_for(name), []).append(target)

    def read(self, delivery: Delivery, *, own: bool) -> Observed:
        """A message that is not its ``own``, such as a Sparkplug birth, gives no readings."""
        records = self._format.decode(delivery, self._paths)
        if not own:
            deque(records, maxlen=0)
            return
        found: set[tuple[str, str]] = set()
        names: dict[str, None] = {}
        count = 0
        for record in records:
            if len(names) < 12:
                names |= dict.fromkeys(islice(record.values, 12))
            entries = list(self._select(record))
            found.update(target[:2] for target, _, _ in entries)
            # A path that is followed in vain takes as long as one that finds a reading.
            count += len(self._targets) // 4 if isinstance(record.values, Document) else 0
            for part, some in _spread(delivery, record, entries):
                check_count(count := count + max(1, len(some)))
                yield from observe(delivery, part, some, self._clock)
        self._report_absences(delivery, found, list(names))

    def _select(self, record: Record) -> Iterator[Entry]:
        values = record.values
        by_path = isinstance(values, Document)
        for field in self._targets if by_path else filter(self._targets.__contains__, values):
            if (value := values.get(field, values)) is values:
                continue
            for target in self._targets[field]:
                if all(_same(values.get(key), x) for key, x in target.where.items()):
                    yield target, value, _unit(record, field, target)

    def _report_absences(
        self, delivery: Delivery, found: set[tuple[str, str]], names: list[str]
    ) -> None:
        """A field that has never come may be misspelt, so its messages are kept for a retry."""
        for field, targets in self._targets.items():
            for asset, name, _, where, _ in targets:
                key = f"found {asset} {name} {self._topic} {field} {where}"
                known = key in delivery.memory
                if (asset, name) in found:
                    if not known:
                        delivery.learned[key] = True
                elif delivery.idle or (delivery.problems and not names):
                    continue
                elif not known or not (found or where or self._format.sparse):
                    wanted = "".join(f" where {key} is {quote(x)}" for key, x in where.items())
                    delivery.complain(
                        f"{name}: the message has no field {quote(field)}{wanted}. "
                        f"It has: {', '.join(map(quote, names)) or 'none'}."
                    )


def _same(found: object, wanted: object) -> bool:
    return found == wanted or str(found) == str(wanted)


def _unit(record: Record, field: str, target: Target) -> object:
    if target.unit_path == "" or not target.channel.unit:
        return None
    if target.unit_path:
        return record.values.get(target.unit_path)
    values = record.values
    return values.unit(field) if isinstance(values, Document) else record.units.get(field)


def _spread(
    delivery: Delivery, record: Record, entries: list[Entry]
) -> Iterator[tuple[Record, list[Entry]]]:
    """Split a record whose values are lists into one for each position."""
    lengths = {len(value) for _, value, _ in entries if isinstance(value, list)}
    if isinstance(record.time, list) and entries and lengths != {len(record.time)}:
        delivery.complain(f"{record.place}its times and its values are not equally many.")
        return
    for target, value, unit in entries:
        count = len(value) if isinstance(value, list) else 1
        if isinstance(unit, list) and any(unit) and len(unit) != count:
            delivery.complain(f"{record.place}{target.name}: it has not one unit for each value.")
            entries = [each for each in entries if each[0] is not target]
    check_count(longest := max(lengths | {1}))
    for index in range(longest):
        own = [
            (target, _number(_at(value, index)), _at(unit, index))
            for target, value, unit in entries
            if (isinstance(value, list) or not index) and _at(value, index) is not None
        ]
        sender_id = f"{record.id} {index}" if index and record.id else record.id
        yield record._replace(time=_at(record.time, index), id=sender_id), own


def _at(given: Any, index: int) -> Any:
    if not isinstance(given, list):
        return given
    return given[index] if index < len(given) else None


def _number(value: object) -> object:
    """Much firmware puts its numbers in quotes."""
    return float(value) if isinstance(value, str) and DECIMAL.fullmatch(value.strip()) else value
