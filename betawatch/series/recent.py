"""Keeps the latest readings, so that running statistics can be had as at an earlier time.

The agent has its store for this. A ``Monitor`` has two checkpoints, each with the readings that
followed it. When those of the newer are many, the older goes and a new one is taken.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.columns import ReadingColumns, Readings, Times
from betawatch.model.compiled import CompiledModel
from betawatch.model.values import DataSet
from betawatch.series import storage
from betawatch.series.segments import Change
from betawatch.series.statistics import Arrival, RunningStatistics

KEPT = 100_000  # values at the least, gaps included, at up to 32 bytes each
_LOOSE = 256  # arrivals that are joined into one, since each costs as much as twenty values


@dataclass
class _Stretch:
    checkpoint: bytes | None  # None stands for no readings
    latest: float  # of the times given with the checkpoint's readings
    joined: list[Arrival] = field(default_factory=list)
    loose: list[Arrival] = field(default_factory=list)
    rows: int = 0


class RecentReadings:
    def __init__(self, statistics: RunningStatistics) -> None:
        """The statistics are empty, and get their readings only through this."""
        self._statistics, self._latest = statistics, -np.inf
        self._stretches = [_Stretch(None, self._latest)]
        self._confirmations: list[tuple[float, str, Change]] = []

    def add(self, readings: Readings, times: Times | None) -> None:
        statistics, last = self._statistics, self._stretches[-1]
        if not (arrival := statistics.read(readings, times)):
            return
        if last.rows * len(statistics.model.channels) >= KEPT:
            self._stretches = [last, last := _Stretch(storage.dumps(statistics), self._latest)]
        elif len(last.loose) == _LOOSE:
            last.joined.append(_join(statistics.model, last.loose))
            last.loose = []
        statistics.take(arrival)
        last.loose.append(arrival)
        last.rows += arrival.columns.low.shape[1]
        if times is not None:
            self._latest = max(self._latest, float(arrival.times.max()))

    def confirm(self, channel: str, change: Change) -> None:
        self._confirmations.append((self._latest, channel, change))
        self._statistics.confirm(channel, change)

    def statistics_at(self, time: float) -> RunningStatistics | None:
        """Return them without the readings of later times, or None if it is too late for that."""
        if time >= self._latest:
            return self._statistics
        if not (usable := [i for i, each in enumerate(self._stretches) if each.latest <= time]):
            return None
        model, stretches = self._statistics.model, self._stretches[usable[-1] :]
        content = stretches[0].checkpoint
        statistics = storage.loads(model, content) if content else RunningStatistics(model)
        arrivals = [arrival for each in stretches for arrival in each.joined + each.loose]
        if len((earlier := _join(model, arrivals, time)).times):
            statistics.take(earlier)
        for given, channel, change in self._confirmations:
            if given <= time:
                statistics.confirm(channel, change)
        return statistics


def _join(model: CompiledModel, arrivals: Sequence[Arrival], until: float = np.inf) -> Arrival:
    """Return their rows as one arrival, less those that were given a time after ``until``."""
    sent = {name for each in arrivals for name in each.columns.names}
    names = tuple(name for name in model.channels if name in sent)
    size = sum(each.columns.low.shape[1] for each in arrivals)
    low, high = np.full((2, len(names), size), np.nan)
    times, heard = np.full((2, size), np.nan)
    data_sets: list[tuple[str, int, DataSet]] = []
    start = 0
    for columns, own_times, own_heard in arrivals:
        rows = slice(start, start + columns.low.shape[1])
        channels = [names.index(name) for name in columns.names]
        low[channels, rows], high[channels, rows] = columns.low, columns.high
        times[rows], heard[rows] = own_times, np.nan if own_heard is None else own_heard
        for name, found in columns.data_sets.items():
            data_sets += [(name, start + row, each) for row, each in found.items()]
        start = rows.stop
    kept = (times <= until) | ~np.isnan(heard)
    places: Array = np.cumsum(kept) - 1
    kept_sets: dict[str, dict[int, DataSet]] = {}
    for name, row, each in data_sets:
        if kept[row]:
            kept_sets.setdefault(name, {})[int(places[row])] = each
    columns = ReadingColumns(names, low[:, kept], high[:, kept], kept_sets)
    return Arrival(columns, times[kept], heard[kept])
