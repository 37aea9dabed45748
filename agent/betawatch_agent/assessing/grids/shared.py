"""The running agent's grid for one model, kept in step with the workers and the store."""

import logging
from collections.abc import Callable
from threading import Lock

from betawatch.inference.jobs import JobLoop
from betawatch.model.compiled import CompiledModel
from betawatch_agent.assessing.grids.stored import StoredGrid, retry_failed_nodes
from betawatch_agent.workers.pool import Workers
from betawatch_state.store import Store

log = logging.getLogger(__name__)


class SharedGrid(StoredGrid):
    """Assets with the same model share it, and its jobs. Hold ``lock`` while using either."""

    def __init__(self, store: Store, model: CompiledModel, workers: Workers) -> None:
        super().__init__(store, model)
        retry_failed_nodes(self.grid)
        self.lock, self.jobs = Lock(), JobLoop(workers.run, self._wake)
        self.listeners: list[Callable[[], object]] = []  # Called on any thread, when there is news.

    def look_for_import(self) -> None:
        """Take up a grid that a command has stored."""
        with self.lock:
            if self.reload():
                log.info("Using a grid that has been put in the store.")
                self.jobs.cancel()
                self._wake()

    def _wake(self) -> None:
        for listener in self.listeners:
            listener()
