"""Keeps an asset's running statistics in step with the readings and corrections in the store."""

import logging
import time
from datetime import datetime
from pathlib import Path

from betawatch.errors import AnalysisError
from betawatch.inference.jobs import Job, JobLoop
from betawatch.model.compiled import CompiledModel
from betawatch.series import storage
from betawatch.series.statistics import RunningStatistics, TooLate
from betawatch_agent.assessing.replay import (
    SLICE,
    Progress,
    Replay,
    add_batch,
    add_confirmations,
    fingerprint,
)
from betawatch_state.checkpoints import Checkpoint, Position
from betawatch_state.database import EARLIEST
from betawatch_state.store import Store

log = logging.getLogger(__name__)

# Values that are read without a job, at about 2 µs each. New ones must be read anyway, and two
# seconds of a backlog should fit.
MOST_AT_ONCE, MOST_NEW = 20_000, 100_000
CHECKPOINT_EVERY = 1000  # Values for each channel, and so about the most that a restart reads.
# Large checkpoints, as of readings that wait for a covariate, are rarer: they wear the disk.
_BYTES_A_VALUE = 200


class Follower:
    """While history is being read again, the former ``statistics`` go on taking new readings.

    So an alert can still fire. They are replaced when the replay ends.
    """

    def __init__(
        self, name: str, model: CompiledModel, store: Store, *, saves: bool = False
    ) -> None:
        """Only the agent ``saves`` checkpoints."""
        self._name, self._model, self._store, self._saves = name, model, store, saves
        self._least_spacing = min(CHECKPOINT_EVERY * len(model.channels) or 1, MOST_AT_ONCE // 2)
        self._spacing = self._least_spacing
        self.statistics: RunningStatistics | None = None
        self._position, self._saved = Position(), 0
        self._skipped = 0  # values that the statistics lack
        self.is_current = False  # They lack none, and hold none that no longer counts.
        self._replay: Replay | None = None

    @property
    def position(self) -> Position:
        return self._position

    @property
    def behind(self) -> int:
        """How many stored values the statistics do not count yet."""
        return self._skipped + (self._replay.unread if self._replay and not self.statistics else 0)

    def catch_up(self) -> bool:
        """Do what takes little time, leave the rest to ``jobs``, and say if anything was new."""
        store, name, position = self._store, self._name, self._position
        correction, end = store.corrections.last(name), store.history.last(name)
        if correction != position.correction:
            self._position, self.is_current = position._replace(correction=correction), False
        if end > position.last_reading:
            self._read_new(end)
        if not self.is_current and not self._replay:
            replay = Replay(name, self._model, end, correction, store.corrections.start(name))
            most = MOST_AT_ONCE if store.path else float("inf")  # No worker can open one in memory.
            self._take(None, replay.advance(store, most=most))
        return self._position != position

    def complete(self, jobs: JobLoop) -> RunningStatistics:
        """Return the statistics of all that is stored now, however long that takes."""
        self.catch_up()
        jobs.finish(self.jobs)
        assert self.statistics is not None
        return self.statistics

    def jobs(self) -> list[Job]:
        if not self._replay:
            return []
        parts = [self._store.path]
        return [
            Job(
                self,
                "stretches of history",
                self._model,
                self._replay,
                parts,
                self._take,
                background=True,
            )
        ]

    def save_checkpoint_if_due(self) -> None:
        statistics, position = self.statistics, self._position
        if statistics and self.is_current and position.counted - self._saved >= self._spacing:
            populations = statistics.plain.populations.values()
            # A first stage that failed may work after a restart, so it is not kept.
            if not any(stage.trouble for each in populations for stage in each.stages):
                self._save([Checkpoint(position, storage.dumps(statistics))], self._saved)

    def _read_new(self, end: int) -> None:
        history, name, last = self._store.history, self._name, self._position.last_reading
        since = self._store.corrections.start(name) if self._position.correction else None
        if not (self.statistics or self._replay):
            self._pass(end)  # The first replay, which begins now, will read them.
            return
        count = (
            history.count(name, since, last, end)
            if end - last > MOST_NEW or not self.statistics
            else 0
        )
        if not self.statistics or count > MOST_NEW:
            self._pass(end, skipped=count)
            return
        for batch, looked_at in history.by_arrival(name, since, last, end):
            taken = batch
            try:
                add_batch(self.statistics, batch)
            except TooLate:  # Those that are in time may be the ones that call for an alert.
                taken = batch.from_time(self._position.before)
                add_batch(self.statistics, taken)
            self._pass(looked_at, taken.size, batch.size - taken.size, taken.latest)
        self.is_current &= not self.statistics.has_missed_much

    def _pass(self, last: int, counted: int = 0, skipped: int = 0, latest: int = EARLIEST) -> None:
        """Move on at once, so that an error in the next batch cannot make this one count twice."""
        was = self._position
        self._position = Position(
            was.counted + counted, last, max(was.before, latest + 1), was.correction
        )
        self._skipped += skipped
        self.is_current &= not skipped

    def _take(self, _: Path | None, progress: Progress | AnalysisError) -> None:
        if isinstance(progress, AnalysisError):  # If the store is at fault, that will show here.
            log.warning("%s: no worker could read the history: %s", self._name, progress)
            assert self._replay is not None
            progress = self._replay.advance(self._store, seconds=SLICE)
        self._replay, start, checkpoints, is_done = progress
        if is_done:
            self._position, content = checkpoints[-1]
            self.statistics, self._replay = storage.loads(self._model, content), None
            add_confirmations(self.statistics, self._store.corrections.confirmations(self._name))
            self._saved, self._skipped, self.is_current = start, 0, True
        if checkpoints and checkpoints[-1].position.counted - start >= self._spacing:
            self._save(checkpoints, start)

    def _save(self, checkpoints: list[Checkpoint], after: int) -> None:
        if self._saves:
            self._store.checkpoints.save(self._name, fingerprint(self._model), checkpoints, after)
            self._saved = checkpoints[-1].position.counted
            self._spacing = max(self._least_spacing, len(checkpoints[-1].content) // _BYTES_A_VALUE)


def confirmed_starts(store: Store, name: str, model: CompiledModel) -> dict[str, datetime]:
    """Return the channels whose history a confirmation sets aside, and the time up to which."""
    if not store.corrections.confirmations(name):
        return {}
    state = Follower(name, model, store).complete(JobLoop()).state(time.time())
    return {
        channel: start
        for channel, series in state.series.items()
        if (start := series.counts_from(state.confirmed.get(channel, ())))
    }
