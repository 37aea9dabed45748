"""Reads an asset's history again, from the newest checkpoint that still holds."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from math import inf
from pathlib import Path
from time import monotonic
from typing import NamedTuple

from betawatch.model.compiled import CompiledModel
from betawatch.series import storage
from betawatch.series.segments import Change
from betawatch.series.statistics import RunningStatistics, TooLate
from betawatch_state.checkpoints import Checkpoint, Position
from betawatch_state.corrections import Confirmed
from betawatch_state.database import LATEST, to_microseconds
from betawatch_state.history import Batch
from betawatch_state.store import Store

log = logging.getLogger(__name__)

SLICE = 2.0  # Seconds of work between two chances to save progress, or to stop.
_SMALLEST_STEP, _LARGEST_STEP = 1_000, 10_000  # Values.


class Progress(NamedTuple):
    replay: "Replay"  # what is left to do
    start: int  # what had been counted where this slice began
    checkpoints: list[Checkpoint]  # the last is where it has got to
    is_done: bool


@dataclass(frozen=True)
class Replay:
    """Of the readings up to ``end``. It only reads the store, so a worker can run it."""

    asset: str
    model: CompiledModel
    end: int
    correction: int
    since: datetime | None
    base: int | None = None  # what the stored checkpoint that it began from had counted
    reached: Checkpoint | None = None
    unread: int = 0
    until: int = LATEST  # the last time that counts, in microseconds

    def __call__(self, path: Path) -> Progress:
        with Store.existing(path) as store:
            return self.advance(store, seconds=SLICE)

    def advance(self, store: Store, *, seconds: float = inf, most: float = inf) -> Progress:
        """Read for so many ``seconds``, but not at all if more than ``most`` values are left."""
        deadline = monotonic() + seconds
        for replay, statistics, position in self._starts(store):
            new = store.history.count(self.asset, self.since, position.last_reading, self.end)
            if (unread := position.unread + new) > most:
                return Progress(replace(replay, unread=unread), position.counted, [], False)
            try:
                return replay._read(store, statistics, position, unread, deadline)
            except TooLate:
                if not replay.base:
                    raise
        raise AssertionError("the start of history is always a start")

    def _starts(self, store: Store) -> Iterator[tuple["Replay", RunningStatistics, Position]]:
        """Yield each place to go on from, until one is early enough for all the late readings."""
        if self.reached:
            yield self, storage.loads(self.model, self.reached.content), self.reached.position
        stored = store.checkpoints.newest_first(self.asset, fingerprint(self.model), self.base)
        for checkpoint in stored:
            position = checkpoint.position
            # A command may find that the agent has got further than it asks.
            if position.last_reading > self.end or position.before > self.until + 1:
                continue
            try:
                statistics = storage.loads(self.model, checkpoint.content)
            except ValueError as error:
                log.warning("%s: passing over an unusable checkpoint: %s", self.asset, error)
            else:
                yield replace(self, base=position.counted, reached=checkpoint), statistics, position
        yield replace(self, base=0, reached=None), RunningStatistics(self.model), Position()

    def _read(
        self,
        store: Store,
        statistics: RunningStatistics,
        start: Position,
        unread: int,
        deadline: float,
    ) -> Progress:
        checkpoints, next_due, position = list[Checkpoint](), unread / 2, start
        is_done = False
        for position in self._steps(store, statistics, start, unread):
            if monotonic() > deadline and position.counted > start.counted:
                break
            # They lie closer towards the end, where the next late reading is likeliest.
            if _SMALLEST_STEP <= position.unread <= next_due:
                checkpoints.append(Checkpoint(position, storage.dumps(statistics)))
                next_due = position.unread / 2
        else:
            position, is_done = position._replace(unread=0), True
        checkpoints.append(reached := Checkpoint(position, storage.dumps(statistics)))
        left = unread - (position.counted - start.counted)
        return Progress(
            replace(self, reached=reached, unread=left), start.counted, checkpoints, is_done
        )

    def _steps(
        self, store: Store, statistics: RunningStatistics, position: Position, unread: int
    ) -> Iterator[Position]:
        """First add what has come late for the checkpoint, and then the rest in order of time."""
        asset, history, total = self.asset, store.history, position.counted + unread
        counted, last, before = position[:3]
        if last:
            late = history.by_arrival(asset, self.since, last, self.end, before)
            for batch, last in late:
                counted += add_batch(statistics, batch)
                if statistics.has_missed_much:
                    raise TooLate
                yield Position(counted, last, before, self.correction, position.unread)
        start: int | None = max(before, to_microseconds(self.since)) if self.since else before
        while start is not None:
            size = min(max((total - counted) // 3, _SMALLEST_STEP), _LARGEST_STEP)
            batches = history.by_time(asset, self.model.channels, start, self.end, size, self.until)
            batch, start = next(batches)
            counted += add_batch(statistics, batch)
            before = max(before, batch.latest + 1) if start is None else start
            yield Position(counted, self.end, before, self.correction, max(total - counted, 0))


def statistics_until(
    store: Store, asset: str, model: CompiledModel, time: datetime, end: int | None = None
) -> RunningStatistics:
    """Return those of the readings up to a time, from the fresh start that preceded it.

    A retracted reading was wrong all along, so it never counts. A confirmation counts from when
    it was given. With ``end``, readings that were stored after that one do not.
    """
    corrections, end = store.corrections, store.history.last(asset) if end is None else end
    since, until = corrections.start(asset, time), to_microseconds(time)
    replay = Replay(asset, model, end, corrections.last(asset), since, until=until)
    statistics = storage.loads(model, replay.advance(store).checkpoints[-1].content)
    add_confirmations(statistics, store.corrections.confirmations(asset, time))
    return statistics


def add_confirmations(statistics: RunningStatistics, confirmations: Iterable[Confirmed]) -> None:
    for channel, change in confirmations:
        statistics.confirm(channel, Change(**change))


def add_batch(statistics: RunningStatistics, batch: Batch) -> int:
    """Readings of a channel that has left the model stay in the store, unused."""
    channels = statistics.model.channels
    statistics.add({k: column for k, column in batch.values.items() if k in channels}, batch.times)
    return batch.size


def fingerprint(model: CompiledModel) -> str:
    return f"{storage.model_key(model)}-{storage.VERSION}"
