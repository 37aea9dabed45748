"""Runs a command for as long as standard input stays open.

The agent holds the other end of that pipe, which the system closes even after ``kill -9``.
This file runs as a script, and imports little, since it stays in memory beside the broker.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading


def die_with_guard() -> None:
    """Have Linux end the command if the guard is killed too."""
    if sys.platform == "linux":
        import ctypes

        pr_set_pdeathsig = 1
        ctypes.CDLL(None).prctl(pr_set_pdeathsig, signal.SIGKILL)


def guard(command: list[str]) -> int:
    child = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        preexec_fn=die_with_guard if os.name == "posix" else None,
    )

    def stop_when_orphaned() -> None:
        os.read(0, 1)
        child.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(timeout=3)
        child.kill()

    threading.Thread(target=stop_when_orphaned, daemon=True).start()
    return child.wait()


if __name__ == "__main__":
    sys.exit(guard(sys.argv[1:]))
