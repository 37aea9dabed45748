"""Finds the readings that two shards have both stored while an asset was changing hands."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Sequence
from datetime import timedelta

from betawatch_state.database import MICROSECOND
from betawatch_state.packs import Row

LAG = timedelta(minutes=10) // MICROSECOND  # The most that the new shard or its clock is behind.
TAIL = 8  # Readings that have to agree.

_Key = tuple[object, ...]


class Overlap:
    """``see`` all of the old shard's readings in order, and then ask for the ``copies``."""

    def __init__(self, ours: Sequence[Row]) -> None:
        self._ours = ours
        self._wanted = Counter(key for row in ours for key in {_identity(row), _content(row)})
        self._theirs: dict[_Key, deque[int]] = {}
        self._tails: dict[str, deque[Row]] = defaultdict(lambda: deque(maxlen=TAIL))

    def see(self, rows: Iterable[Row]) -> None:
        for row in rows:
            keys = [_identity(row)]
            if _is_nameless(row):
                self._tails[row.channel].append(row)
                keys.append(_content(row))
            for key in keys:
                if count := self._wanted[key]:
                    self._theirs.setdefault(key, deque(maxlen=count)).append(row.id)

    def copies(self, left: int) -> dict[int, int]:
        """Return the id of the original for that of each of our readings that is a copy.

        ``left`` is when the old shard stopped.
        """
        found: dict[int, int] = {}
        nameless = defaultdict(list)
        for row in self._ours:
            if originals := self._theirs.get(_identity(row)):
                found[row.id] = originals.popleft()
            if _is_nameless(row) and row.received <= left + LAG:
                nameless[row.channel].append(row)
        for channel, rows in nameless.items():
            for row in reversed(rows[: _cut(rows, [*self._tails[channel]])]):
                if row.id not in found and (originals := self._theirs.get(_content(row))):
                    found[row.id] = originals.pop()
        return found


def _cut(ours: list[Row], tail: list[Row]) -> int:
    """Return how many of our readings had arrived when the old shard stored its last.

    Its last values are matched against ours, allowing for a few that the broker sent out of order.
    If they match in several places, the nearest time of arrival wins.
    """
    ending, values, fits = [*map(_content, tail)], [*map(_content, ours)], []
    for cut in range(1, len(ours) + 1) if tail else ():
        length = min(cut, len(tail))
        strays = (Counter(values[cut - length : cut]) - Counter(ending[-length:])).total()
        if strays <= length // 4:
            fits.append((strays, abs(ours[cut - 1].received - tail[-1].received), -cut))
    return -min(fits)[-1] if fits else 0


def _is_nameless(row: Row) -> bool:
    """It has no id, and its time depends on when it arrived."""
    return row.sender_id is None and (row.digest is not None or row.time == row.received)


def _identity(row: Row) -> _Key:
    if row.sender_id is not None:
        return "id", row.channel, row.sender_id
    return "time", row.channel, row.time, row.value


def _content(row: Row) -> _Key:
    return "content", row.channel, row.digest, row.value
