from threading import Event

from betawatch_agent.assessing.coalescer import Coalescer
from tests.rig import wait_for


def test_requests_during_a_run_merge_into_one_more_and_hold_up_no_other_key():
    runs, release = [], Event()

    def job(key):
        runs.append(key)
        if key == "slow":
            release.wait(60)

    with Coalescer(job) as coalescer:
        coalescer.request("slow")
        wait_for(lambda: runs)
        for _ in range(100):
            coalescer.request("slow")
        coalescer.request("quick")
        wait_for(lambda: "quick" in runs)
        release.set()
        wait_for(lambda: len(runs) == 3)
    assert runs == ["slow", "quick", "slow"]


def test_a_job_that_raises_can_run_again(caplog):
    with Coalescer(lambda key: 1 / 0) as coalescer:
        for runs in (1, 2):
            coalescer.request("a")
            assert wait_for(lambda runs=runs: len(caplog.records) == runs)
