"""Campbell Scientific's two layouts, CSIJSON and GeoJSON. Both name values by position."""

from collections.abc import Iterator
from typing import Any

from betawatch.errors import ReadingError
from betawatch_adapters.formats.content import as_json, check_count
from betawatch_adapters.formats.records import Delivery, Paths, Record
from betawatch_adapters.observations import Marker

MARKERS = (-(2**31), -7999)  # NAN in a Long, and in an FP2.


def campbell(delivery: Delivery, _: Paths) -> Iterator[Record]:
    message = as_json(delivery.payload)
    try:
        names, units, rows = _csijson(message) if "head" in message else _geojson(message)
        unit_of = dict(zip(names, units, strict=True))
    except (LookupError, TypeError, AttributeError):
        raise ReadingError("it is neither Campbell's CSIJSON nor its GeoJSON.") from None
    check_count(len(names))
    for index, (time, values) in enumerate(rows, start=1):
        if time and isinstance(values, list) and len(values) == len(names):
            marked = (Marker(each) if each in MARKERS else each for each in values)
            yield Record(
                dict(zip(names, marked, strict=True)), time, None, unit_of, f"record {index}: "
            )
        else:
            delivery.complain(f"record {index}: it should have a time and {len(names)} values.")


def _csijson(message: Any) -> tuple[list[str], list[Any], list[tuple[Any, Any]]]:
    fields = message["head"]["fields"]
    rows = [each if isinstance(each, dict) else {} for each in message["data"]]
    return (
        [each["name"].strip() for each in fields],
        [each.get("units") for each in fields],
        [(each.get("time"), each.get("vals")) for each in rows],
    )


def _geojson(message: Any) -> tuple[list[str], list[Any], list[tuple[Any, Any]]]:
    properties = message.get("properties") or message["Properties"]
    names = [each.strip() for each in properties["observationNames"]]
    return names, [None] * len(names), list(properties["observations"].items())
