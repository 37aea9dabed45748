"""Texts that are costly to compute, each under its key."""

from betawatch_state.database import Table


class Stages(Table):
    """What each data set says about its own draw of the variables."""

    def save(self, key: str, text: str) -> None:
        self._database.execute("replace into stages values (?, ?)", key, text)

    def load(self, key: str) -> str | None:
        text: str | None = self._database.value("select text from stages where key = ?", key)
        return text


class Portraits(Table):
    """Each asset's prior and latest posterior, for drawing."""

    def save(self, asset: str, text: str) -> None:
        self._database.execute("replace into portraits values (?, ?)", asset, text)

    def load(self, asset: str) -> str | None:
        text: str | None = self._database.value("select text from portraits where asset = ?", asset)
        return text
