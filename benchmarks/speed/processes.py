"""What Linux counts of the agent and its workers."""

import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import NamedTuple

import psutil


class Usage(NamedTuple):
    cpu: float  # seconds
    written: float  # bytes


@dataclass
class Peaks:
    """In MiB. One process's is its ``VmHWM``: the most that was ever resident, as Linux keeps it.

    The total is the proportional set size (PSS), which counts a shared page once. Linux keeps no
    peak of that, so it is sampled, and may miss a brief one.
    """

    agent: float = 0
    worker: float = 0  # the largest
    total: float = 0

    def __str__(self) -> str:
        return f"{self.agent:.0f} MiB (a worker {self.worker:.0f}, all together {self.total:.0f})"


def with_workers(agent: psutil.Process) -> list[psutil.Process]:
    return [agent, *agent.children(recursive=True)]


def usage(agent: psutil.Process) -> Usage:
    """Return the totals so far. Those of an ended worker have passed to its parent.

    The bytes are ``write_bytes`` of /proc/PID/io: whole pages, as they go to the disk, without
    pipes and sockets. The file system's own journal is not among them.
    """
    while True:
        with suppress(psutil.NoSuchProcess):  # A worker has just ended, so count again.
            processes = with_workers(agent)
            return Usage(
                sum(sum(each.cpu_times()[:4]) for each in processes),
                sum(each.io_counters().write_bytes for each in processes),
            )
        if not agent.is_running():
            raise psutil.NoSuchProcess(agent.pid)


def wait_until_idle(agent: psutil.Process, most: int = 1800) -> None:
    """Wait for a second in which they use almost no CPU, and none is waiting for it."""
    for _ in range(most):
        before = usage(agent).cpu
        time.sleep(1)
        with suppress(psutil.NoSuchProcess):
            states = [each.status() for each in with_workers(agent)]
            if usage(agent).cpu - before < 0.05 and psutil.STATUS_RUNNING not in states:
                return


@contextmanager
def peaks_of(agent: psutil.Process) -> Iterator[Peaks]:
    """Follow the memory during the block. The peaks are complete once it has ended."""
    peaks, done = Peaks(), Event()

    def sample() -> None:
        while not done.wait(0.25):
            with suppress(psutil.NoSuchProcess, FileNotFoundError, ProcessLookupError):
                processes = with_workers(agent)
                total = sum(each.memory_full_info().pss for each in processes) / 2**20
                peaks.total = max(peaks.total, total)
                # Between fork and exec, a new worker shows the agent's command and memory.
                workers = [each for each in processes if each.cmdline() != agent.cmdline()]
                peaks.worker = max([peaks.worker, *map(_high_water_mark, workers)])

    with ThreadPoolExecutor(1) as thread:
        sampling = thread.submit(sample)
        try:
            yield peaks
        finally:
            done.set()
        sampling.result()
    peaks.agent = _high_water_mark(agent)


def _high_water_mark(process: psutil.Process) -> float:
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0  # One that is ending has none.
