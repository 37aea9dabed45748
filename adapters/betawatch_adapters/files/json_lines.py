"""JSON objects, one a line or in one list. Their keys are columns, at any depth."""

import json
from collections.abc import Iterator
from typing import Any

from betawatch.model.values import Bound, DataSet
from betawatch_adapters.files.table import Exact, Heading, Row, TextTable
from betawatch_adapters.formats.content import MAX_NESTING
from betawatch_adapters.observations import printable
from betawatch_adapters.text_files import FileError, TextFile

MAX_DOCUMENT = 2**25  # Bytes of a file that has to be read whole.
MAX_KEYS = 10_000
_LISTS = ("readings", "data", "records", "rows", "items", "values", "results", "measurements")
_OF_VALUES = Bound.model_fields.keys() | DataSet.model_fields.keys()


def json_table(text: TextFile) -> TextTable:
    first = next((line.strip() for _, line in _content(text.whole())), "")
    named_so = text.path.suffix.lower() in (".jsonl", ".ndjson") and first not in ("[", "{")
    document = None if named_so or isinstance(_parse(first), dict) else _document(text)
    if document is not None:
        document = _records(document)

    def items() -> Iterator[tuple[int, Any]]:
        return _lines(text) if document is None else enumerate(document, start=1)

    keys: dict[str, None] = {}
    for _, item in items():
        keys |= dict.fromkeys(_flatten(item))
        if len(keys) > MAX_KEYS:
            raise FileError(f"{text.path}: its objects have over {MAX_KEYS:,} different keys.")

    def rows() -> Iterator[Row]:
        for line, item in items():
            flat = _flatten(item)
            yield line, [_text(flat[key]) if key in flat else "" for key in keys] if flat else []

    headings = [_heading(key) for key in keys]
    table = TextTable(
        text.path, "JSON", headings, rows, text.count_lines(), broken="it is not a JSON object."
    )
    table.line_word = "line" if document is None else "item"
    return table


def _lines(text: TextFile) -> Iterator[tuple[int, Any]]:
    for number, line in _content(text):
        yield from ((number, each) for each in _records(_parse(line)))


def _records(parsed: Any) -> list[Any]:
    """Unwrap an object that holds one list of objects. Each of those inherits its other keys."""
    if not isinstance(parsed, dict):
        return parsed if isinstance(parsed, list) else [parsed]
    lists = [
        key
        for key, x in parsed.items()
        if key.lower() in _LISTS and isinstance(x, list) and x and all(type(y) is dict for y in x)
    ]
    if len(lists) != 1:
        return [parsed]
    around = {key: x for key, x in parsed.items() if key != lists[0]}
    return [around | each for each in parsed[lists[0]]]


def _content(text: TextFile) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text, start=1):
        if line.strip() and not _is_remark(line):
            yield number, line


def _is_remark(line: str) -> bool:
    return line.lstrip().startswith(("//", "```"))


def _parse(line: str) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _document(text: TextFile) -> Any:
    if text.path.stat().st_size > MAX_DOCUMENT:
        raise FileError(f"{text.path}: it is over 32 MiB. Write one object a line instead.")
    try:
        return json.loads("".join("\n" if _is_remark(x) else x for x in text.whole()))
    except (ValueError, RecursionError) as error:
        raise FileError(f"{text.path}: this is not JSON: {error}.") from None


def _flatten(item: Any, path: str = "") -> dict[str, Any]:
    """Name what is nested by its path, such as ``data.b``."""
    flat: dict[str, Any] = {}
    for key, value in item.items() if isinstance(item, dict) else ():
        is_group = isinstance(value, dict) and key not in ("unit", "units") and not _is_value(value)
        if is_group and path.count(".") < MAX_NESTING:
            flat |= _flatten(value, "" if key.lower() == "values" and not path else f"{path}{key}.")
        else:
            flat[path[:-1] if path and key == "value" else path + key] = value
    return flat


def _is_value(given: dict[str, Any]) -> bool:
    return given.keys() <= _OF_VALUES and not isinstance(given.get("data"), dict)


def _heading(key: str) -> Heading:
    text, name, unit = Heading.of(_text(key))
    last = name.rpartition(".")[2]  # A device's id is not the observation's.
    return Heading(text, name if last.lower() in ("id", "unit", "units") else last, unit)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return printable(value.strip())
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(value)
    return json.dumps(value)
