"""Slots on a Dask cluster. Dask places the calls, and repeats those of a worker that is lost.

Each thread of a Dask worker hands its calls to a process of its own, as a local build does, so
that a solver's crash or time limit costs the cluster nothing.
"""

import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

from betawatch import AnalysisError
from betawatch.errors import BetawatchError
from betawatch.model.compiled import CompiledModel
from betawatch_adapters.solvers import obstacle
from betawatch_agent.workers.pool import Workers
from betawatch_agent.workers.slots import LocalSlot

IN_FLIGHT = 100  # Calls, at least: a cluster that grows with its queue must see one.
PATIENCE = 10  # Seconds for the scheduler to answer.
IDLE = 30  # Seconds after which a Dask worker ends a process that it has not used.


@contextmanager
def cluster_workers(address: str, processes: int | None = None) -> Iterator[Workers]:
    try:
        from distributed import Client
    except ImportError:
        raise BetawatchError(
            "--scheduler needs Dask, which is optional. Run: pip install distributed"
        ) from None
    try:
        client: Any = Client(address, timeout=PATIENCE, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise BetawatchError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        if not (threads := sum(client.nthreads().values())):
            print("The cluster has no workers yet. Waiting for one.", file=sys.stderr)
        in_flight = processes or max(IN_FLIGHT, 2 * threads)
        with Workers(in_flight, new_slot=lambda: _DaskSlot(client)) as workers:
            yield workers


class _DaskSlot:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._stopped = threading.Event()

    def call(self, model: CompiledModel, function: Callable[..., Any], *arguments: object) -> Any:
        try:
            # Only a worker unpickles these, so the scheduler need not have betawatch.
            task = pickle.dumps((model, function)), pickle.dumps(arguments)
            future = self._client.submit(_remote_function(), *task, pure=False)
            while not self._stopped.is_set():
                with suppress(TimeoutError):
                    return pickle.loads(future.result(timeout=1))
            return AnalysisError("the workers were closed")
        except Exception as error:
            cause = " ".join(str(error).split())[:200]
            return AnalysisError(f"the cluster gave no answer: {type(error).__name__}: {cause}")

    def release(self) -> None:
        """A Dask worker frees its own processes."""

    def stop(self) -> None:
        self._stopped.set()


def _remote_function() -> Callable[[bytes, bytes], bytes]:
    def betawatch_nodes(work: bytes, arguments: bytes) -> bytes:  # Local, so it is sent by value.
        from betawatch_agent.workers.cluster import serve

        return serve(work, arguments)

    return betawatch_nodes


class _ThreadState(threading.local):
    """What a Dask worker's thread keeps between calls."""

    def __init__(self) -> None:
        self.slot = LocalSlot()
        self.load = lru_cache(maxsize=1)(pickle.loads)  # The same model keeps its process.
        self.timer = threading.Timer(IDLE, self.slot.release)


_thread = _ThreadState()


def serve(work: bytes, arguments: bytes) -> bytes:
    """Make one call, on a thread of a Dask worker."""
    model, function = _thread.load(work)
    if reason := obstacle(model):
        return pickle.dumps(AnalysisError(f"on a worker of the cluster, {reason}"))
    _thread.timer.cancel()
    if _thread.timer.is_alive():
        _thread.timer.join()
    answer = _thread.slot.call(model, function, *pickle.loads(arguments))
    _thread.timer = threading.Timer(IDLE, _thread.slot.release)
    _thread.timer.daemon = True
    _thread.timer.start()
    return pickle.dumps(answer)
