"""One asset over time: readings go in, assessments come out."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, Literal

import numpy as np

from betawatch.assessment.forecast import ages_at, forecast, tick
from betawatch.assessment.result import Assessment, Threshold
from betawatch.durations import YEAR, format_duration
from betawatch.errors import AnalysisError
from betawatch.inference.engine import GridEngine
from betawatch.inference.finding import Finding, pending
from betawatch.inference.simulation.engine import Basis, SimulationEngine
from betawatch.inference.simulation.job import Simulation
from betawatch.likelihood.columns import Readings, Times
from betawatch.likelihood.first_stage import FirstStage, Stage
from betawatch.model.ageing import age_at
from betawatch.model.compiled import CompiledModel
from betawatch.model.model import Model
from betawatch.reliability.solve import solve
from betawatch.series.notes import reading_notes
from betawatch.series.statistics import RunningStatistics
from betawatch.surrogate.grid import Grid

Job = FirstStage | Simulation


class Monitor:
    """Keeps the grid and the running statistics, so that each assessment costs little.

    It is not safe to use from two threads at once. Its public methods are ``add`` and ``assess``;
    the others, and the keywords beyond ``name``, are the agent's.
    """

    def __init__(
        self,
        model: Model | CompiledModel,
        *,
        name: str = "asset",
        grid: Grid | None = None,
        record: RunningStatistics | None = None,
        thresholds: Mapping[str, Threshold] | None = None,
    ) -> None:
        self.record = record or RunningStatistics(
            model.compiled if isinstance(model, Model) else model
        )
        self.model, self.name, self._thresholds = self.record.model, name, thresholds or {}
        self._simulations = SimulationEngine(self.model)
        self.finding: Finding | None = None
        self.use(grid or Grid(self.model))

    def use(self, grid: Grid) -> None:
        self.grid, self._engine = grid, GridEngine(self.model, grid)

    def add(self, readings: Readings, *, times: Times | None = None) -> None:
        """Take a value or a list of values for each channel, the same number for all.

        Values at one position are one joint observation; None or NaN marks a gap. ``times`` has
        a time for each position. If this raises ``ReadingError``, nothing was added.
        """
        self.record.add(readings, times)

    def assess(
        self, *, time: datetime | None = None, compute: Literal["now", "later", "never"] = "now"
    ) -> Assessment:
        """Assess the readings so far, as at ``time`` or else now.

        By default all that is needed is computed. With "later" or "never", it is left in
        ``grid.wanted()`` and ``jobs()``, and the assessment says that it lacks it.
        """
        if not isinstance(time, datetime | None):
            raise TypeError(f"time should be a datetime, not {type(time).__name__}.")
        now = datetime.now(UTC) if time is None else time.replace(tzinfo=time.tzinfo or UTC)
        while True:
            while compute == "now" and len(theta := self.grid.wanted()):
                self.grid.record(theta, solve(self.grid.model, theta))
            assessment = self._assessment(time, now, compute != "never")
            if compute != "now" or not (self.jobs() or len(self.grid.wanted())):
                return assessment
            for job in self.jobs():
                try:
                    self.finish(job, job())
                except AnalysisError as error:
                    self.finish(job, error)

    def jobs(self) -> list[Job]:
        """Return the slow work that the last assessment lacked. Each can be called anywhere."""
        return [*(self.record.plain.waiting or self._simulations.jobs)]

    def finish(self, job: Job, result: Any) -> None:
        """Take what a job has returned, or the ``AnalysisError`` that it raised."""
        if isinstance(job, FirstStage):
            self.record.add_stage(
                job, Stage.failed(job, result) if isinstance(result, AnalysisError) else result
            )
        else:
            self._simulations.finish(job, result)

    def _assessment(self, time: datetime | None, now: datetime, can_compute: bool) -> Assessment:
        model, seconds = self.model, now.timestamp()
        state, sensors = self.record.state(seconds), self.record.sensors(seconds)
        count = (
            sum(sensor.readings for sensor in sensors.values()) - state.evidence.impossible.total()
        )
        basis = Basis(state.revision, ages_at(model, now), count)
        if model.simulated_because:
            finding, basis = self._simulations.find(state.evidence, basis, can_compute)
        else:
            finding = self._engine.find(state.evidence, None, basis.ages, can_compute)
        self.finding = finding
        said = list(reading_notes(model, state))
        if waiting := len(state.evidence.waiting):
            said.append(pending(f"{waiting} data set(s) are not in the figures yet", can_compute))
        fields: dict[str, Any] = {
            "reference_period": model.period and format_duration(model.period)
        }
        if model.built:
            is_stepped = model.ages and basis.ages  # no ages yet, before the first simulation
            fields["age"] = round(basis.ages[0] if is_stepped else age_at(model.built, seconds), 3)
        if model.ages and finding.trusted:
            fields["forecast"] = forecast(
                model, basis.ages, [finding.trusted, *finding.future], self._thresholds
            )
        return finding.assessment(
            model,
            said,
            asset=self.name,
            time=time,
            readings=basis.readings,
            channels=sensors,
            **fields,
        )

    def next_change(self, seconds: float) -> float:
        """Return how long after this time the assessment may change with no new reading."""
        ageing = min(tick(self.model) * YEAR.total_seconds(), 3600) if self.model.ages else np.inf
        return min(ageing, self.record.next_change(seconds))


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
