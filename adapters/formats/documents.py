"""Any JSON, read through JMESPath, and the LoRaWAN servers' uplinks, which are cases of it."""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.parser import ParsedResult

from adapters.formats.content import as_json
from adapters.formats.records import Delivery, Paths, Record
from adapters.observations import quote
from betawatch.errors import ReadingError

MAX_PATH = 500  # Characters.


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

    def __init__(self, content: Any) -> None:
        self._content = content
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
    if paths.records and (content := Document(content).get(paths.records)) is None:
        raise ReadingError(f"it has no records at {quote(paths.records)}.")
    is_list = isinstance(content, list)
    for index, item in enumerate(content if is_list else [content], start=1):
        record, place = Document(item), f"item {index}: " if is_list else ""
        if paths.time is None:
            time = record.get("time", record.get("timestamp"))
        else:
            time = record.get(paths.time) if paths.time else None
        if paths.time and time is None:
            delivery.complain(f"{place}it has no time at {quote(paths.time)}.")
            continue
        # Devices count separately, and an id has to be unique in its asset.
        counter = record.get(paths.id) if paths.id else None
        sender_id = f"{delivery.topic} {counter}" if type(counter) in (str, int) else counter
        yield Record(record, time, sender_id, place=place)
