"""One asset over time: readings go in, assessments come out."""

from datetime import datetime

from betawatch.assessment.result import Assessment
from betawatch.inference.jobs import JobLoop
from betawatch.likelihood.columns import Readings, Times
from betawatch.model.model import Model
from betawatch.series.statistics import RunningStatistics
from betawatch.surrogate.grid import Grid
from betawatch.updater import Updater


class Monitor:
    """Keeps the grid and the running statistics, so that each assessment costs little.

    It is not safe to use from two threads at once.
    """

    def __init__(self, model: Model, *, name: str = "asset") -> None:
        self.model, self.name = model, name
        self._updater = Updater(RunningStatistics(model.compiled), Grid(model.compiled), name=name)

    def add(self, readings: Readings, *, times: Times | None = None) -> None:
        """Take a value or a list of values for each channel, the same number for all.

        Values at one position are one joint observation; None or NaN marks a gap. ``times`` has
        a time for each position. If this raises ``ReadingError``, nothing was added.
        """
        self._updater.statistics.add(readings, times)

    def assess(self, *, time: datetime | None = None) -> Assessment:
        """Assess the readings so far, as at ``time`` or else now."""
        if not (time is None or isinstance(time, datetime)):
            raise TypeError(f"time should be a datetime, not {type(time).__name__}.")
        return self._updater.settle(JobLoop(), time)


def assess(
    model: Model,
    readings: Readings | None = None,
    *,
    times: Times | None = None,
    time: datetime | None = None,
) -> Assessment:
    """Assess a model once. The arguments are as for ``Monitor``; with no readings, the prior."""
    monitor = Monitor(model)
    monitor.add(readings or {}, times=times)
    return monitor.assess(time=time)
