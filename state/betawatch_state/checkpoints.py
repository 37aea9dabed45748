"""Each asset's running statistics as they were, so that history is seldom read from its start.

They are kept at distances from the newest that roughly double. Going back over n readings then
costs at most 2n, however long the history is.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from betawatch_state.database import EARLIEST, LATEST, Table


class Position(NamedTuple):
    """The readings with ids up to ``last_reading`` and times before ``before``."""

    counted: int = 0  # how many they are
    last_reading: int = 0
    before: int = EARLIEST
    correction: int = 0  # the last that had been made
    unread: int = 0  # readings with such ids, and later times


class Checkpoint(NamedTuple):
    position: Position
    content: bytes


class Checkpoints(Table):
    def save(self, asset: str, fingerprint: str, new: Sequence[Checkpoint], after: int) -> None:
        """They replace those of another model, and those that count more than ``after``."""
        database = self._database
        with database.transaction():
            sql = "delete from checkpoints where asset = ? and (fingerprint != ? or counted > ?)"
            database.execute(sql, asset, fingerprint, after)
            database.execute_many(
                "replace into checkpoints values (?, ?, ?, ?, ?, ?, ?, ?)",
                [(asset, fingerprint, *position, content) for position, content in new],
            )
            sql = "select counted from checkpoints where asset = ? order by counted desc"
            counts = [count for (count,) in database.execute(sql, asset)]
            sql = "delete from checkpoints where asset = ? and counted = ?"
            database.execute_many(sql, [(asset, count) for count in _spare(counts)])

    def newest_first(self, asset: str, fingerprint: str, below: int | None) -> Iterator[Checkpoint]:
        """Yield those of this model that no correction has made wrong."""
        sql = f"""select {", ".join(Position._fields)}, content from checkpoints
                  where asset = ? and fingerprint = ? and counted < ?
                  order by counted desc limit 1"""
        below = LATEST if below is None else below
        while rows := self._database.execute(sql, asset, fingerprint, below):
            position = Position(*rows[0][:-1])
            if not self._is_corrected(asset, position):
                yield Checkpoint(position, rows[0][-1])
            below = position.counted

    def _is_corrected(self, asset: str, position: Position) -> bool:
        """A fresh start has no reading and a packed reading no row: both count as the earliest.

        A confirmation is no part of a checkpoint.
        """
        sql = """select 1 from corrections as c left join readings as r on r.id = c.reading
                 where c.asset = ? and c.id > ? and coalesce(c.reading, c.since) is not null
                 and coalesce(c.reading <= ?, true) and coalesce(r.time < ?, true) limit 1"""
        terms = position.correction, position.last_reading, position.before
        return bool(self._database.value(sql, asset, *terms))


def _spare(counts: list[int]) -> Iterator[int]:
    """Yield each that leaves a gap no wider than the distance from there to the newest."""
    newer = newest = counts[0] if counts else 0
    for count, older in zip(counts[1:], [*counts[2:], 0], strict=False):
        if newer - older <= newest - newer:
            yield count
        else:
            newer = count
