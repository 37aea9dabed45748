"""Periodic work, on a gateway whose clock may jump by years in either direction."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Self

from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.interval import IntervalTrigger

from betawatch.errors import BetawatchError

log = logging.getLogger(__name__)


class _Every(IntervalTrigger):  # type: ignore[misc]
    """Counts from now. Its parent would list every run since 1970 when the clock is first set."""

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        interval: timedelta = self.interval
        return now + interval


class Schedule:
    def __init__(self) -> None:
        self.scheduler = BackgroundScheduler(
            timezone=UTC, job_defaults={"misfire_grace_time": None}
        )
        self._runs: dict[Callable[[], object], int] = {}

    def progress(self, job: Callable[[], object]) -> Callable[[], int]:
        """For a watchdog: return what counts the job's runs."""
        return lambda: self._runs.get(job, 0)

    def __enter__(self) -> Self:
        self.scheduler.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.scheduler.shutdown()

    def every(self, seconds: float, *jobs: Callable[[], object]) -> None:
        """Run these in turn, on one thread. That is cheaper, but one that waits delays the rest."""
        troubles: dict[Callable[[], object], str] = {}

        def run() -> None:
            for job in jobs:
                try:
                    job()
                    troubles.pop(job, None)
                except Exception as error:
                    if troubles.get(job) != str(error):  # Once, and not every second.
                        unexpected = not isinstance(error, BetawatchError)
                        log.warning("Periodic work is put off: %s", error, exc_info=unexpected)
                    troubles[job] = str(error)
                self._runs[job] = self._runs.get(job, 0) + 1

        self.scheduler.add_job(run, _Every(seconds=seconds, timezone=UTC), name=jobs[0].__name__)

    def follow_clock(self) -> None:
        """Bring back the jobs that a clock set back has left in the future. Call it often."""
        for job in self.scheduler.get_jobs():
            now = datetime.now(UTC)
            if job.next_run_time > now + job.trigger.interval:
                job.modify(next_run_time=now)
