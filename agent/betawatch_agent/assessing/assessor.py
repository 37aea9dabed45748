"""One asset in the running agent: from its stored readings to a recorded assessment."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from threading import Lock

from betawatch import Assessment
from betawatch.errors import BetawatchError
from betawatch.inference.jobs import Interrupted, JobLoop
from betawatch.notes import Note
from betawatch.updater import Updater
from betawatch_agent.assessing.follower import Follower
from betawatch_agent.assessing.grids.shared import SharedGrid
from betawatch_agent.assessing.prior_curve import PriorCurve
from betawatch_agent.assessing.turns import LayingTurns
from betawatch_agent.assessing.updaters import updater_for
from betawatch_agent.site.settings import Asset
from betawatch_agent.terminal.display import headline
from betawatch_agent.workers.pool import Workers
from betawatch_state.checkpoints import Position
from betawatch_state.database import StoreError
from betawatch_state.store import Store

log = logging.getLogger(__name__)

RETRY = 5  # Seconds after a failure, or after a turn was refused if none is offered.
# Seconds between plots, since each costs a commit. Large ones are rarer: they wear the disk.
PLOT_EVERY, PLOT_AT_LEAST_EVERY, PLOT_BYTES_A_SECOND = 10, 600, 5000
# Assessments that only a job's progress calls for are seconds apart, or ten times their length.
REPORT_EVERY, REPORT_SPACING = 5, 10


class Assessor:
    """It never waits for a job. Any thread may call ``run``; it calls ``wake`` to be run again."""

    def __init__(
        self,
        name: str,
        asset: Asset,
        store: Store,
        grid: SharedGrid,
        prior: PriorCurve,
        workers: Workers,
        turns: LayingTurns,
        *,
        record: Callable[[Assessment, Position], object],
        wake: Callable[[], object],
    ) -> None:
        self._name, self._asset, self._store = name, asset, store
        self._shared, self._prior, self._commit = grid, prior, record
        self._lock, self._jobs = Lock(), JobLoop(workers.run, wake)
        self._turns, self._awaits_turn = turns, False
        self._follower = Follower(name, asset.compiled, store, saves=True)
        self._updater: Updater | None = None
        self._grid_revision, self._failure = -1, ""
        self._assessed = self._next_change = self._next_report = -math.inf  # By the wall clock.
        # A start has more urgent work, so a stored plot serves for a while.
        self._next_plot = time.monotonic() + PLOT_EVERY if store.portraits.load(name) else 0.0
        self._next_plot_of_news, self._is_plotted = 0.0, True
        self.latest: Assessment | None = None
        self._recorded = Position()  # how far the latest had read the store

    @property
    def is_due(self) -> bool:
        """Whether it should run though no reading has come."""
        return self._has_expired or self._is_plot_due

    @property
    def failed(self) -> bool:
        return bool(self._failure)

    @property
    def cached_bytes(self) -> int:
        updater = self._updater
        return updater.engine.cached_bytes + updater.history.cached_bytes if updater else 0

    def run(self) -> None:
        """Bring the assessment up to date. If that fails, the assessment says so."""
        with self._lock:
            try:
                self._run()
            except Interrupted:
                pass
            except StoreError as error:
                if self._failure != str(error):
                    log.error("%s: the assessment waits for the store: %s", self._name, error)
                self._failure, self._assessed = str(error), time.time()
                self._next_change = self._assessed + RETRY

    def drop_cache(self) -> None:
        """Free the posterior's points, unless they are in use. The next run lays new ones."""
        if self._lock.acquire(blocking=False):
            try:
                if self._updater:
                    with suppress(StoreError):  # Its next run will say so.
                        self._plot_if(not self._is_plotted)
                    self._updater.drop_cache()
            finally:
                self._lock.release()

    @property
    def _has_expired(self) -> bool:
        return not self._assessed <= time.time() < self._next_change

    @property
    def _must_lay_points(self) -> bool:
        """A simulation's are laid in a worker. Others are kept until the grid has new nodes."""
        keeps_them = self.cached_bytes and self._shared.grid.revision == self._grid_revision
        is_direct = self._updater and self._updater.is_direct
        return not (keeps_them or is_direct or self._asset.compiled.simulated_because)

    @property
    def _is_plot_due(self) -> bool:
        return not self._is_plotted and time.monotonic() >= self._next_plot

    def _run(self) -> None:
        try:
            assessment, failure = self._assess(), ""
        except (StoreError, Interrupted):
            raise
        except Exception as error:
            assessment = self._give_up(error)
            failure = assessment.notes[0]
        if assessment:
            self._record(assessment)
        self._failure = failure
        self._follower.save_checkpoint_if_due()
        self._plot_if(self._is_plot_due)

    def _assess(self) -> Assessment | None:
        """Take the jobs' results, assess if that is called for, and start the next jobs."""
        follower, shared, now = self._follower, self._shared, time.time()
        has_results = self._jobs.collect()
        has_news = follower.catch_up() or self._has_expired or self.failed
        has_news, self._awaits_turn = has_news or self._awaits_turn, False
        self._jobs.start(follower.jobs())
        if not follower.statistics:
            self._assessed, self._next_change = now, math.inf
            return self._without_figures(self._lag()[0], behind=follower.behind)
        with shared.lock:
            shared.jobs.collect()
            former = self._updater
            updater = self._updater = updater_for(
                self._name,
                self._asset,
                self._store,
                follower.statistics,
                shared.grid,
                former,
                keeps_audit=True,
            )
            has_news |= updater is not former
            has_results |= shared.grid.revision != self._grid_revision
            # Between two rounds of nodes, the points would be laid only to be replaced.
            is_worth_it = has_results and not updater.jobs()
            assessment = None
            if has_news or is_worth_it:
                self._awaits_turn = self._must_lay_points and not self._turns.take(self._name)
                if self._awaits_turn:
                    self._assessed, self._next_change = now, now + RETRY
                else:
                    assessment = self._update(updater)
            elif has_results:
                self._next_change = min(self._next_change, self._next_report)
            for job in updater.jobs():
                (shared.jobs if job.key is shared.grid else self._jobs).start([job])
            shared.save()
        return assessment

    def _update(self, updater: Updater) -> Assessment:
        moment = datetime.fromtimestamp(now := time.time(), UTC)
        assessment = updater.assess(moment, notes=self._lag(), behind=self._follower.behind)
        self._assessed, self._next_change = now, now + updater.next_change(now)
        self._next_report = now + max(REPORT_EVERY, REPORT_SPACING * (time.time() - now))
        self._grid_revision = self._shared.grid.revision
        return assessment

    def _lag(self) -> list[Note]:
        if self._follower.is_current:
            return []
        count = self._follower.behind
        lack = (
            f"{count:,} stored reading(s) are not counted yet" if count else "It may be out of date"
        )
        return [("provisional", f"{lack}: the history is being read again.")]

    def _give_up(self, error: Exception) -> Assessment:
        self._jobs.cancel()
        self._follower = Follower(self._name, self._asset.compiled, self._store, saves=True)
        self._updater = None  # Both may be half updated.
        expected = isinstance(error, BetawatchError)
        note = f"The assessment failed: {error if expected else repr(error)}"
        if self._failure != note:
            log.error("%s: %s", self._name, note, exc_info=None if expected else error)
        self._assessed, self._next_change = time.time(), time.time() + RETRY
        return self._without_figures(
            ("unreliable", note), readings=self.latest.readings if self.latest else 0
        )

    def _without_figures(self, note: Note, **counts: int) -> Assessment:
        model, now = self._asset.compiled, datetime.now(UTC)
        return Assessment.unavailable(model, note, asset=self._name, time=now, **counts)

    def _record(self, assessment: Assessment) -> None:
        last, position = self.latest, self._follower.position
        is_same = last and vars(last) | {"time": assessment.time} == vars(assessment)
        if is_same and position == self._recorded:  # An all-clear may await the position.
            return
        self._commit(assessment, position)
        self._recorded = position
        if last and _findings(last) != _findings(assessment):
            # Whoever hears of a finding looks at the plots next.
            self._next_plot = min(self._next_plot, self._next_plot_of_news)
        # Without its curve, which would keep the points in memory.
        self.latest = Assessment.model_construct(**vars(assessment))
        self._is_plotted = assessment.quality == "provisional" or not self._updater
        level = logging.WARNING if assessment.quality == "unreliable" else logging.INFO
        level = level if last is None or last.quality != assessment.quality else logging.DEBUG
        if log.isEnabledFor(level):
            log.log(level, "%s: %s", self._name, headline(assessment))

    def _plot_if(self, is_wanted: bool) -> None:
        """Store the distributions for the dashboard."""
        if is_wanted and self._updater and not self._awaits_turn:
            self._next_plot = time.monotonic() + PLOT_EVERY
            with self._shared.lock:
                data = self._prior.plot_data(self._updater, datetime.now(UTC))
                self._shared.jobs.start(jobs := self._prior.jobs())
            self._store.portraits.save(self._name, text := data.model_dump_json())
            pause = min(max(PLOT_EVERY, len(text) / PLOT_BYTES_A_SECOND), PLOT_AT_LEAST_EVERY)
            now = time.monotonic()
            self._next_plot, self._next_plot_of_news = now + pause, now + pause / 10
            self._is_plotted = not jobs


def _findings(assessment: Assessment) -> set[tuple[str, str, int]]:
    return {(x.channel, x.kind, x.occasions) for x in assessment.model_check.findings}
