"""Retractions, fresh starts and confirmed changes. They change what counts, and delete nothing.

A confirmation's row has neither a reading nor a time. Its "reason" is JSON, with the change too.
"""

import json
from collections.abc import Iterable
from datetime import datetime
from typing import Any, NamedTuple

from betawatch_state.database import LATEST, Table, from_microseconds, time_or_none, to_microseconds


class Confirmed(NamedTuple):
    """A change towards safety that a person has found to be real."""

    channel: str
    change: dict[str, Any]  # as the assessment had it


class Correction(NamedTuple):
    reading: int | None  # the one that is retracted, or else
    since: datetime | None  # the time from which the asset starts afresh, or else
    made: datetime
    by: str
    reason: str
    confirmed: Confirmed | None = None


class Corrections(Table):
    def add(self, asset: str, corrections: Iterable[Correction]) -> None:
        sql = """insert into corrections (asset, reading, since, made, author, reason)
                 values (?, ?, ?, ?, ?, ?)"""
        rows = []
        for reading, since, made, by, reason, confirmed in corrections:
            text = json.dumps({"reason": reason, **confirmed._asdict()}) if confirmed else reason
            start = since and to_microseconds(since)
            rows.append((asset, reading, start, to_microseconds(made), by, text))
        self._database.execute_many(sql, rows)

    def of(self, asset: str) -> list[Correction]:
        """Return the oldest first."""
        sql = """select reading, since, made, author, reason from corrections
                 where asset = ? order by id"""
        return [_correction(*row) for row in self._database.execute(sql, asset)]

    def confirmations(self, asset: str, at: datetime | None = None) -> list[Confirmed]:
        """Return those that had been given by ``at``, the oldest first."""
        sql = """select reason from corrections
                 where asset = ? and reading is null and since is null and made <= ? order by id"""
        rows = self._database.execute(sql, asset, to_microseconds(at) if at else LATEST)
        return [_confirmed(text)[1] for (text,) in rows]

    def last(self, asset: str) -> int:
        """Return a number that grows with each of the asset's corrections."""
        return self._database.value("select max(id) from corrections where asset = ?", asset) or 0

    def start(self, asset: str, at: datetime | None = None) -> datetime | None:
        """Return the time of the fresh start that was ordered last, of any up to ``at``."""
        sql = """select since from corrections where asset = ? and since <= ?
                 order by id desc limit 1"""
        return time_or_none(self._database.value(sql, asset, to_microseconds(at) if at else LATEST))


def _correction(
    reading: int | None, since: int | None, made: int, by: str, text: str
) -> Correction:
    rest = _confirmed(text) if reading is None and since is None else (text, None)
    return Correction(reading, time_or_none(since), from_microseconds(made), by, *rest)


def _confirmed(text: str) -> tuple[str, Confirmed]:
    fields = json.loads(text)
    return fields["reason"], Confirmed(fields["channel"], fields["change"])
