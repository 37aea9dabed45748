"""Any JSON, read through JMESPath, and the LoRaWAN servers' uplinks, which are cases of it."""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.parser import ParsedResult

from betawatch.errors import ReadingError
from betawatch_adapters.formats.content import as_json, check_count
from betawatch_adapters.formats.records import Delivery, Paths, Record, unit_beside
from betawatch_adapters.observations import quote

MAX_PATH = 500  # Characters.
_TIME_KEYS = ("time", "timestamp", "ts", "datetime", "Time", "Timestamp", "timeStamp", "dateTime")
# What leads to a path's last key, that key, and a pipe that picks one of several.
_LAST_KEY = re.compile(r'(?:(.+)\.)?"?((?<=")[^"]+|[\w-]+)"?(?:\[[-\d:*]*\])*( *\| *\[-?\d+\])?')


@cache
def compile_path(path: str) -> ParsedResult:
    if len(path) > MAX_PATH:
        raise ValueError(f"should be at most {MAX_PATH} characters.")
    try:
        return jmespath.compile(path)
    except (JMESPathError, RecursionError):
        raise ValueError(
            "should be a JMESPath expression, like data.strain or sensors[0].value. "
            "Put double quotes around a name with other signs: '\"crack-a\"'."
        ) from None


class Document(Mapping[str, Any]):
    """A JSON value whose keys are its own, or else paths into it."""

    def __init__(self, content: Any, outer: "Document | None" = None) -> None:
        self._content, self._outer = content, outer
        self._keys = content if isinstance(content, dict) else {}

    def __getitem__(self, path: str) -> Any:
        if path in self._keys or re.fullmatch(r"[\w-]*", path):
            return self._keys[path]
        try:
            found = compile_path(path).search(self._content)
        except (ValueError, TypeError):  # A function met a value of the wrong type.
            found = None
        if found is None or found == []:
            raise KeyError(path)
        return found

    def time(self, path: str | None) -> Any:
        """Return it from here or from the message around. With no path, the usual keys count."""
        if path is None:
            found = next((self._keys[key] for key in _TIME_KEYS if key in self._keys), None)
        else:
            found = self.get(path) if path else None
        return self._outer.time(path) if found is None and self._outer is not None else found

    def unit(self, path: str) -> Any:
        """Return the unit stated nearest to a path's value, or one for each of its values."""
        parts = None if path in self._keys else _LAST_KEY.fullmatch(path)
        parent, key, pipe = parts.groups("") if parts else ("", path, "")
        around = unit_beside(self._keys, key)
        if not around and self._outer is not None:
            around = self._outer.unit(key)
        holder = self.get(parent + pipe) if parent else None
        if isinstance(holder, list):
            holders = (x for x in holder if isinstance(x, dict) and x.get(key) is not None)
            return [unit_beside(each, key) or around for each in holders]
        return (isinstance(holder, dict) and unit_beside(holder, key)) or around

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


def any_json(delivery: Delivery, paths: Paths) -> Iterator[Record]:
    yield from _records(delivery, as_json(delivery.payload), paths)


def things_stack(delivery: Delivery, paths: Paths) -> Iterator[Record]:
    message = Document(as_json(delivery.payload))
    if "end_device_ids" not in message:
        raise ReadingError('it is not from The Things Stack: it has no "end_device_ids".')
    # A frame with no port carries only the network's own commands.
    delivery.idle = not message.get("uplink_message.[f_port, decoded_payload][?@]")
    time = message.get("received_at") or message.get("uplink_message.received_at")
    yield from _uplink(delivery, message, "uplink_message.decoded_payload", paths, time)


def chirpstack(delivery: Delivery, paths: Paths) -> Iterator[Record]:
    message = Document(as_json(delivery.payload))
    if "deviceInfo" not in message:
        raise ReadingError('it is not from ChirpStack 4: it has no "deviceInfo".')
    delivery.idle = not (message.get("fPort") or message.get("object"))
    for record in _uplink(delivery, message, "object", paths, message.get("time")):
        yield record if record.time else record._replace(id=message.get("deduplicationId"))


def _uplink(
    delivery: Delivery, message: Document, path: str, paths: Paths, time: object
) -> Iterator[Record]:
    if delivery.idle:
        return
    if not (content := message.get(path)):
        raise ReadingError(f'it has no "{path}". Give the device a codec or payload formatter.')
    for record in _records(delivery, content, paths._replace(time=paths.time or "")):
        yield record if paths.time else record._replace(time=time)


def _records(delivery: Delivery, content: Any, paths: Paths) -> Iterator[Record]:
    outer = Document(content) if paths.records else None
    if outer is not None and (content := outer.get(paths.records or "")) is None:
        raise ReadingError(f"it has no records at {quote(paths.records)}.")
    is_list = isinstance(content, list)
    check_count(len(content) if is_list else 1)
    for index, item in enumerate(content if is_list else [content], start=1):
        record, place = Document(item, outer), f"item {index}: " if is_list else ""
        time = record.time(paths.time)
        if paths.time and time is None:
            delivery.complain(f"{place}it has no time at {quote(paths.time)}.")
            continue
        # Devices count separately, and an id has to be unique in its asset.
        counter = record.get(paths.id) if paths.id else None
        sender_id = f"{delivery.topic} {counter}" if type(counter) in (str, int) else counter
        yield Record(record, time, sender_id, place=place)
