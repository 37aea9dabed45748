"""Shares worker processes among the assets' jobs.

The standard pools do not fit: they serve first come first, keep idle processes, and leave a
solver's own children running after a time limit or a ``kill -9``.
"""

import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Self

from betawatch import AnalysisError
from betawatch.inference.jobs import Job
from betawatch_agent.workers.slots import LocalSlot, Slot

log = logging.getLogger(__name__)

# Parts that may fail in a row before the rest are given up. A model that has worked gets more.
_PATIENCE_AT_FIRST = 3
_PATIENCE = 10


@dataclass(eq=False)
class _Request:
    job: Job
    waiting: deque[tuple[Any, Future[Any]]]  # its parts
    last_turn: float = 0
    patience: int = _PATIENCE_AT_FIRST
    last_failure: str = ""


class Workers:
    """Runs jobs in up to ``processes`` processes, which exit after ``idle`` seconds unused.

    One more process may serve a job that has none, so that it need not wait for another
    asset's slow nodes. Background jobs share one process more.
    """

    def __init__(
        self,
        processes: int | None = None,
        *,
        idle: float = 5,
        new_slot: Callable[[], Slot] = LocalSlot,
    ) -> None:
        self._new_slot = new_slot
        self._processes = processes or _usable_cores()
        self._idle = idle
        self._changed = threading.Condition()
        self._requests: list[_Request] = []
        self._slots: dict[Slot, threading.Thread] = {}
        self._running: list[_Request] = []  # Once for each part.
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def run(self, job: Job) -> list[Future[Any]]:
        """Return a future for each part, of its result or its ``AnalysisError``."""
        log.debug("Computing %d %s.", sum(map(job.size, job.parts)), job.unit)
        futures = [Future[Any]() for _ in job.parts]
        with self._changed:
            if self._closed:
                _cancel(futures)
            elif futures:
                self._requests.append(_Request(job, deque(zip(job.parts, futures, strict=True))))
                self._add_slots()
                self._changed.notify_all()
        return futures

    def close(self) -> None:
        """End every process now, and cancel the futures that are not done."""
        with self._changed:
            self._closed = True
            requests, self._requests = self._requests, []
            slots = dict(self._slots)
            self._changed.notify_all()
        for slot in slots:
            slot.stop()
        _cancel([future for request in requests for _, future in request.waiting])
        for thread in slots.values():
            thread.join()

    def _add_slots(self) -> None:
        """Add one if a part may start and no slot is free. It adds the next in its turn."""
        if self._next_request() and len(self._slots) <= len(self._running):
            slot = self._new_slot()
            self._slots[slot] = threading.Thread(
                target=self._work, args=(slot,), name="worker", daemon=True
            )
            self._slots[slot].start()

    def _work(self, slot: Slot) -> None:
        while turn := self._take_turn(slot):
            request, part, future = turn
            result = None if future.cancelled() else self._call(slot, request, part)
            with self._changed:
                self._running.remove(request)
            if result is None or self._closed:
                _cancel([future])
            elif future.set_running_or_notify_cancel():
                future.set_result(result)
        slot.release()

    def _take_turn(self, slot: Slot) -> tuple[_Request, Any, Future[Any]] | None:
        with self._changed:
            self._changed.wait_for(lambda: self._closed or self._next_request(), self._idle)
            request = self._next_request()
            if request is None:
                del self._slots[slot]
                return None
            part, future = request.waiting.popleft()
            if not request.waiting:
                self._requests.remove(request)
            request.last_turn = time.monotonic()
            self._running.append(request)
            self._add_slots()
            self._changed.notify()
            return request, part, future

    def _next_request(self) -> _Request | None:
        """Return the request with the fewest processes and the longest wait, if it may go."""
        for background, processes in ((False, self._processes), (True, 0)):
            running = [each for each in self._running if each.job.background == background]
            waiting = (each for each in self._requests if each.job.background == background)
            first = min(waiting, key=lambda r: (running.count(r), r.last_turn), default=None)
            if first and len(running) < processes + (first not in running):
                return first
        return None

    def _call(self, slot: Slot, request: _Request, part: Any) -> Any:
        if request.job.gives_up and request.patience <= 0:
            return AnalysisError(f"not tried, since it keeps failing: {request.last_failure}")
        result = slot.call(request.job.model, request.job.function, part)
        with self._changed:
            if isinstance(result, AnalysisError):
                request.patience, request.last_failure = request.patience - 1, str(result)
                # Try distant parts next, so that one bad corner of a grid does not condemn it all.
                request.waiting.rotate(len(request.waiting) // 3)
            else:
                request.patience = _PATIENCE
        return result


def _cancel(futures: list[Future[Any]]) -> None:
    for future in futures:
        future.cancel()
        future.set_running_or_notify_cancel()  # or wait() would never see it


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
