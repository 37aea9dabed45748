"""The two native payloads: JSON observations, and a bare number.

A bad value costs only itself, and a bad time or id only its own observation.
"""

import json
import re
from collections.abc import Collection, Mapping

from adapters.observations import Decoded, Observation, check_value, parse_time, quote
from betawatch.errors import ReadingError
from betawatch.model.channel import Channel
from betawatch.settings import suggest

MAX_BYTES = 4 * 2**20
MAX_PROBLEMS = 20
_KEYS = ("id", "time", "values")
# float() alone would take "nan", "1_0" and digits of other scripts.
DECIMAL = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


def decode(
    payload: bytes, channels: Mapping[str, Channel], *, channel: str | None = None
) -> Decoded:
    """Decode JSON, or a bare number if the topic named a ``channel``."""
    decoded = Decoded()
    try:
        text = _text(payload)
        if channel is None:
            read_json(text, channels, decoded)
        else:
            bare = float(text) if DECIMAL.fullmatch(text) else text
            _read_observation({"values": {channel: bare}}, channels, decoded, "")
    except ReadingError as error:
        decoded.problems.append(str(error))
    if len(decoded.problems) > MAX_PROBLEMS:
        decoded.problems[MAX_PROBLEMS:] = ["And more."]
    return decoded


def _text(payload: bytes) -> str:
    if len(payload) > MAX_BYTES:
        raise ReadingError(f"the message is over {MAX_BYTES >> 20} MiB. Send it in parts.")
    try:
        # Firmware in C often sends its string's terminator too.
        text = payload.decode("utf-8-sig").rstrip("\0").strip()
    except UnicodeDecodeError:
        raise ReadingError("the message is not UTF-8 text.") from None
    if not text:
        raise ReadingError("the message is empty.")
    return text


def read_json(text: str, channels: Mapping[str, Channel], decoded: Decoded) -> None:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ReadingError(f"the message is not JSON: {error}.") from None
    is_list = isinstance(document, list)
    for index, item in enumerate(document if is_list else [document], start=1):
        place = f"item {index}: " if is_list else ""
        try:
            _read_observation(item, channels, decoded, place)
        except ReadingError as error:
            decoded.problems.append(f"{place}{error}")
        del decoded.problems[MAX_PROBLEMS + 1 :]


def _read_observation(
    item: object, channels: Mapping[str, Channel], decoded: Decoded, place: str
) -> None:
    if not isinstance(item, dict) or not isinstance(item.get("values"), dict) or not item["values"]:
        raise ReadingError('expected an object like {"values": {"channel": 1.5}}.')
    time = None if item.get("time") is None else parse_time(item["time"])
    sender_id = _id(item.get("id"))

    def unknown(name: str, what: str, known: Collection[str]) -> None:
        # Suggestions are slow, so none is made that would not be shown.
        if len(decoded.problems) <= MAX_PROBLEMS:
            hint = suggest(name[:60], known)
            decoded.problems.append(f"{place}{quote(name)} is not {what}.{hint}")

    for key in item:
        if key not in _KEYS:
            unknown(key, "a known key, and was ignored", _KEYS)
    values = {}
    for channel, value in item["values"].items():
        if channel not in channels:
            unknown(channel, "a channel of this asset", channels)
            continue
        try:
            values[channel] = check_value(channels[channel], value)
        except ReadingError as error:
            decoded.problems.append(f"{place}{channel}: {error}")
    if values:
        decoded.observations.append(Observation(values, time, sender_id))


def _id(value: object) -> str | None:
    if value is None:
        return None
    if type(value) in (str, int) and str(value).isprintable():
        return str(value).strip() or None
    raise ReadingError(f"the id must be printable text or a whole number, not {quote(value)}.")
