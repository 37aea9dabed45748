"""InfluxDB line protocol. A line's tags and its ``measurement`` stand beside its fields."""

import io
import re
from collections.abc import Iterator

from betawatch_adapters.formats.content import as_text, check_count
from betawatch_adapters.formats.records import Delivery, Paths, Record, unit_beside
from betawatch_adapters.observations import DECIMAL, quote

_NAME = r"(?:[^\\,= ]++|\\.)++"
_VALUE = r'"(?:[^"\\]++|\\.)*+"|[^", ]++'
_LINE = re.compile(
    rf"((?:[^\\, ]++|\\.)++)((?:,{_NAME}={_NAME})*+) ++"
    rf"({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)(?: ++(-?[0-9]++))?"
)
_TAG = re.compile(rf",({_NAME})=({_NAME})")
_FIELD = re.compile(rf"({_NAME})=({_VALUE})")
_BOOLEANS = {"t": True, "true": True, "f": False, "false": False}


def influx(delivery: Delivery, _: Paths) -> Iterator[Record]:
    for number, text in enumerate(io.StringIO(as_text(delivery.payload)), start=1):
        check_count(max(number, text.count(",")))
        if not (text := text.strip()) or text.startswith("#"):
            continue
        if not (line := _LINE.fullmatch(text)):
            delivery.complain(f"line {number}: {quote(text)} is not line protocol.")
            continue
        values: dict[str, object] = {"measurement": _plain(line[1])}
        values |= {_plain(key): _plain(tag) for key, tag in _TAG.findall(line[2])}
        fields = {_plain(key): _value(value) for key, value in _FIELD.findall(line[3])}
        values |= fields
        units = {key: str(unit_beside(values, key) or "").strip('"') for key in fields}
        yield Record(values, line[4], None, units, f"line {number}: ")


def _plain(name: str) -> str:
    return re.sub(r"\\([,= \\])", r"\1", name) if "\\" in name else name


def _value(text: str) -> object:
    if DECIMAL.fullmatch(digits := text[:-1] if text[-1] in "iu" else text):
        return float(digits)
    return _BOOLEANS.get(text.lower(), text)  # A string keeps its quotes, and so is no number.
