"""The distribution of β before any reading, which charts set beside the posterior's."""

from datetime import datetime
from math import inf

from betawatch.assessment.forecast import ages_at
from betawatch.assessment.plot_data import PlotData, beta_quantiles, plot_data
from betawatch.inference.jobs import Job
from betawatch.series.statistics import RunningStatistics
from betawatch.updater import Updater


class PriorCurve:
    """Assets of one model may share it. It asks for no nodes, but may need a simulation."""

    def __init__(self) -> None:
        self._beta: list[float] = []
        self._age = inf
        self._revision = -1  # Of the surface.
        self._prior: Updater | None = None  # Only while it waits for a job.

    def plot_data(self, updater: Updater, time: datetime) -> PlotData:
        """Return the prior beside the posterior of the updater's last assessment."""
        model, grid = updater.model, updater.grid
        # Once it is known, new nodes round the posterior are no reason to find it again.
        age, revision = ages_at(model, time, self._age)[0], grid.surface_revision
        if age != self._age or (not self._beta and revision != self._revision):
            prior = self._prior or Updater(
                RunningStatistics(model),
                grid,
                can_solve=False,
                refines=False,
                audits=updater.is_direct,
            )
            prior.assess(time, forecasts=False)
            self._beta = beta_quantiles(prior.posterior)
            self._prior = prior if prior.jobs() else None
            self._age, self._revision = inf if self._prior else age, revision
        return plot_data(model, self._beta, updater.posterior, updater.checker.residuals())

    def jobs(self) -> list[Job]:
        return self._prior.jobs() if self._prior else []
