"""A place in which one call of slow mathematics runs at a time."""

import threading
from collections.abc import Callable
from typing import Any, Protocol

from betawatch import AnalysisError
from betawatch.model.compiled import CompiledModel
from betawatch_adapters.solvers.solver import SolverCrash
from betawatch_agent.workers.process import WorkerProcess


class Slot(Protocol):
    def call(self, model: CompiledModel, function: Callable[..., Any], *arguments: object) -> Any:
        """Return the result, or else an ``AnalysisError``."""

    def release(self) -> None:
        """Free what the last call has left."""

    def stop(self) -> None:
        """End the running call from another thread, and refuse any more."""


class LocalSlot:
    """A thread's place for one process. Expressions share a process; a black box gets its own."""

    def __init__(self) -> None:
        self._process: WorkerProcess | None = None
        self._black_boxes: list[int] = []
        self._lock = threading.Lock()
        self._stopped = False

    def call(self, model: CompiledModel, function: Callable[..., Any], *arguments: object) -> Any:
        """Return the result, or the ``AnalysisError`` left after a second try in a new process."""
        if (black_boxes := [id(each) for each in model.functions]) != self._black_boxes:
            self.release()
        self._black_boxes, self._model = black_boxes, model  # kept, so that no id is reused
        for _attempt in range(2):
            try:
                return self._worker().call(function, *arguments)
            except SolverCrash as crash:
                reason = str(crash)
            except Exception as error:
                reason = f"no worker process could take the model: {error}"
            self.release()
        return AnalysisError(reason)

    def release(self) -> None:
        with self._lock:
            if self._process:
                self._process.close()
            self._process = None

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            if self._process:
                self._process.kill()

    def _worker(self) -> WorkerProcess:
        with self._lock:
            if self._stopped:
                raise SolverCrash("the workers were closed")
            self._process = self._process or WorkerProcess()
            return self._process
