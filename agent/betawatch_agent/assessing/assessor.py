"""One asset in the running agent: from its stored readings to a recorded assessment."""

import logging
import math
import time
from collections.abc import Callable
from datetime import UTC, datetime
from threading import Event, Lock
from typing import Literal

from betawatch import Assessment
from betawatch.errors import BetawatchError
from betawatch.monitor import Job
from betawatch_agent.alerts import forecast_thresholds
from betawatch_agent.assessing.follower import Follower
from betawatch_agent.assessing.grids.live import LiveGrid
from betawatch_agent.assessing.plot_data import Portraitist
from betawatch_agent.site.settings import Asset
from betawatch_agent.terminal.display import headline
from betawatch_agent.workers.pool import Done, Workers
from betawatch_state.database import StoreError
from betawatch_state.store import Store

log = logging.getLogger(__name__)

RETRY = 5  # Seconds.


class Assessor:
    """Any thread may call ``run``, but only one at a time. It calls ``wake`` to be run again."""

    def __init__(
        self,
        name: str,
        asset: Asset,
        store: Store,
        grid: LiveGrid,
        workers: Workers,
        *,
        record: Callable[[Assessment], object],
        wake: Callable[[], object],
        closing: Event,
    ) -> None:
        self._name, self._asset, self._store, self._grid = name, asset, store, grid
        self._workers, self._commit, self._wake, self._closing = workers, record, wake, closing
        self._portraitist = Portraitist(store, workers)
        self._turn = Lock()
        self._follower: Follower | None = None
        self._running: dict[Job, Done] = {}
        self._failure: str | None = None
        self._holds = (-math.inf, math.inf)  # the times between which the clock changes nothing
        self.latest: Assessment | None = None

    @property
    def is_due(self) -> bool:
        """Whether it should run though no reading has come: time has passed, or it failed."""
        return not self._holds[0] <= time.time() < self._holds[1]

    @property
    def failed(self) -> bool:
        return self._failure is not None

    def run(self) -> None:
        """Bring the assessment up to date. If that fails, the assessment says so."""
        with self._turn:
            self._run()

    def cool(self) -> None:
        """Free the posterior's points, unless they are in use. The next run lays new ones."""
        if self._turn.acquire(blocking=False):
            if self._follower:
                monitor = self._follower.monitor
                monitor.use(monitor.grid)
                monitor.finding = None
            self._turn.release()

    def _run(self) -> None:
        start, wait = time.time(), float(RETRY)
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
            if self._follower and assessment:
                self._follower.save_checkpoint_if_due()
                monitor = self._follower.monitor
                with self._grid.lock:
                    wait = min(
                        monitor.next_change(start), self._portraitist.draw(monitor, self.latest)
                    )
        except StoreError as error:
            if self._failure != str(error):
                log.error("%s: the assessment waits for the store: %s", self._name, error)
            self._failure = str(error)
        finally:
            self._holds = (start, start + wait)

    def _assess(self) -> Assessment | None:
        if self._follower is None:
            thresholds = forecast_thresholds(self._asset.alerts)
            self._follower = Follower(
                self._name, self._asset.compiled, self._store, self._grid.grid, thresholds
            )
        follower = self._follower
        has_news = follower.catch_up(self._closing.is_set) or self.is_due or not self.latest
        for job, future in list(self._running.items()):
            if future.done() and not future.cancelled():
                follower.finish(job, future.result())
                del self._running[job]
        if self._closing.is_set():
            return None
        monitor = follower.monitor
        with self._grid.lock:
            if (grid := self._grid.refresh()) is not monitor.grid:
                monitor.use(grid)
            elif self._grid.busy and not has_news and not self.failed:
                self._grid.advance()  # Part of a round has come in: save it, and await the rest.
                return None
            compute: Literal["later", "never"] = "later" if self._grid.solvable else "never"
            assessment = monitor.assess(time=datetime.now(UTC), compute=compute)
            self._grid.advance()
        new = [job for job in monitor.jobs() if job not in self._running]
        for job, future in zip(new, self._workers.run(new), strict=True):
            self._running[job] = future
            future.add_done_callback(lambda _: self._wake())
        return assessment

    def _give_up(self, error: Exception) -> tuple[Assessment, str]:
        self._follower = None  # It may be half updated.
        expected = isinstance(error, BetawatchError)
        note = f"The assessment failed: {error if expected else repr(error)}"
        if self._failure != note:
            log.error("%s: %s", self._name, note, exc_info=None if expected else error)
        assessment = Assessment.unavailable(
            self._asset.compiled,
            asset=self._name,
            time=datetime.now(UTC),
            readings=self.latest.readings if self.latest else 0,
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
