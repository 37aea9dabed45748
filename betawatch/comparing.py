"""The comparison of families, for readings that are given all at once."""

from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np

from betawatch.analysis.comparison import Ranking, rank
from betawatch.assessment.result import Assessment
from betawatch.inference.jobs import JobLoop
from betawatch.inference.posterior import Posterior
from betawatch.likelihood.columns import Readings, Times
from betawatch.model.model import Model
from betawatch.series.recent import RecentReadings
from betawatch.series.statistics import RunningStatistics
from betawatch.surrogate.grid import Grid
from betawatch.updater import Updater


def compare(
    model: Model,
    variable: str,
    readings: Readings | None = None,
    *,
    times: Times | None = None,
    time: datetime | None = None,
    families: Iterable[str] | None = None,
) -> Ranking:
    """Rank the variable's own family among these, or among all that suit it.

    The readings and times are as for ``assess``.
    """
    moment = time.replace(tzinfo=time.tzinfo or UTC).timestamp() if time else np.inf

    def settle(rival: Model) -> tuple[Posterior | None, Assessment]:
        (recent := RecentReadings(RunningStatistics(rival.compiled))).add(readings or {}, times)
        statistics = recent.statistics_at(moment)
        assert statistics is not None  # all of one ``add`` can be left out
        updater = Updater(statistics, Grid(rival.compiled))
        assessment = updater.settle(JobLoop(), time, forecasts=False)
        return updater.posterior, assessment

    return rank(model, variable, settle, families)
