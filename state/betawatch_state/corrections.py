"""Retractions and fresh starts. They change what counts, and delete nothing."""

from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

from betawatch_state.database import LATEST, Table, from_microseconds, time_or_none, to_microseconds


class Correction(NamedTuple):
    reading: int | None  # the one that is retracted, or else
    since: datetime | None  # the time from which the asset starts afresh
    made: datetime
    by: str
    reason: str


class Corrections(Table):
    def add(self, asset: str, corrections: Iterable[Correction]) -> None:
        sql = """insert into corrections (asset, reading, since, made, author, reason)
                 values (?, ?, ?, ?, ?, ?)"""
        rows = [
            (asset, reading, since and to_microseconds(since), to_microseconds(made), by, reason)
            for reading, since, made, by, reason in corrections
        ]
        self._database.execute_many(sql, rows)

    def of(self, asset: str) -> list[Correction]:
        """Return the oldest first."""
        sql = """select reading, since, made, author, reason from corrections
                 where asset = ? order by id"""
        return [
            Correction(reading, time_or_none(since), from_microseconds(made), *words)
            for reading, since, made, *words in self._database.execute(sql, asset)
        ]

    def last(self, asset: str) -> int:
        """Return a number that grows with each of the asset's corrections."""
        return self._database.value("select max(id) from corrections where asset = ?", asset) or 0

    def start(self, asset: str, at: datetime | None = None) -> datetime | None:
        """Return the time of the fresh start that was ordered last, of any up to ``at``."""
        sql = """select since from corrections where asset = ? and since <= ?
                 order by id desc limit 1"""
        return time_or_none(self._database.value(sql, asset, to_microseconds(at) if at else LATEST))
