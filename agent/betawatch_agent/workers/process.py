"""One process for slow mathematics: the agent's end of it, and the loop that runs inside it."""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from multiprocessing.connection import Connection, Pipe
from typing import Any

from betawatch import AnalysisError
from betawatch_adapters.solvers.solver import SolverCrash, describe_exit

_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)

# The guard's input closes when the agent ends, however it ends. The worker could not watch for
# that itself while compiled code holds its interpreter.
_GUARD = "import os; os.read(0, 1); os.killpg(0, 9)"

# The import path is an argument because PYTHONPATH would reach the solver's commands too.
_WORKER = (
    "import os, sys; os.nice(10); sys.path[:] = sys.argv[2:]; "
    "from betawatch_agent.workers.process import serve; serve(int(sys.argv[1]))"
)


class WorkerProcess:
    """A fresh interpreter in a process group of its own, which also holds whatever it starts."""

    def __init__(self) -> None:
        self._guard = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _GUARD],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            process_group=0,
        )
        try:
            self._connection, far_end = Pipe()
            with far_end:
                self._worker = subprocess.Popen(
                    [sys.executable, "-c", _WORKER, str(far_end.fileno())]
                    + [os.path.abspath(entry) for entry in sys.path],  # noqa: PTH100
                    stdin=subprocess.DEVNULL,
                    stdout=2,  # standard output is for results
                    env=os.environ | _ONE_THREAD,
                    pass_fds=[far_end.fileno()],
                    process_group=self._guard.pid,
                )
        except OSError:
            self._guard.communicate()
            raise

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        """Return its result or ``AnalysisError``. After ``SolverCrash`` only ``close`` is left."""
        pickled = pickle.dumps(function)
        try:
            self._connection.send((pickled, arguments))
            # A crash does not close the connection if the model has forked.
            while not self._connection.poll(0.5):
                if self._worker.poll() is not None:
                    raise EOFError
            answer = self._connection.recv()
        except (EOFError, OSError):
            raise SolverCrash(self._cause_of_death()) from None
        if isinstance(answer, str):
            raise SolverCrash(answer)
        return answer

    def kill(self) -> None:
        """End the whole group at once. Another thread may call this during ``call``."""
        if self._guard.returncode is None:  # until the guard is reaped, the id is not reused
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._guard.pid, signal.SIGKILL)

    def close(self) -> None:
        self.kill()
        self._connection.close()
        self._worker.wait()
        self._guard.communicate()

    def _cause_of_death(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self._worker.wait(5)
        self.kill()
        if (code := self._worker.wait()) == -signal.SIGALRM:
            return "one call of the model took longer than its timeout"
        return f"the model's process {describe_exit(code)}"


def serve(descriptor: int) -> None:
    """Answer each request with a result, or with the reason why there is none."""
    os.set_inheritable(descriptor, False)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)  # time limits rely on it
    connection = Connection(descriptor)
    load = lru_cache(maxsize=1)(pickle.loads)  # so that what a model has cached is kept
    with suppress(EOFError, ConnectionError):
        while True:
            pickled, arguments = connection.recv()
            answer: object
            try:
                answer = load(pickled)(*arguments)
            except AnalysisError as error:
                answer = error
            except SolverCrash as crash:
                answer = str(crash)
            except Exception as error:
                answer = f"{type(error).__name__}: {error}"
            sys.stdout.flush()  # this process ends by being killed
            connection.send(answer)
