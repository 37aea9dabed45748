"""Topic filters that cover what is wanted and never overlap, since an overlap delivers twice."""

from collections.abc import Iterable
from itertools import pairwise, zip_longest

_Levels = list[str]


def cover(wanted: Iterable[str], *, most: int | None = None) -> list[str]:
    """Return at most ``most`` filters, of which each wanted topic matches exactly one."""
    chosen: list[_Levels] = []
    for each in dict.fromkeys(wanted):
        _add(chosen, each.split("/"))
    while most and len(chosen) > most:
        pairs = pairwise(sorted(each for each in chosen if not each[0].startswith("$")))
        _add(chosen, max((_widen(*pair) for pair in pairs), key=_narrowness))
    return ["/".join(each) for each in chosen]


def _add(chosen: list[_Levels], new: _Levels) -> None:
    while other := next((each for each in chosen if _overlap(each, new)), None):
        chosen.remove(other)
        new = _widen(other, new)
    chosen.append(new)


def _overlap(first: _Levels, second: _Levels) -> bool:
    if first[0].startswith("$") != second[0].startswith("$"):
        return False  # No wildcard matches a broker's own topics.
    for a, b in zip_longest(first, second):
        if a == "#" or b == "#":
            return True
        if a is None or b is None or (a != b and a != "+" and b != "+"):
            return False
    return True


def _widen(first: _Levels, second: _Levels) -> _Levels:
    """Return the narrowest filter that matches all that either does."""
    levels: _Levels = []
    for a, b in zip_longest(first, second, fillvalue="#"):
        if "#" in (a, b):
            return [*levels, "#"]
        levels.append(a if a == b else "+")
    return levels


def _narrowness(levels: _Levels) -> int:
    return sum(level not in ("+", "#") for level in levels)
