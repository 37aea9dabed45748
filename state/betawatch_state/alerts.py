"""Every event of every alert, and each alert's state, which is in the table ``standings``.

The agent's own alerts have an empty asset.
"""

import json
from collections.abc import Collection
from datetime import datetime

from betawatch.model.values import Value
from betawatch_state.database import (
    Table,
    from_microseconds,
    lower_bound,
    time_or_none,
    to_microseconds,
)
from betawatch_state.values import decode


class Alerts(Table):
    def add(self, asset: str, alert: str, text: str) -> None:
        sql = "insert into alerts (asset, alert, text) values (?, ?, ?)"
        self._database.execute(sql, asset, alert, text)

    def history(self, *assets: str, count: int | None = None) -> list[str]:
        """Return the events of these assets, or else of all, the newest first."""
        where = f"asset in ({', '.join('?' * len(assets))})" if assets else "true"
        sql = f"select text from alerts where {where} order by id desc limit ?"
        return [text for (text,) in self._database.execute(sql, *assets, count or -1)]

    def current(self, asset: str) -> dict[str, str]:
        """Return the latest event of each alert that is in the site file and has had one."""
        sql = """select alert, json_extract(text, '$.alert') from standings
                 where asset = ? order by alert"""
        return {alert: text for alert, text in self._database.execute(sql, asset) if text}

    def states(self, asset: str) -> dict[str, str]:
        return dict(
            self._database.execute("select alert, text from standings where asset = ?", asset)
        )

    def save(self, asset: str, alert: str, text: str, now: datetime, due: datetime | None) -> None:
        """Write no page that stays the same, as ``replace`` would."""
        sql = """insert into standings values (?, ?, ?, ?, ?) on conflict (asset, alert)
                 do update set text = ?3, written = ?4, due = ?5
                 where text != ?3 or due is not ?5 or written > ?4"""
        times = to_microseconds(now), due and to_microseconds(due)
        self._database.execute(sql, asset, alert, text, *times)

    def forget(self, asset: str, alert: str) -> None:
        self._database.execute("delete from standings where asset = ? and alert = ?", asset, alert)

    def assets(self) -> list[str]:
        return [name for (name,) in self._database.execute("select distinct asset from standings")]

    def due(self, now: datetime) -> set[str]:
        """Return the assets with a wait that has ended, or whose start the clock is now before."""
        sql = "select asset from standings where due is not null and (due <= ?1 or written > ?1)"
        return {name for (name,) in self._database.execute(sql, to_microseconds(now))}

    def next_due(self) -> datetime | None:
        sql = "select min(due) from standings where due is not null"
        return time_or_none(self._database.value(sql))

    def changed(self, *, after: int) -> tuple[set[str], int]:
        """Return the assets that have had events since a given one, and the newest of those."""
        rows = dict(self._database.execute("select id, asset from alerts where id > ?", after))
        return set(rows.values()), max(rows, default=after)

    def newest(self) -> int:
        return self._database.value("select max(id) from alerts") or 0

    def follow_only(self, assets: Collection[str]) -> None:
        """Follow these assets' readings. One that is new starts with those yet to come."""
        names = json.dumps(list(assets))
        sql = "delete from followed where asset not in (select value from json_each(?))"
        self._database.execute(sql, names)
        sql = """insert into followed
                 select value, (select coalesce(max(id), 0) from readings), 0 from json_each(?)
                 where true on conflict do nothing"""
        self._database.execute(sql, names)

    def follow(self, asset: str, reading: int, correction: int) -> None:
        sql = "update followed set reading = ?, correction = ? where asset = ?"
        self._database.execute(sql, reading, correction, asset)

    def followed(self, asset: str) -> tuple[int, int]:
        sql = "select reading, correction from followed where asset = ?"
        [(reading, correction)] = self._database.execute(sql, asset)
        return reading, correction

    def unread(self) -> dict[str, int]:
        """Return the followed assets with new readings or corrections, and at most how many."""
        sql = """select asset, coalesce(newest - reading, 0) from (
                     select *, (select max(id) from readings where asset = f.asset) as newest
                     from followed as f) as f
                 where reading < newest
                 or correction < (select max(id) from corrections where asset = f.asset)"""
        return dict(self._database.execute(sql))

    def latest_readings(
        self, asset: str, channel: str, start: datetime | None
    ) -> list[tuple[datetime, Value]]:
        """Return the last that were seen and are not retracted, by their time, the newest first."""
        sql = """select time, value from readings_by_channel as r
                 where asset = ?1 and channel = ?2 and time >= ?3
                 and id <= (select reading from followed where asset = ?1)
                 and not exists (select 1 from corrections where reading = r.id)
                 order by time desc, value desc limit 100"""
        rows = self._database.execute(sql, asset, channel, lower_bound(start))
        return [(from_microseconds(time), decode(value)) for time, value in rows]
