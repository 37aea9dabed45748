"""A message's bytes as text or JSON, within limits that keep time and memory bounded."""

import json
import re
from typing import Any

import numpy as np

from betawatch.errors import ReadingError

MAX_BYTES = 4 * 2**20
MAX_READINGS = 100_000  # A data set is one.
MAX_NESTING = 32
MAX_CONTAINERS = 250_000  # An empty list is two bytes to send, and sixty to hold.
MAX_UNITS = 200  # Different ones, each of which takes a while to look up.

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_FINITE = re.compile(rf"({_STRING.pattern})|-?\b(?:nan|inf|NAN|INF)\b", re.DOTALL)


def check_size(payload: bytes) -> None:
    if len(payload) > MAX_BYTES:
        raise ReadingError(f"the message is over {MAX_BYTES >> 20} MiB. Send it in parts.")


def check_count(readings: int) -> None:
    if readings > MAX_READINGS:
        raise ReadingError(f"the message has over {MAX_READINGS:,} readings. Send it in parts.")


def as_text(payload: bytes) -> str:
    try:
        # Firmware in C often sends its string's terminator too.
        text = payload.decode().lstrip("\ufeff").rstrip("\0").strip()
    except UnicodeDecodeError:
        raise ReadingError("the message is not UTF-8 text.") from None
    if not text:
        raise ReadingError("the message is empty.")
    return text


def as_json(payload: bytes) -> Any:
    text = as_text(payload)
    if text.count("[") + text.count("{") > MAX_NESTING:
        _check_structure(text)
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError:
            # C's printf writes a failed sensor's value so, and it should cost only itself.
            return json.loads(_NOT_FINITE.sub(lambda match: match[1] or "NaN", text))
    except ValueError as error:
        raise ReadingError(f"the message is not JSON: {str(error).partition(';')[0]}.") from None


def _check_structure(text: str) -> None:
    others = bytes(set(range(256)) - set(b"[]{}"))
    brackets = _STRING.sub("", text).encode().translate(None, others)
    opening = np.isin(np.frombuffer(brackets[: 2 * MAX_CONTAINERS], np.uint8), list(b"[{"))
    if np.cumsum(np.where(opening, 1, -1)).max(initial=0) > MAX_NESTING:
        raise ReadingError(f"the message is nested over {MAX_NESTING} deep.")
    if len(brackets) > 2 * MAX_CONTAINERS:
        raise ReadingError(f"the message has over {MAX_CONTAINERS:,} lists and objects.")
