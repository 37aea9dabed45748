"""The history of assessments, as published."""

from datetime import datetime, timedelta

from betawatch_state.database import MICROSECOND, Table, to_microseconds

# Beyond each age, one assessment is kept in each period.
THINNING = [
    (timedelta(minutes=5), timedelta(minutes=1)),
    (timedelta(days=1), timedelta(hours=1)),
    (timedelta(days=30), timedelta(days=1)),
]


class Assessments(Table):
    def add(self, asset: str, time: datetime, text: str, *, pinned: bool = False) -> None:
        sql = "insert into assessments (asset, time, pinned, text) values (?, ?, ?, ?)"
        self._database.execute(sql, asset, to_microseconds(time), pinned, text)

    def pin_latest(self, asset: str) -> None:
        sql = """update assessments set pinned = true
                 where id = (select max(id) from assessments where asset = ?)"""
        self._database.execute(sql, asset)

    def latest(self, asset: str, count: int = 1) -> list[str]:
        """Return the newest first. They go by arrival, since the clock may have been set back."""
        sql = "select text from assessments where asset = ? order by id desc limit ?"
        return [text for (text,) in self._database.execute(sql, asset, count)]

    def thin(self, asset: str, now: datetime) -> None:
        """Of the older assessments, keep the pinned ones and the last of each period."""
        sql = """delete from assessments
                 where asset = ?1 and time < ?2 and not pinned and id not in (
                     select max(id) from assessments
                     where asset = ?1 and time < ?2 group by time / ?3)"""
        with self._database.transaction():
            for age, period in THINNING:
                self._database.execute(
                    sql, asset, to_microseconds(now - age), period // MICROSECOND
                )
