"""Each asset's running statistics, so that a restart need not read all history."""

from typing import NamedTuple

from betawatch_state.database import Table


class Checkpoint(NamedTuple):
    fingerprint: str
    last_reading: int
    content: bytes


class Checkpoints(Table):
    def save(self, asset: str, checkpoint: Checkpoint) -> None:
        self._database.execute("replace into checkpoints values (?, ?, ?, ?)", asset, *checkpoint)

    def load(self, asset: str, fingerprint: str) -> Checkpoint | None:
        """Return the checkpoint, unless it was made for another model."""
        sql = """select fingerprint, last_reading, content from checkpoints
                 where asset = ? and fingerprint = ?"""
        rows = self._database.execute(sql, asset, fingerprint)
        return Checkpoint(*rows[0]) if rows else None
