"""Runs a command's jobs in the workers, showing their progress and saving what they bring."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from time import monotonic
from typing import Any

from betawatch.inference.jobs import Job, JobLoop
from betawatch_agent.terminal.grids import ProgressBar
from betawatch_agent.workers.pool import Workers


class WatchedJobs(JobLoop):
    """It saves a slow solver's every node, yet spends at most a twentieth of the time on saving."""

    def __init__(self, workers: Workers, label: str, save: Callable[[], object] = bool) -> None:
        """``save`` is called now and then, and on the way out, even after Ctrl-C."""
        super().__init__(workers.run)
        self._label, self._save = label, save
        self._is_saved, self._next_save = True, 0.0

    def finish(self, offered: Callable[[], Sequence[Job]]) -> None:
        if offered():
            with ProgressBar(self._label) as bar:
                try:
                    super().finish(lambda: [_shown(job, bar) for job in offered()])
                finally:
                    self._save()

    def collect(self, timeout: float = 0) -> bool:
        has_taken = super().collect(timeout)
        self._is_saved &= not has_taken
        if not self._is_saved and (start := monotonic()) >= self._next_save:
            self._save()
            self._is_saved, self._next_save = True, start + 20 * (monotonic() - start)
        return has_taken


def _shown(job: Job, bar: ProgressBar) -> Job:
    def take(part: Any, result: Any) -> None:
        job.take(part, result)
        bar.advance(job.size(part))

    bar.expect(sum(map(job.size, job.parts)), job.unit)
    return replace(job, take=take)
