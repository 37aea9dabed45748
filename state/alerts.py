"""Every event of every alert, and where each alert stands."""

from datetime import datetime

from state.database import Table, from_microseconds, to_microseconds


class Alerts(Table):
    def add(self, asset: str, alert: str, text: str) -> None:
        sql = "insert into alerts (asset, alert, text) values (?, ?, ?)"
        self._database.execute(sql, asset, alert, text)

    def history(self, asset: str | None = None, count: int | None = None) -> list[str]:
        """Return the events of one asset or of all, the newest first."""
        where = "?1 is null" if asset is None else "asset = ?1"
        sql = f"select text from alerts where {where} order by id desc limit ?2"
        return [text for (text,) in self._database.execute(sql, asset, count or -1)]

    def current(self, asset: str) -> dict[str, str]:
        """Return the latest event of each alert that is in the site file and has had one."""
        sql = """select alert, json_extract(text, '$.alert') from standings
                 where asset = ? order by alert"""
        return {alert: text for alert, text in self._database.execute(sql, asset) if text}

    def standings(self, asset: str) -> dict[str, str]:
        return dict(
            self._database.execute("select alert, text from standings where asset = ?", asset)
        )

    def stand(self, asset: str, alert: str, text: str, now: datetime, due: datetime | None) -> None:
        times = to_microseconds(now), due and to_microseconds(due)
        self._database.execute(
            "replace into standings values (?,?,?,?,?)", asset, alert, text, *times
        )

    def forget(self, asset: str, alert: str) -> None:
        self._database.execute("delete from standings where asset = ? and alert = ?", asset, alert)

    def assets(self) -> list[str]:
        return [name for (name,) in self._database.execute("select distinct asset from standings")]

    def due(self, now: datetime) -> set[str]:
        """Return the assets with a wait that has ended, or that the clock fell back in."""
        sql = "select asset from standings where due is not null and (due <= ?1 or written > ?1)"
        return {name for (name,) in self._database.execute(sql, to_microseconds(now))}

    def next_due(self) -> datetime | None:
        due = self._database.value("select min(due) from standings where due is not null")
        return None if due is None else from_microseconds(due)
