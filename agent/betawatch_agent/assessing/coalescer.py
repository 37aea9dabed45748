"""Runs a job for each key that asks, on other threads, merging requests that pile up."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import Self

log = logging.getLogger(__name__)


class Coalescer:
    """A key's job never runs twice at once, and always starts after the key's last request."""

    def __init__(self, job: Callable[[str], object], *, threads: int = 16) -> None:
        self._job = job
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="assess")
        self._lock = Lock()
        self._asked: dict[str, bool] = {}  # For each key in the pool: is another run due?
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._closed = True
        self._pool.shutdown(cancel_futures=True)

    def request(self, key: str) -> None:
        with self._lock:
            if key not in self._asked and not self._closed:
                self._pool.submit(self._run, key)
            self._asked[key] = True

    def _run(self, key: str) -> None:
        with self._lock:
            self._asked[key] = False
        try:
            self._job(key)
        except Exception:
            log.exception("%s: unexpected failure", key)
        with self._lock:
            again = self._asked.pop(key)
        if again:
            self.request(key)  # From the back of the queue, so that every key gets a turn.
