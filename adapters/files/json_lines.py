"""JSON objects, one a line or in one list. Their keys are columns, as are those of ``values``."""

import json
from collections.abc import Iterator
from typing import Any

from adapters.files.table import Exact, Heading, Row, Table
from adapters.observations import printable
from adapters.text_files import FileError, TextFile

MAX_DOCUMENT = 2**25  # Bytes of a file that has to be read whole.
MAX_KEYS = 10_000


def json_table(text: TextFile) -> Table:
    first = next((line.strip() for _, line in _content(text.whole())), "")
    named_so = text.path.suffix.lower() in (".jsonl", ".ndjson") and first not in ("[", "{")
    document = None if named_so or isinstance(_parse(first), dict) else _document(text)
    if document is not None and not isinstance(document, list):
        document = [document]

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

    headings = [Heading.of(_text(key)) for key in keys]
    table = Table(
        text.path, "JSON", headings, rows, text.count_lines(), broken="it is not a JSON object."
    )
    table.line_word = "line" if document is None else "item"
    return table


def _lines(text: TextFile) -> Iterator[tuple[int, Any]]:
    for number, line in _content(text):
        parsed = _parse(line)
        yield from ((number, x) for x in (parsed if isinstance(parsed, list) else [parsed]))


def _content(text: TextFile) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text, start=1):
        if line.strip() and not line.lstrip().startswith(("//", "```")):
            yield number, line


def _parse(line: str) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _document(text: TextFile) -> Any:
    if text.path.stat().st_size > MAX_DOCUMENT:
        raise FileError(f"{text.path}: it is over 32 MiB. Write one object a line instead.")
    try:
        return json.loads("".join(text.whole()))
    except (ValueError, RecursionError) as error:
        raise FileError(f"{text.path}: this is not JSON: {error}.") from None


def _flatten(item: Any) -> dict[str, Any]:
    if not isinstance(item, dict):
        return {}
    inner = [key for key, x in item.items() if key.lower() == "values" and isinstance(x, dict)]
    return {key: x for key, x in item.items() if key not in inner} | (
        item[inner[0]] if inner else {}
    )


def _text(value: Any) -> str:
    if isinstance(value, str):
        return printable(value.strip())
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(value)
    return json.dumps(value)
