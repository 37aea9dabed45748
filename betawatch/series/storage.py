"""An asset's record as bytes, so that a restart need not read all history.

It is a pickle that can name only the record's own classes and arrays, so a store from elsewhere
runs no code. It is only a cache: any change to those classes makes it void.
"""

import hashlib
import io
import pickle
from functools import cache
from pathlib import Path
from typing import Any

from betawatch.model.compiled import CompiledModel
from betawatch.series.statistics import RunningStatistics

_PACKAGES = ("likelihood", "series")
_OTHERS = {
    "betawatch.model.values": {"DataSet"},
    "builtins": {"complex"},
    "collections": {"Counter"},
    "datetime": {"timedelta"},
    "numpy": {"dtype", "ndarray"},
    "numpy._core.multiarray": {"_reconstruct", "scalar"},
}


@cache
def code_version() -> str:
    folder = Path(__file__).parent.parent
    sources = [
        path.read_bytes() for each in _PACKAGES for path in sorted(folder.glob(f"{each}/*.py"))
    ]
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


VERSION = code_version()


def _settings(model: CompiledModel) -> list[object]:
    channels = model.channels.values()
    return [model, *(part for each in channels for part in (each, each.noise, each.block) if part)]


def dumps(record: RunningStatistics) -> bytes:
    numbers = {id(each): number for number, each in enumerate(_settings(record.model))}

    class Writer(pickle.Pickler):
        def persistent_id(self, thing: object) -> int | None:
            return numbers.get(id(thing))

    Writer(file := io.BytesIO(), protocol=4).dump(record)
    return file.getvalue()


def loads(model: CompiledModel, content: bytes) -> RunningStatistics:
    settings = _settings(model)

    class Reader(pickle.Unpickler):
        def persistent_load(self, number: int) -> object:
            return settings[number]

        def find_class(self, module: str, name: str) -> Any:
            if name in _OTHERS.get(module, ()):
                return super().find_class(module, name)
            if module.startswith(tuple(f"betawatch.{each}." for each in _PACKAGES)):
                found = super().find_class(module, name)
                if isinstance(found, type) and found.__module__ == module:
                    return found
            raise pickle.UnpicklingError(f"{module}.{name} does not belong in a record")

    record = Reader(io.BytesIO(content)).load()
    if not isinstance(record, RunningStatistics):
        raise pickle.UnpicklingError("this is not a record")
    return record
