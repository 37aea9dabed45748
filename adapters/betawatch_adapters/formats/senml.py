"""SenML in JSON (RFC 8428)."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from betawatch.errors import ReadingError
from betawatch.times import from_epoch
from betawatch_adapters.formats.content import as_json
from betawatch_adapters.formats.records import Delivery, Paths, Record
from betawatch_adapters.observations import quote

_RELATIVE = 2**28
_LONGEST_NAME = 1000
_VERSIONS = (*range(1, 11), 26)  # 26 adds the secondary units of RFC 8798.


def senml(delivery: Delivery, _: Paths) -> Iterator[Record]:
    pack = as_json(delivery.payload)
    if not isinstance(pack, list) or not all(isinstance(each, dict) for each in pack):
        raise ReadingError("a SenML pack is a list of objects.")
    base: dict[str, Any] = {}
    for index, entry in enumerate(pack, start=1):
        if vital := [key for key in entry if key.endswith("_")]:
            raise ReadingError(f"SenML's {quote(vital[0])} must be understood, and is unknown.")
        if entry.get("bver", 10) not in _VERSIONS:
            raise ReadingError(f"SenML version {quote(entry['bver'])} is unknown.")
        if len(str(entry.get("bn"))) > _LONGEST_NAME:  # Every record after it would copy it.
            raise ReadingError(f"record {index}: its base name is over {_LONGEST_NAME:,} long.")
        base |= {key: entry[key] for key in ("bn", "bt", "bu", "bv") if key in entry}
        if "v" not in entry and "vb" not in entry:
            continue
        try:
            name = base.get("bn", "") + entry.get("n", "")
            value = entry.get("v", entry.get("vb"))
            if "bv" in base and entry.get("v") is not None:
                value = float(_exact(base["bv"]) + _exact(value))
            time = _time(delivery, _exact(base.get("bt", 0)) + _exact(entry.get("t", 0)))
            units = {name: entry.get("u", base.get("bu"))}
            yield Record({str.strip(name): value}, time, None, units, f"record {index}: ")
        except (TypeError, ValueError, ArithmeticError):
            delivery.complain(f"record {index}: its name, time or base value is malformed.")


def _exact(number: object) -> Decimal:
    if type(number) not in (int, float):
        raise TypeError(number)
    return Decimal(repr(number))


def _time(delivery: Delivery, seconds: Decimal) -> datetime | None:
    if seconds >= _RELATIVE:
        return from_epoch(seconds)
    delivery.by_arrival = True
    return delivery.received + timedelta(seconds=float(seconds)) if seconds else None
