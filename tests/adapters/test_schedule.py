from datetime import UTC, datetime, timedelta
from threading import Event

import pytest

from betawatch_adapters.schedule import Schedule
from betawatch_state.database import StoreError
from tests.rig import wait_for


@pytest.mark.parametrize("years", [-55, 55])
def test_a_job_runs_after_the_clock_has_jumped(years):
    ran = Event()
    with Schedule() as schedule:
        schedule.every(5, ran.set)
        [job] = schedule.scheduler.get_jobs()
        # Seen from a job, a jump of the clock is a jump of its next run the other way.
        job.modify(next_run_time=datetime.now(UTC) - timedelta(days=365 * years))
        schedule.follow_clock()
        assert ran.wait(60)


def test_a_job_that_keeps_failing_says_so_once(caplog):
    def job():
        raise StoreError("database is locked.")

    with Schedule() as schedule:
        schedule.every(0.01, job)
        wait_for(lambda: schedule.progress(job)() > 5)
    assert caplog.text.count("database is locked") == 1
