"""Slow work, and the one loop that runs it."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any, Protocol

from betawatch.errors import AnalysisError, BetawatchError
from betawatch.model.compiled import CompiledModel


class Interrupted(BetawatchError):
    """A job was cancelled, because the program is stopping."""


@dataclass(frozen=True, eq=False)
class Job:
    """``function(part)`` for each part, in any order and any process; both can be pickled.

    ``take(part, result)`` is called where the job was made, with the result or its
    ``AnalysisError``. Whoever offers a job keeps offering it until its results have been taken.
    """

    key: Hashable  # no job starts while one with the same key is running
    unit: str  # what its progress is counted in, such as "nodes"
    model: CompiledModel
    function: Callable[[Any], Any]
    parts: Sequence[Any]
    take: Callable[[Any, Any], object]
    size: Callable[[Any], int] = lambda _part: 1  # in its unit
    background: bool = False  # such jobs take turns in one process, and delay no other
    gives_up: bool = False  # whether parts that keep failing condemn the rest


class Cache(Protocol):
    """Keeps jobs' results from one start to the next."""

    def load(self, key: str) -> str | None: ...
    def save(self, key: str, text: str) -> None: ...


Runner = Callable[[Job], Iterable[Future[Any]]]  # a future for each part, which never raises


def run_here(job: Job) -> Iterator[Future[Any]]:
    for part in job.parts:
        future: Future[Any] = Future()
        try:
            future.set_result(job.function(part))
        except AnalysisError as error:
            future.set_result(error)
        yield future


class JobLoop:
    """Starts the jobs that are offered, and hands back their results, for one thread at a time.

    A caller that must not wait calls ``collect`` and ``start`` whenever it is woken. Others call
    ``finish``.
    """

    def __init__(self, runner: Runner = run_here, wake: Callable[[], object] = bool) -> None:
        """``wake`` is called, on any thread, when a result is ready."""
        self._runner, self._wake = runner, wake
        self._running: dict[Hashable, dict[Future[Any], Any]] = {}
        self._ready: SimpleQueue[tuple[Job, Future[Any]]] = SimpleQueue()

    def start(self, jobs: Iterable[Job]) -> None:
        for job in jobs:
            if job.key not in self._running:
                self._start(job)

    def collect(self, timeout: float = 0) -> bool:
        """Take the results that are ready, after waiting so long for one. Say if there were any."""
        has_taken = False
        while self._running:
            try:
                job, future = self._ready.get(timeout=0 if has_taken else timeout)
            except Empty:
                break
            part, has_taken = self._running[job.key].pop(future), True
            if not self._running[job.key]:
                del self._running[job.key]
            if future.cancelled():
                raise Interrupted("the workers were closed.")
            job.take(part, future.result())
        return has_taken

    def cancel(self) -> None:
        """Give up the running jobs, whose results are no longer wanted."""
        running, self._running, self._ready = self._running, {}, SimpleQueue()
        for future in [future for parts in running.values() for future in parts]:
            future.cancel()

    def finish(self, offered: Callable[[], Sequence[Job]]) -> None:
        """Run jobs until no more are offered."""
        while jobs := offered():
            self.start(jobs)
            while self._running:
                self.collect(timeout=1)

    def _start(self, job: Job) -> None:
        ready = self._ready  # after ``cancel``, results go to a queue that nobody reads

        def done(future: Future[Any]) -> None:
            ready.put((job, future))
            self._wake()

        self._running[job.key] = parts = dict(zip(self._runner(job), job.parts, strict=True))
        for future in list(parts):
            future.add_done_callback(done)
