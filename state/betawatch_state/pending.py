"""Readings that are stored, but not yet in the index by channel.

That index costs a commit a page for every channel that it has. So readings that come often, and
many channels at a time, are at first pending: a small index has one entry for each observation.
Thousands then enter the index by channel together. The view ``readings_by_channel`` searches both.
"""

from datetime import datetime, timedelta

from betawatch_state.database import LATEST, MICROSECOND, Table, to_microseconds

FEW_CHANNELS = 2  # With no more than these in a commit, waiting would save nothing.
MOST = 8192  # For each asset. A search for one channel may have to pass them all.
# The integrity check compares a value with its copy in the index, so none should wait long.
LONGEST = timedelta(minutes=15) // MICROSECOND


class Pending(Table):
    def admit(self, asset: str, channels: list[str], now: datetime) -> bool:
        """Say whether new readings, given by their channels, may wait."""
        return len(set(channels)) > FEW_CHANNELS and not self.flush(asset, now, len(channels))

    def flush(self, asset: str, now: datetime, more: int = 0) -> bool:
        """Index all if any has waited too long, or so many ``more`` do not fit. Say if it did."""
        sql = """select total(pending), min(received) from readings indexed by pending_observations
                 where asset = ? and pending > 0 and id = observation"""
        [(count, oldest)] = self._database.execute(sql, asset)
        if due := count + more > MOST or (count and abs(to_microseconds(now) - oldest) > LONGEST):
            self.index(asset)
        return bool(due)

    def index(self, asset: str, before: int = LATEST) -> None:
        """Move the observations before a reading into the index by channel."""
        sql = """update readings set pending = 0 where id in (
                     select id from pending_readings where asset = ? and observation < ?)"""
        self._database.execute(sql, asset, before)
