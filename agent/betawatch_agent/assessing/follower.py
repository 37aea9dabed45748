"""Keeps an asset's monitor in step with the readings and corrections in the store."""

import logging
from collections.abc import Callable
from typing import Any

from betawatch import AnalysisError, Monitor
from betawatch.assessment.result import Threshold
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.first_stage import FirstStage, Stage
from betawatch.model.compiled import CompiledModel
from betawatch.monitor import Job
from betawatch.series import storage
from betawatch.series.statistics import RunningStatistics, TooLate
from betawatch.surrogate.grid import Grid
from betawatch_state.checkpoints import Checkpoint
from betawatch_state.database import to_microseconds
from betawatch_state.history import Batch
from betawatch_state.store import Store

log = logging.getLogger(__name__)

CHECKPOINT_EVERY = 1000  # Observations, and so the most that a restart reads again.


class Follower:
    """``monitor`` is replaced whenever history has to be read again."""

    monitor: Monitor
    _last: int  # the last reading that has been looked at

    def __init__(
        self,
        name: str,
        model: CompiledModel,
        store: Store,
        grid: Grid,
        thresholds: dict[str, Threshold] | None = None,
    ) -> None:
        self._name, self._model, self._store = name, model, store
        self._thresholds, self._unsaved = thresholds, 0
        self._correction = store.corrections.last(name)
        self._begin(grid, *self._restored())

    def catch_up(self, is_closing: Callable[[], bool] = bool) -> bool:
        """Add what has been stored since the last call, and say whether there was anything."""
        store, name, before = self._store, self._name, (self._last, self._correction)
        if (correction := store.corrections.last(name)) != self._correction:
            self._correction = correction
            self._begin(self.monitor.grid)
        if (end := store.history.last(name)) > self._last:
            since = store.corrections.start(name)
            try:
                for batch, last in store.history.by_arrival(name, since, self._last, end):
                    self._add(batch)
                    self._last = last
                    if is_closing():
                        break
                is_whole = not self.monitor.record.has_missed_much
            except TooLate:
                is_whole = False
            if not is_whole:
                self._begin(self.monitor.grid)
                start = to_microseconds(since) if since else None
                for batch, _ in store.history.by_time(name, self._model.channels, start, end):
                    self._add(batch)
                self._last = end
        for job in self.monitor.record.plain.waiting:
            if text := store.stages.load(job.key):
                self.monitor.finish(job, Stage.loads(text))
        return before != (self._last, self._correction)

    def finish(self, job: Job, result: Any) -> None:
        if isinstance(job, FirstStage) and not isinstance(result, AnalysisError):
            self._store.stages.save(job.key, result.dumps())
        self.monitor.finish(job, result)

    def save_checkpoint_if_due(self) -> None:
        populations = self.monitor.record.plain.populations.values()
        # A first stage that failed may work after a restart, so it is not kept.
        is_sound = not any(stage.trouble for each in populations for stage in each.stages)
        if self._unsaved >= CHECKPOINT_EVERY and is_sound:
            content = storage.dumps(self.monitor.record)
            self._store.checkpoints.save(
                self._name, Checkpoint(self._fingerprint, self._last, content)
            )
            self._unsaved = 0

    @property
    def _fingerprint(self) -> str:
        return f"{Evidence(self._model).fingerprint}-{storage.VERSION}-{self._correction}"

    def _restored(self) -> tuple[RunningStatistics | None, int]:
        if checkpoint := self._store.checkpoints.load(self._name, self._fingerprint):
            try:
                return storage.loads(self._model, checkpoint.content), checkpoint.last_reading
            except Exception as error:
                log.warning(
                    "%s: reading all history, as the checkpoint is unusable: %r", self._name, error
                )
        return None, 0

    def _begin(self, grid: Grid, record: RunningStatistics | None = None, last: int = 0) -> None:
        record, self._last = record or RunningStatistics(self._model), last
        self.monitor = Monitor(
            self._model, name=self._name, grid=grid, record=record, thresholds=self._thresholds
        )

    def _add(self, batch: Batch) -> None:
        # Readings of a channel that has left the model stay in the store, unused.
        known = {
            name: column for name, column in batch.values.items() if name in self._model.channels
        }
        self.monitor.add(known, times=batch.times)
        self._unsaved += len(batch.times)
