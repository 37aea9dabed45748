"""One asset in the running agent: from its stored readings to a recorded assessment."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime
from threading import Event

from agent.display import headline
from agent.evidence import feed, restore
from agent.live_grid import LiveGrid
from agent.site import Asset
from betawatch import Assessment, Monitor
from betawatch.errors import BetawatchError
from state.checkpoints import Checkpoint
from state.database import StoreError
from state.store import Store

log = logging.getLogger(__name__)

CHECKPOINT_EVERY = 1000  # Observations, and so the most that a restart reads again.


class Assessor:
    """Any thread may call ``run``, but only one at a time."""

    def __init__(
        self,
        name: str,
        asset: Asset,
        store: Store,
        grid: LiveGrid,
        *,
        record: Callable[[Assessment], object],
        closing: Event,
    ) -> None:
        self._name, self._asset, self._store, self._grid = name, asset, store, grid
        self._commit, self._closing = record, closing
        self._monitor: Monitor | None = None
        self._last_reading = self._since_checkpoint = 0
        self._failure: str | None = None
        self.latest: Assessment | None = None

    @property
    def failed(self) -> bool:
        """Whether the last run failed, so that another is due even if no reading arrives."""
        return self._failure is not None

    def run(self) -> None:
        """Bring the assessment up to date. If that fails, the assessment says so."""
        try:
            try:
                assessment = self._assess()
                failure = None
            except StoreError:
                raise
            except Exception as error:
                assessment, failure = self._give_up(error)
            if assessment is not None:
                self._record(assessment)
            self._failure = failure
        except StoreError as error:
            if self._failure != str(error):
                log.error("%s: the assessment waits for the store: %s", self._name, error)
            self._failure = str(error)

    def _assess(self) -> Assessment | None:
        monitor, before = self._monitor, self._last_reading
        if monitor is None:
            evidence, self._last_reading = restore(self._store, self._name, self._asset)
            monitor = self._monitor = Monitor(self._asset, name=self._name, evidence=evidence)
        self._catch_up(monitor)
        if self._closing.is_set():
            return None
        with self._grid.lock:
            grid = self._grid.refresh()
            if grid is not monitor.grid:
                monitor = Monitor(
                    self._asset, name=self._name, grid=grid, evidence=monitor.evidence
                )
                self._monitor = monitor
            elif self._grid.busy and self._last_reading == before and self._failure is None:
                self._grid.advance()  # Part of a round has come in: save it, and await the rest.
                return None
            assessment = monitor.assess(
                time=datetime.now(UTC), compute="later" if self._grid.solvable else "never"
            )
            self._grid.advance()
        return assessment

    def _catch_up(self, monitor: Monitor) -> None:
        batches = feed(monitor, self._asset, self._store, self._name, after=self._last_reading)
        for last_reading, count in batches:
            self._last_reading = last_reading
            self._since_checkpoint += count
            if self._closing.is_set():
                break
        if self._since_checkpoint >= CHECKPOINT_EVERY:
            evidence = monitor.evidence
            checkpoint = Checkpoint(evidence.fingerprint, self._last_reading, evidence.dumps())
            self._store.checkpoints.save(self._name, checkpoint)
            self._since_checkpoint = 0

    def _give_up(self, error: Exception) -> tuple[Assessment, str]:
        monitor, self._monitor = self._monitor, None  # It may be half updated.
        expected = isinstance(error, BetawatchError)
        note = f"The assessment failed: {error if expected else repr(error)}"
        if self._failure != note:
            log.error("%s: %s", self._name, note, exc_info=None if expected else error)
        assessment = Assessment.unavailable(
            self._asset,
            asset=self._name,
            time=datetime.now(UTC),
            readings=monitor.evidence.readings if monitor else 0,
            note=note,
        )
        return assessment, note

    def _record(self, assessment: Assessment) -> None:
        last = self.latest
        if last and last.model_copy(update={"time": assessment.time}) == assessment:
            return
        self._commit(assessment)
        self.latest = assessment
        level = logging.WARNING if assessment.quality == "unreliable" else logging.INFO
        is_news = last is None or last.quality != assessment.quality
        log.log(level if is_news else logging.DEBUG, "%s: %s", self._name, headline(assessment))
