"""Shares worker processes among the assets that want nodes solved or simulations run.

The standard pools do not fit: they serve first come first, keep idle processes, and leave a
solver's own children running after a time limit or a ``kill -9``.
"""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from betawatch import AnalysisError, Function
from betawatch.arrays import Array
from betawatch.model.compiled import CompiledModel
from betawatch.monitor import Job
from betawatch.reliability.result import Reliability
from betawatch.reliability.solve import solve
from betawatch_agent.workers.slots import LocalSeat, Seat

Solved = Future[tuple[Array, Reliability]]
Done = Future[Any]  # of a job's result, or of its AnalysisError

# Chunks that may fail in a row before the rest are given up. A model that has worked gets more.
_PATIENCE_AT_FIRST = 3
_PATIENCE = 10


@dataclass(eq=False)
class _Request:
    """The chunks of nodes of one ``submit``, or the jobs of one ``run``."""

    model: CompiledModel
    waiting: deque[tuple[Array | Job, Done]]
    running: int = 0
    last_turn: float = 0
    patience: int = _PATIENCE_AT_FIRST
    last_failure: str = ""


class Workers:
    """Solves nodes in up to ``processes`` processes, which exit after ``idle`` seconds unused.

    One more process may serve a request that has none, so that it need not wait for another
    asset's slow nodes.
    """

    def __init__(
        self,
        processes: int | None = None,
        *,
        idle: float = 5,
        new_seat: Callable[[], Seat] = LocalSeat,
    ) -> None:
        self._new_seat = new_seat
        self._processes = processes or _usable_cores()
        self._idle = idle
        self._changed = threading.Condition()
        self._requests: list[_Request] = []
        self._seats: dict[Seat, threading.Thread] = {}
        self._running = 0
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def submit(self, model: CompiledModel, theta: Array) -> list[Solved]:
        """Return a future for each chunk of the nodes, giving that chunk's θ and its β.

        A future never holds an exception: nodes that could not be solved have status "failed".
        """
        size = _chunk_size(model, len(theta))
        chunks = [theta[at : at + size] for at in range(0, len(theta), size)]
        return self._queue(CompiledModel.of(model, channels={}), chunks)

    def run(self, jobs: Sequence[Job]) -> list[Done]:
        """Return a future for each of one asset's jobs. It never holds an exception."""
        return self._queue(jobs[0].model, jobs) if jobs else []

    def _queue(self, model: CompiledModel, tasks: Sequence[Array | Job]) -> list[Done]:
        futures = [Done() for _ in tasks]
        with self._changed:
            if self._closed:
                _cancel(futures)
            elif tasks:
                self._requests.append(_Request(model, deque(zip(tasks, futures, strict=True))))
                self._add_seats()
                self._changed.notify_all()
        return futures

    def close(self) -> None:
        """End every process now, and cancel the futures that are not done."""
        with self._changed:
            self._closed = True
            requests, self._requests = self._requests, []
            seats = dict(self._seats)
            self._changed.notify_all()
        for seat in seats:
            seat.stop()
        _cancel([future for request in requests for _, future in request.waiting])
        for thread in seats.values():
            thread.join()

    def _add_seats(self) -> None:
        waiting = sum(len(request.waiting) for request in self._requests)
        wanted = min(self._running + waiting, self._processes)
        if self._running >= self._processes:
            wanted += 1
        while len(self._seats) < wanted:
            seat = self._new_seat()
            self._seats[seat] = threading.Thread(
                target=self._work, args=(seat,), name="worker", daemon=True
            )
            self._seats[seat].start()

    def _work(self, seat: Seat) -> None:
        while turn := self._take_turn(seat):
            request, task, future = turn
            if future.cancelled():
                result = None
            elif isinstance(task, Job):
                result = seat.call(request.model, task)
            else:
                result = task, self._solve(seat, request, task)
            with self._changed:
                self._running -= 1
                request.running -= 1
            if result is None or self._closed:
                _cancel([future])
            elif future.set_running_or_notify_cancel():
                future.set_result(result)
        seat.vacate()

    def _take_turn(self, seat: Seat) -> tuple[_Request, Array | Job, Done] | None:
        with self._changed:
            self._changed.wait_for(lambda: self._closed or self._next_request(), self._idle)
            request = self._next_request()
            if request is None:
                del self._seats[seat]
                return None
            task, future = request.waiting.popleft()
            if not request.waiting:
                self._requests.remove(request)
            request.last_turn = time.monotonic()
            request.running += 1
            self._running += 1
            if self._next_request():
                self._add_seats()
            return request, task, future

    def _next_request(self) -> _Request | None:
        """Return the request with the fewest processes and the longest wait, if it may go."""
        request = min(self._requests, key=lambda r: (r.running, r.last_turn), default=None)
        if request and self._running < self._processes + (request.running == 0):
            return request
        return None

    def _solve(self, seat: Seat, request: _Request, theta: Array) -> Reliability:
        if request.patience <= 0:
            reason = f"not tried, since it keeps failing: {request.last_failure}"
            return Reliability.failed(request.model, len(theta), reason)
        answer = seat.call(request.model, partial(solve, request.model), theta)
        is_broken = isinstance(answer, AnalysisError)
        result = Reliability.failed(request.model, len(theta), str(answer)) if is_broken else answer
        with self._changed:
            if (result.status == "failed").all():
                request.patience -= 1
                request.last_failure = result.reason[0]
                # Try distant nodes next, so that one bad corner does not condemn them all.
                request.waiting.rotate(len(request.waiting) // 3)
            else:
                request.patience = _PATIENCE
        return result


def _chunk_size(model: CompiledModel, nodes: int) -> int:
    """Rounding depends on it, so it must not depend on the machine or the cluster."""
    if not isinstance(model.limit_state, Function):
        return 200
    if not model.limit_state.vectorised:
        return 1
    return min(8, math.ceil(nodes / 8) or 1)


def _cancel(futures: list[Done]) -> None:
    for future in futures:
        future.cancel()
        future.set_running_or_notify_cancel()  # or wait() would never see it


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
