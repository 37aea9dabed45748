"""What Linux counts of the agent and its workers."""

from contextlib import suppress
from typing import NamedTuple

import psutil


class Usage(NamedTuple):
    cpu: float  # seconds
    written: float  # bytes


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
