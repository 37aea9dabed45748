"""One asset over time: readings go in, assessments come out."""

from datetime import UTC, datetime

from betawatch.analysis.history import unconfirmed_change
from betawatch.assessment.result import Assessment
from betawatch.inference.jobs import JobLoop
from betawatch.likelihood.columns import Readings, Times
from betawatch.model.model import Model
from betawatch.notes import Note
from betawatch.series.recent import RecentReadings
from betawatch.series.statistics import RunningStatistics
from betawatch.surrogate.grid import Grid
from betawatch.updater import Updater

_TOO_EARLY = (
    "This monitor can no longer leave out the readings that came after this time. "
    "Give them all to a new monitor at once, or to assess()."
)


class Monitor:
    """Keeps the grid and the running statistics, so that each assessment costs little.

    It is not safe to use from two threads at once.
    """

    def __init__(self, model: Model, *, name: str = "asset") -> None:
        self.model, self.name = model, name
        self._updater = Updater(RunningStatistics(model.compiled), Grid(model.compiled), name=name)
        self._recent = RecentReadings(self._updater.statistics)
        self._earlier: Updater | None = None  # for times before the latest reading

    def add(self, readings: Readings, *, times: Times | None = None) -> None:
        """Take a value or a list of values for each channel, the same number for all.

        Values at one position are one joint observation; None or NaN marks a gap. ``times`` has
        a time for each position; without it, they are of now. If this raises ``ReadingError``,
        nothing was added.
        """
        self._recent.add(readings, times)

    def assess(self, *, time: datetime | None = None) -> Assessment:
        """Assess the readings so far, as at ``time`` or else now.

        Readings whose ``times`` are after ``time`` do not count. Those that had none always do.
        """
        if not (time is None or isinstance(time, datetime)):
            raise TypeError(f"time should be a datetime, not {type(time).__name__}.")
        updater = self._updater
        if time:
            moment = time.replace(tzinfo=time.tzinfo or UTC)
            if not (statistics := self._recent.statistics_at(moment.timestamp())):
                note: Note = "unreliable", _TOO_EARLY
                return Assessment.unavailable(updater.model, note, asset=self.name, time=moment)
            if statistics is not updater.statistics:
                updater = self._earlier or Updater(statistics, updater.grid, name=self.name)
                self._earlier, updater.statistics = updater, statistics
        return updater.settle(JobLoop(), time)

    def confirm(self, channel: str) -> None:
        """Say that a channel's change towards safety is real, so that its history is forgotten.

        It counts from the time of the latest reading. With no such change, raise ``ReadingError``.
        """
        self._recent.confirm(channel, unconfirmed_change(self.assess(), channel))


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
