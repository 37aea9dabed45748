"""Readings that are stored, but not yet in the index by channel.

That index costs a commit a page for every channel that it has. So readings that come often, and
many channels at a time, are at first pending: a small index has one entry for each observation.
Thousands then enter the index by channel together. The view ``readings_by_channel`` searches both.
"""

from datetime import timedelta

from betawatch_state.database import LATEST, MICROSECOND, Table

FEW_CHANNELS = 2  # With no more than these in a commit, waiting would save nothing.
MOST = 8192  # For each asset. A search for one channel may have to pass them all.
# The integrity check compares a value with its copy in the index, so none should wait long.
LONGEST = timedelta(minutes=15) // MICROSECOND


class Pending(Table):
    def admit(self, asset: str, channels: list[str], received: int) -> bool:
        """Say whether new readings of these channels may wait. If not, none waits any longer."""
        if len(set(channels)) <= FEW_CHANNELS:
            return False
        sql = """select total(pending), min(received) from readings indexed by pending_observations
                 where asset = ? and pending > 0 and id = observation"""
        [(count, oldest)] = self._database.execute(sql, asset)
        if count + len(channels) <= MOST and (not count or abs(received - oldest) <= LONGEST):
            return True
        self.index(asset)
        return False

    def index(self, asset: str, before: int = LATEST) -> None:
        """Move the observations before a reading into the index by channel."""
        sql = """update readings set pending = 0 where id in (
                     select id from pending_readings where asset = ? and observation < ?)"""
        self._database.execute(sql, asset, before)
