import os
import pickle
import subprocess
import sys
from concurrent.futures import wait
from functools import partial, reduce

import numpy as np
import pytest

from betawatch import AnalysisError, Function
from betawatch.inference.jobs import Job
from betawatch.inference.node_job import node_job
from betawatch.reliability.result import Reliability
from betawatch_agent.workers.pool import Workers
from tests.black_boxes import COMMAND, MARGIN, PROGRAM, bar, exact_beta
from tests.rig import ENVIRONMENT, wait_for

SCALAR = '{ python = "bar.py:margin" }'
NOTE_PID = "import os\nprint(os.getpid(), file=open('pids', 'a'), flush=True)\n"
# Compiled code that never lets the interpreter run a thread or a signal handler.
HANG = "import ctypes\nctypes.PyDLL(None).sleep(600)\n"


def nodes(count):
    return np.column_stack([np.linspace(45, 55, count), np.full(count, 35.0)])


def submit(workers, model, theta):
    """Return a future for each part of the nodes."""
    job = node_job("nodes", model, theta, lambda _, result: result)
    futures = workers.run(job)
    for future, part in zip(futures, job.parts, strict=True):
        future.part, future.model = part, model
    return futures


def solved(futures):
    def result(future):
        found = future.result(timeout=120)
        is_error = isinstance(found, AnalysisError)
        return Reliability.failed(future.model, len(future.part), str(found)) if is_error else found

    return reduce(Reliability.join, map(result, futures))


def pids(folder):
    path = folder / "pids"
    return [int(pid) for pid in path.read_text().split()] if path.exists() else []


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return state.stdout.strip()[:1] not in ("", "Z")


@pytest.fixture
def workers():
    with Workers(2) as started:
        yield started


@pytest.mark.parametrize(
    ("limit_state", "source", "count"),
    [('"R - S"', None, 450), (SCALAR, MARGIN, 3), (COMMAND, PROGRAM, 11)],
    ids=["expression", "python", "command"],
)
def test_every_node_is_solved_once(tmp_path, workers, limit_state, source, count):
    futures = submit(workers, bar(tmp_path, limit_state, source), nodes(count))
    theta = np.concatenate([future.part for future in futures])
    assert len(futures) > 1
    assert theta.tolist() == nodes(count).tolist()
    assert solved(futures).beta == pytest.approx(exact_beta(*theta.T), abs=1e-5)


def test_solvers_with_modules_of_the_same_name_stay_apart(tmp_path):
    with Workers(1) as workers:
        for extra in (0, 5):
            folder = tmp_path / str(extra)
            folder.mkdir()
            (folder / "loads.py").write_text(f"EXTRA = {extra}")
            model = bar(folder, SCALAR, f"import loads\n{MARGIN.strip()} - loads.EXTRA")
            beta = solved(submit(workers, model, nodes(1))).beta
            assert beta == pytest.approx(exact_beta(45, 35 + extra), abs=1e-5)


def test_worker_is_modest_and_prints_nothing_among_the_results(tmp_path, capfd, workers):
    source = "import os\nprint('nice', os.nice(0), 'threads', os.environ['OPENBLAS_NUM_THREADS'])\n"
    source += "os.system('echo from a child')\n" + MARGIN
    assert solved(submit(workers, bar(tmp_path, SCALAR, source), nodes(1))).ok.all()
    out, err = capfd.readouterr()
    assert out == ""
    assert f"nice {min(os.nice(0) + 10, 19)} threads 1" in err
    assert "from a child" in err


def test_one_crash_is_survived(tmp_path, workers):
    source = NOTE_PID + "if len(open('pids').readlines()) == 1: os._exit(1)\n" + MARGIN
    assert solved(submit(workers, bar(tmp_path, SCALAR, source), nodes(1))).ok.all()
    assert len(pids(tmp_path)) == 2


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("import ctypes; ctypes.string_at(0)", "the model's process was ended by signal 11"),
        (HANG, "one call of the model took longer than its timeout"),
    ],
    ids=["crash", "hang"],
)
def test_model_that_never_works_fails_fast(tmp_path, fault, reason):
    model = bar(tmp_path, SCALAR.replace("}", ", timeout = 0.3 }"), f"{NOTE_PID}{fault}\n{MARGIN}")
    with Workers(1) as workers:
        result = solved(submit(workers, model, nodes(200)))
    assert result.status.tolist() == ["failed"] * 200
    assert all(reason in each for each in result.reason)
    assert len(pids(tmp_path)) <= 6


def test_bad_corner_does_not_condemn_the_other_nodes(tmp_path):
    source = "def margin(R, S):\n    assert R not in (45, 46, 47, 48)\n    return R - S\n"
    with Workers(1) as workers:
        result = solved(submit(workers, bar(tmp_path, SCALAR, source), nodes(11)))
    assert result.status.tolist() == ["failed"] * 4 + ["ok"] * 7


def test_model_that_cannot_be_pickled_fails_its_nodes(tmp_path, workers):
    model = bar(tmp_path).model_copy(update={"limit_state": Function(call=lambda R, S: R - S)})
    assert "no worker process could take" in solved(submit(workers, model, nodes(1))).reason[0]


def test_node_that_crashes_costs_no_other(tmp_path, workers):
    source = "import os\ndef margin(R, S):\n    return os._exit(3) if R == 50 else R - S\n"
    result = solved(submit(workers, bar(tmp_path, SCALAR, source), nodes(5)))
    assert result.status.tolist() == ["ok", "ok", "failed", "ok", "ok"]
    assert result.reason[2] == "the model's process exited with code 3"


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("import no_such_package\n" + MARGIN, "cannot be loaded: ModuleNotFoundError"),
        ("def margin(R, S:", "cannot be loaded: SyntaxError"),
        ("def margin(R): return R", "unexpected keyword argument 'S'"),
    ],
)
def test_mistake_in_the_users_file_is_the_reason(tmp_path, workers, source, reason):
    result = solved(submit(workers, bar(tmp_path, SCALAR, source), nodes(1)))
    assert result.status[0] == "failed"
    assert reason in result.reason[0]


def test_file_edited_after_the_site_was_read_is_not_used(tmp_path, workers):
    model = bar(tmp_path, SCALAR, MARGIN)
    (tmp_path / "bar.py").write_text(MARGIN.replace("R - S", "R - 2 * S"))
    assert "have changed" in solved(submit(workers, model, nodes(1))).reason[0]


def test_time_limit_ends_a_command_and_its_children(tmp_path, workers):
    (tmp_path / "run.sh").write_text("sleep 600 & echo $! >> pids; wait")
    model = bar(tmp_path, '{ command = ["sh", "run.sh"], timeout = 0.3 }')
    assert "timeout" in solved(submit(workers, model, nodes(1))).reason[0]
    assert len(pids(tmp_path)) == 2
    wait_for(lambda: not any(map(is_running, pids(tmp_path))))


def test_stuck_asset_holds_up_no_other_and_closing_cancels_it(tmp_path, workers):
    stuck = submit(workers, bar(tmp_path, SCALAR, NOTE_PID + HANG + MARGIN), nodes(50))
    wait_for(lambda: len(pids(tmp_path)) == 2)
    assert solved(submit(workers, bar(tmp_path, '"R - S"'), nodes(450))).ok.all()
    assert len(pids(tmp_path)) == 2

    workers.close()
    assert not wait(stuck, timeout=0).not_done
    assert all(future.cancelled() for future in stuck)
    assert not any(map(is_running, pids(tmp_path)))


def test_requests_take_turns(tmp_path):
    model, order = bar(tmp_path, SCALAR, MARGIN), []
    with Workers(1) as workers:
        requests = [submit(workers, model, nodes(count)) for count in (300, 300, 2)]
        for number, futures in enumerate(requests):
            for future in futures:
                future.add_done_callback(lambda _, number=number: order.append(number))
        solved(requests[2])
    assert order.index(2) < 100


def test_idle_worker_exits_and_another_starts_on_demand(tmp_path):
    model = bar(tmp_path, SCALAR, NOTE_PID + MARGIN)
    with Workers(1, idle=0.05) as workers:
        for count in (1, 2):
            assert solved(submit(workers, model, nodes(1))).ok.all()
            assert len(pids(tmp_path)) == count
            wait_for(lambda: not is_running(pids(tmp_path)[-1]))


def test_worker_and_its_children_die_with_a_killed_parent(tmp_path):
    source = NOTE_PID + "os.system('sleep 600 & echo $! >> pids')\n" + HANG + MARGIN
    script = (
        "import pickle, sys; from betawatch_agent.workers.pool import Workers; "
        "from betawatch.inference.node_job import node_job; "
        "Workers().run(node_job(0, *pickle.load(sys.stdin.buffer), print))[0].result()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, env=ENVIRONMENT
    ) as parent:
        try:
            parent.stdin.write(pickle.dumps((bar(tmp_path, SCALAR, source), nodes(1))))
            parent.stdin.close()
            wait_for(lambda: len(pids(tmp_path)) == 2)
            assert all(map(is_running, pids(tmp_path)))
        finally:
            parent.kill()
    wait_for(lambda: not any(map(is_running, pids(tmp_path))))


def test_background_jobs_go_one_at_a_time_and_hold_up_no_other(tmp_path, workers):
    model = bar(tmp_path, '"R - S"')
    hang = partial(subprocess.run, cwd=tmp_path)
    for key in range(5):
        parts = [["sh", "-c", "echo $$ >> pids; exec sleep 600"]]
        workers.run(Job(key, "replays", model, hang, parts, print, background=True))
    wait_for(lambda: pids(tmp_path))
    assert solved(submit(workers, model, nodes(450))).ok.all()
    assert len(pids(tmp_path)) == 1


def test_a_background_job_does_not_wait_behind_a_queue_of_nodes(tmp_path, workers):
    submit(workers, model := bar(tmp_path, SCALAR, HANG + MARGIN), nodes(50))
    (future,) = workers.run(Job("b", "replays", model, abs, [-1], print, background=True))
    assert future.result(timeout=60) == 1


def test_parts_that_fail_condemn_no_others_unless_the_job_gives_up(tmp_path, workers):
    futures = workers.run(
        Job("j", "data sets", bar(tmp_path, '"R - S"'), abs, [*"abcd", -1], print)
    )
    assert futures[-1].result(timeout=60) == 1
