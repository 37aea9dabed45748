"""An asset's running statistics as the bytes of a checkpoint, so that a restart need not replay.

The layout is a header, then deflated JSON, then little-endian doubles. The JSON is what ``dump``
gives, with each array replaced by its place among the doubles and its shape. It names no class or
function, so a store from elsewhere can run no code.
"""

import json
import struct
import zlib
from math import prod
from typing import Any

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.evidence import Evidence
from betawatch.model.compiled import CompiledModel
from betawatch.model.fingerprint import fingerprint
from betawatch.series.statistics import RunningStatistics

VERSION = 4  # Raise it when what is stored, or its meaning, changes. Old checkpoints are then void.

_MAGIC = b"betawatch statistics"
_HEADER = struct.Struct(f"<{len(_MAGIC)}sIII")  # then the version, the JSON's length, and a CRC
_ARRAY = "[]"  # a key that no channel has for a name


def model_key(model: CompiledModel) -> str:
    """Return what a checkpoint holds for. Correlated readings may be fitted to the priors too."""
    is_correlated = any(each.correlation_time for each in model.channels.values())
    rest = (model.parameters, model.expressions) if is_correlated else ()
    return fingerprint(Evidence(model).fingerprint, *rest)


def dumps(statistics: RunningStatistics) -> bytes:
    places: dict[bytes, int] = {}  # equal arrays are stored once
    doubles = bytearray()

    def refer(array: Array) -> dict[str, list[int]]:
        if (content := array.astype("<f8", copy=False).tobytes()) not in places:
            places[content] = len(doubles)
            doubles.extend(content)
        return {_ARRAY: [places[content], *array.shape]}

    contents = [model_key(statistics.model), statistics.dump()]
    text = json.dumps(contents, separators=(",", ":"), default=refer).encode()
    packed = zlib.compress(text, 1)
    body = packed + doubles
    return _HEADER.pack(_MAGIC, VERSION, len(packed), zlib.crc32(body)) + body


def loads(model: CompiledModel, content: bytes) -> RunningStatistics:
    """Raise ``ValueError`` for a checkpoint that is damaged, or of another version or model."""
    if len(content) < _HEADER.size or not content.startswith(_MAGIC):
        raise ValueError("this is not a checkpoint")
    (_, version, length, checksum), body = _HEADER.unpack_from(content), content[_HEADER.size :]
    if version != VERSION:
        raise ValueError(f"the checkpoint has version {version}, not {VERSION}")
    if checksum != zlib.crc32(body):
        raise ValueError("the checkpoint is damaged")

    def resolve(found: dict[str, Any]) -> Any:
        if _ARRAY not in found:
            return found
        place, *shape = found[_ARRAY]
        return np.frombuffer(body, "<f8", prod(shape), length + place).reshape(shape).astype(float)

    empty = RunningStatistics(model)
    try:
        key, contents = json.loads(zlib.decompress(body[:length]), object_hook=resolve)
        if key != model_key(model):
            raise ValueError("the checkpoint is of another model")
        return empty.load(contents)
    except (zlib.error, LookupError, TypeError, AttributeError) as error:
        raise ValueError("the checkpoint is damaged") from error
