"""How a reading or an id is written in a cell, so that it reads back as it was."""

import json
import re
from collections.abc import Callable, Mapping

from betawatch.errors import ReadingError
from betawatch.model.values import Value
from betawatch_adapters.observations import quote

_BOUND = re.compile(r"(?:[>≥]=?(?P<above>[^<≤]+))?(?:[<≤]=?(?P<below>.+))?")
_SIGNS = {"above": ">", "below": "<"}
_ANSWERS = {"true": True, "yes": True, "false": False, "no": False}
# A spreadsheet runs a cell that begins like this, unless an apostrophe comes first. Some are
# set to split cells at semicolons.
_FORMULA = re.compile(r"""(^|;)(?=[=+\-@'" \t\r])""")
_DEFUSED = re.compile(r"""(^|;)'(?=[=+\-@'" \t\r])""")


def read_value(cell: str, number: Callable[[str], float]) -> object:
    """Read a number, a bound such as ``>3.2`` or ``>1 <2``, a yes or no, or JSON."""
    if cell[0] == "{":
        try:
            return json.loads(cell)
        except (ValueError, RecursionError):
            raise ReadingError(f"{quote(cell)} is not JSON.") from None
    if cell[0] in "<>≤≥" and (ends := _BOUND.fullmatch(cell)):
        return {key: number(end.strip()) for key, end in ends.groupdict().items() if end}
    answer = _ANSWERS.get(cell.lower())
    return number(cell) if answer is None else answer


def write_value(value: Value) -> str:
    if not isinstance(value, Mapping):
        return repr(value)
    ends = [f"{sign}{value[key]}" for key, sign in _SIGNS.items() if key in value]
    return " ".join(ends) or json.dumps(value).replace(";", r"\u003b")


def read_id(cell: str) -> str | None:
    return _DEFUSED.sub(r"\1", cell) or None


def write_id(sender_id: str | None) -> str:
    return _FORMULA.sub(r"\1'", sender_id or "")
