"""Sparkplug B. Data may come under aliases and with no types, so births are remembered."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from betawatch.errors import ReadingError
from betawatch.times import from_epoch
from betawatch_adapters.formats.content import check_count
from betawatch_adapters.formats.records import Delivery, Paths, Record
from betawatch_adapters.observations import quote

NAMESPACE = "spBv1.0"
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}  # By data type.
_GOOD = 192
_LARGEST_METRIC = 2**16  # Bytes. A larger one is a file or a table, and no reading.

# The part of the specification's schema that we read. Each metric is parsed on its own, later.
_SCHEMA = {
    "Payload": "uint64 timestamp 1, bytes* metrics 2",
    "Metric": "string name 1, uint64 alias 2, uint64 timestamp 3, uint32 datatype 4,"
    "bool is_null 7, Properties properties 9, uint32 int_value 10, uint64 long_value 11,"
    "float float_value 12, double double_value 13, bool boolean_value 14, string string_value 15",
    "Properties": "string* keys 1, Property* values 2",
    "Property": "uint32 int_value 3, string string_value 8",
}


def filters(topic: str) -> list[str]:
    """Return the filters that bring a node's or a device's births as well as its data."""
    match topic.split("/"):
        case [namespace, group, _, node, *device] if namespace == NAMESPACE and node != "#":
            own = "/".join([namespace, group, "+", node, *device])
            return [own, f"{namespace}/{group}/NBIRTH/{node}"]
        case [namespace, group, _, "#"] if namespace == NAMESPACE:
            return [f"{namespace}/{group}/#"]
        case [namespace, *_, "#"] if namespace == NAMESPACE:
            return [topic]
    raise ValueError(f'should look like "{NAMESPACE}/GROUP/+/NODE/DEVICE".')


def sparkplug(delivery: Delivery, _: Paths) -> Iterator[Record]:
    _namespace, group, kind, node, device, *_rest = [*delivery.topic.split("/"), "", "", "", ""]
    if kind not in ("NBIRTH", "DBIRTH", "NDATA", "DDATA"):
        delivery.idle = True
        return
    payload = _parse("Payload", delivery.payload)
    check_count(len(payload.metrics))
    metrics = (_parse("Metric", each) for each in payload.metrics if len(each) <= _LARGEST_METRIC)
    key = f"sparkplug {group}/{node}"
    # A node's birth ends its devices' aliases: better no reading than another sensor's.
    devices = {} if kind == "NBIRTH" else delivery.memory.get(key, {})
    birth = {} if kind.endswith("BIRTH") else devices.get(device, {})
    if kind.endswith("BIRTH"):
        delivery.learned[key] = devices | {device: birth}
    for metric in metrics:
        properties = dict(zip(metric.properties.keys, metric.properties.values, strict=False))
        unit = properties["engUnit"].string_value if "engUnit" in properties else None
        handle = f"name {metric.name}" if metric.name else f"alias {metric.alias}"
        if kind.endswith("BIRTH"):
            birth[handle] = [str(metric.name), metric.datatype, unit and str(unit)]
            if metric.HasField("alias"):
                birth[f"alias {metric.alias}"] = birth[handle]
        name, datatype, born_unit = birth.get(handle, (metric.name, 0, None))
        value = _value(metric, metric.datatype or datatype)
        if not name or value is NotImplemented:
            delivery.complain(
                f"{quote(handle)} is in no birth that was heard. Have the node send a rebirth."
            )
            continue
        if "Quality" in properties and properties["Quality"].int_value != _GOOD:
            value = f"bad quality ({properties['Quality'].int_value})"
        yield Record({name: value}, _time(metric, payload), None, {name: unit or born_unit})


def _value(metric: Any, datatype: int) -> object:
    if metric.is_null:
        return None
    if metric.HasField("int_value") or metric.HasField("long_value"):
        whole = metric.int_value or metric.long_value
        if bits := _SIGNED_BITS.get(datatype):
            return (whole + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
        return whole if datatype else NotImplemented  # Its sign is unknown.
    if metric.HasField("float_value"):
        return float(str(np.float32(metric.float_value)))  # 0.31, not 0.3100000023841858
    kinds = ("double_value", "boolean_value", "string_value")
    return next((getattr(metric, kind) for kind in kinds if metric.HasField(kind)), "no value")


def _time(metric: Any, payload: Any) -> object:
    for holder in (metric, payload):
        if holder.HasField("timestamp"):
            # Anything else is an uptime or nonsense, and is rejected as an unset clock.
            return from_epoch(holder.timestamp if 1e11 < holder.timestamp < 1e14 else 0, "ms")
    return None


def _parse(name: str, data: bytes) -> Any:
    from google.protobuf.message import DecodeError

    try:
        return _classes()[name].FromString(data)
    except DecodeError:
        raise ReadingError("it is not a Sparkplug B payload.") from None


@cache
def _classes() -> dict[str, Any]:
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    file = descriptor_pb2.FileDescriptorProto(name="sparkplug")
    for name, fields in _SCHEMA.items():
        message = file.message_type.add(name=name)
        for kind, key, number in map(str.split, fields.split(",")):
            field = message.field.add(name=key, number=int(number))
            field.label = field.LABEL_REPEATED if kind.endswith("*") else field.LABEL_OPTIONAL
            if (kind := kind.rstrip("*")) in _SCHEMA:
                field.type_name = f".{kind}"
            else:
                field.type = getattr(field, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    return message_factory.GetMessages([file], pool)
