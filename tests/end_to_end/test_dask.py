import subprocess
import sys

import pytest

from tests.black_boxes import site_text
from tests.rig import COMMAND, ENVIRONMENT, is_listening, unused_port, wait_for

# Each call waits at a gate, and leaves the id of the Dask worker whose process it runs in.
GATED = """
import os, pathlib, time

def margin(R, S):
    pathlib.Path(f"{os.getppid()}.busy").touch()
    while not os.path.exists("open"):
        time.sleep(0.01)
    return R - S - (S / 20) ** 3
"""


@pytest.fixture
def start(tmp_path):
    processes = []

    def start_one(*words, **keys):
        processes.append(subprocess.Popen(words, cwd=tmp_path, env=ENVIRONMENT, **keys))
        return processes[-1]

    yield start_one
    for each in processes:
        each.kill()
        each.communicate()


@pytest.fixture
def cluster(start):
    def dask(*words):
        loopback = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        return start(sys.executable, "-m", "dask", *words, *loopback)

    address = f"tcp://127.0.0.1:{(port := unused_port())}"
    scheduler = dask("scheduler", "--port", str(port))
    workers = [dask("worker", address, "--no-nanny", "--nthreads", "1") for _ in range(2)]
    wait_for(lambda: is_listening(port))
    return address, scheduler, workers


def test_a_build_outlives_a_worker_and_equals_a_local_one(
    cluster, start, tmp_path, write_site, betawatch
):
    address, scheduler, workers = cluster
    (tmp_path / "bar.py").write_text(GATED)
    site = write_site(site_text())

    def build_until_busy(*busy):
        for each in [*tmp_path.glob("*.busy"), *tmp_path.glob("open")]:
            each.unlink()
        words = "grid", "build", site, "--restart", "--scheduler", address
        build = start(*COMMAND, *words, stdout=subprocess.PIPE, text=True)
        wait_for(lambda: all((tmp_path / f"{each.pid}.busy").exists() for each in busy))
        return build

    build = build_until_busy(*workers)
    workers[0].kill()
    (tmp_path / "open").touch()
    assert build.wait(60) == 0
    remote = betawatch("grid", "export", site).stdout
    betawatch("grid", "build", site, "--restart")
    assert betawatch("grid", "export", site).stdout == remote

    build = build_until_busy(workers[1])
    scheduler.kill()
    assert "the cluster gave no answer" in build.communicate(timeout=90)[0]
    assert build.returncode == 1


def test_a_missing_extra_or_scheduler_is_named(write_site, betawatch, monkeypatch):
    command = "grid", "build", write_site(site_text()), "--scheduler"
    monkeypatch.setattr("betawatch_agent.workers.cluster.PATIENCE", 0.2)
    for address in (f"tcp://127.0.0.1:{unused_port()}", "bad://127.0.0.1:1", "127.0.0.1:port"):
        assert "No Dask scheduler answers at" in betawatch(*command, address, status=2).stderr
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "pip install distributed" in betawatch(*command, address, status=2).stderr
