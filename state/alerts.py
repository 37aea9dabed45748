"""Every change of every alert. An alert's last row is its state."""

from state.database import Table


class Alerts(Table):
    def add(self, asset: str, alert: str, text: str | None) -> None:
        """Record a change. None says that the rule has been removed."""
        sql = "insert into alerts (asset, alert, text) values (?, ?, ?)"
        self._database.execute(sql, asset, alert, text)

    def current(self, asset: str) -> dict[str, str]:
        sql = "select alert, text, max(id) from alerts where asset = ? group by alert"
        return {alert: text for alert, text, _ in self._database.execute(sql, asset) if text}

    def assets(self) -> list[str]:
        return [asset for (asset,) in self._database.execute("select distinct asset from alerts")]
