"""A bare number, which has neither a time nor a name."""

from collections.abc import Iterator

from betawatch_adapters.formats.content import as_text
from betawatch_adapters.formats.records import Delivery, Paths, Record
from betawatch_adapters.observations import DECIMAL


def number(delivery: Delivery, _: Paths) -> Iterator[Record]:
    yield Record({"": bare_value(delivery.payload)})


def bare_value(payload: bytes) -> object:
    text = as_text(payload)
    if DECIMAL.fullmatch(text):
        return float(text)
    return {"true": True, "false": False}.get(text.lower(), text)
