"""Grids of β, under the fingerprint of what they depend on."""

from datetime import UTC, datetime
from typing import NamedTuple

from betawatch_state.database import Table, from_microseconds, to_microseconds


class SavedGrid(NamedTuple):
    fingerprint: str
    model_fingerprint: str
    text: str
    saved: datetime


class Grids(Table):
    def save(self, fingerprint: str, model_fingerprint: str, text: str) -> None:
        """Store a grid in place of any with its fingerprint. It becomes its model's latest."""
        self._database.execute(
            "replace into grids (fingerprint, model_fingerprint, text, saved) values (?, ?, ?, ?)",
            fingerprint,
            model_fingerprint,
            text,
            to_microseconds(datetime.now(UTC)),
        )

    def load(self, fingerprint: str) -> SavedGrid | None:
        return self._newest("fingerprint", fingerprint)

    def latest(self, model_fingerprint: str) -> SavedGrid | None:
        """Return the model's grid that was saved last, whichever solver made it."""
        return self._newest("model_fingerprint", model_fingerprint)

    def serials(self, model_fingerprint: str) -> dict[str, int]:
        """Return a number for each of the model's fingerprints, which grows with every save."""
        sql = "select fingerprint, serial from grids where model_fingerprint = ?"
        return dict(self._database.execute(sql, model_fingerprint))

    def _newest(self, column: str, value: str) -> SavedGrid | None:
        sql = f"""select fingerprint, model_fingerprint, text, saved from grids
                  where {column} = ? order by serial desc limit 1"""
        for fingerprint, model_fingerprint, text, saved in self._database.execute(sql, value):
            return SavedGrid(fingerprint, model_fingerprint, text, from_microseconds(saved))
        return None
