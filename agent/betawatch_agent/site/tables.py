"""Reads a site file and those that it includes, and remembers where each key was written."""

import glob
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from betawatch.errors import ModelError
from betawatch_adapters.text_files import read_text

_BY_NAME = ("assets", "models", "routes")  # Any file may add to these, and to the folders.


class Location(NamedTuple):
    file: Path
    keys: tuple[str | int, ...] = ()

    def __truediv__(self, key: str | int) -> "Location":
        return Location(self.file, (*self.keys, key))

    def __str__(self) -> str:
        return f"{self.file}: {'.'.join(map(str, self.keys))}" if self.keys else str(self.file)


class TomlTable(dict[str, Any]):
    """A TOML table that knows its place, and that of any key which it took from elsewhere."""

    def __init__(self, place: Location) -> None:
        self.place = place
        self._taken: dict[str, Location] = {}

    def take(self, other: "TomlTable", key: str) -> None:
        self[key], self._taken[key] = other[key], other.locate([key])

    def locate(self, path: Sequence[str | int]) -> Location:
        """Return where the key at this path was written, or should have been."""
        place = self.place
        found: Any = self
        for key in path:
            if isinstance(found, TomlTable):
                place, found = found._taken.get(str(key), place / key), found.get(str(key))
            else:
                is_item = isinstance(found, list) and key in range(len(found))
                place, found = place / key, found[key] if is_item else None
            place = found.place if isinstance(found, TomlTable) else place
        return place

    def __repr__(self) -> str:
        """Two that read alike mean the same: paths in them start from the same folder."""
        return f"{super().__repr__()} in {self.place.file.parent}"


def read_tables(path: Path) -> TomlTable:
    """Return the tables of all the files as one. A thing is defined in one file only."""
    site = TomlTable(Location(path))
    for tables in _files(path, (), set()):
        for key, value in tables.items():
            ours = site.get(key)
            if key == "folders" and isinstance(value, list) and isinstance(ours, list):
                ours += value
            elif key in _BY_NAME and isinstance(value, TomlTable) and isinstance(ours, TomlTable):
                for name in value:
                    _add(ours, value, name)
            elif key != "include":
                _add(site, tables, key)
    return site


def _add(ours: TomlTable, theirs: TomlTable, key: str) -> None:
    if key in ours:
        first = ours.locate([key]).file
        raise ModelError(f"{theirs.locate([key])}: {first} has this too. Keep one of the two.")
    ours.take(theirs, key)


def _files(path: Path, chain: tuple[Path, ...], seen: set[Path]) -> Iterator[TomlTable]:
    """Yield each file's tables once, however many others include it."""
    seen.add(path.resolve())
    try:
        tables: TomlTable = _placed(tomllib.loads(read_text(path)), Location(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ModelError(f"{path}: this is not valid TOML: {error}.") from None
    yield tables
    chain = (*chain, path)
    for included in _included(tables):
        if included.resolve() not in seen:
            yield from _files(included, chain, seen)
        elif any(map(included.samefile, chain)):
            circle = " → ".join(map(str, [*chain, included]))
            raise ModelError(f"{path}: include: these files include each other: {circle}.")


def _included(tables: TomlTable) -> Iterator[Path]:
    patterns, file = tables.get("include", []), tables.place.file
    if not isinstance(patterns, list) or not all(
        isinstance(each, str) and each.isprintable() for each in patterns
    ):
        raise ModelError(f'{file}: include: should list files, as in ["assets/*.toml"].')
    for pattern in patterns:
        # Unlike pathlib's, this takes absolute patterns and passes over editors' hidden files.
        names = glob.glob(pattern, root_dir=file.parent, recursive=True)  # noqa: PTH207
        found = [each for name in sorted(names) if not (each := file.parent / name).is_dir()]
        if glob.escape(pattern) != pattern:
            found = [each for each in found if each.resolve() != file.resolve()]
        if not found:  # A folder that is not mounted must not silently end its assets' watch.
            raise ModelError(f"{file}: include: no file matches {file.parent / pattern}.")
        yield from found


def _placed(value: Any, place: Location) -> Any:
    if isinstance(value, list):
        return [_placed(item, place / index) for index, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    table = TomlTable(place)
    table.update((key, _placed(item, place / key)) for key, item in value.items())
    return table
