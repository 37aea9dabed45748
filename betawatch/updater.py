"""One asset's running statistics and engine, which ``Monitor`` and the agent both drive."""

import operator
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from math import inf
from typing import Any

from betawatch.analysis.checks.checker import ModelChecker
from betawatch.analysis.history import HeldHistory
from betawatch.assessment.figures import assessment
from betawatch.assessment.forecast import age_step, ages_at, forecast
from betawatch.assessment.quality import trusted_risk
from betawatch.assessment.result import Assessment, Threshold
from betawatch.durations import YEAR, format_duration
from betawatch.errors import AnalysisError
from betawatch.inference.audited_engine import AuditedEngine
from betawatch.inference.auditor import KeptAudit
from betawatch.inference.direct.engine import DirectEngine
from betawatch.inference.engine import Basis, Engine
from betawatch.inference.grid_engine import GridEngine
from betawatch.inference.jobs import Cache, Job, JobLoop
from betawatch.inference.posterior import Posterior
from betawatch.inference.simulation.engine import SimulationEngine
from betawatch.inference.summary_engine import SummaryEngine
from betawatch.inference.updated_engine import UpdatedEngine
from betawatch.likelihood.first_stage import FirstStage, Stage
from betawatch.model.ageing import age_at
from betawatch.model.compiled import CompiledModel
from betawatch.model.own_readings import updates_variables
from betawatch.notes import Note
from betawatch.series.notes import reading_notes
from betawatch.series.statistics import RunningStatistics
from betawatch.surrogate.grid import Grid


class Updater:
    """Readings go into ``statistics``. ``assess`` is quick, and leaves slow work in ``jobs``."""

    def __init__(
        self,
        statistics: RunningStatistics,
        grid: Grid,
        *,
        name: str = "asset",
        thresholds: Mapping[str, Threshold] | None = None,
        stages: Cache | None = None,
        can_solve: bool = True,
        refines: bool = True,
        audits: bool = True,
        kept_audit: KeptAudit | None = None,
    ) -> None:
        self.statistics, self.grid, self.model = statistics, grid, (model := statistics.model)
        self._name, self._thresholds, self._stages = name, thresholds or {}, stages
        self._period = format_duration(model.period) if model.period else None
        new_engine = partial(_engine, model, grid, can_solve, refines, audits)
        self.engine = SummaryEngine(new_engine(kept_audit), new_engine)
        self.history = HeldHistory(model, lambda: SummaryEngine(new_engine(), new_engine))
        self.checker = ModelChecker(model)
        self.posterior: Posterior | None = None  # of the last assessment
        self._age = inf  # of the last assessment
        self.is_direct = False  # whether that did without the grid, though the model has one

    def assess(
        self,
        time: datetime | None = None,
        *,
        now: datetime | None = None,
        forecasts: bool = True,
        notes: Sequence[Note] = (),
        behind: int = 0,
    ) -> Assessment:
        """Assess as at ``time``, or else ``now``. It is provisional if it needs a job.

        ``notes`` and ``behind`` tell of readings that the statistics have not been given.
        """
        model, statistics = self.model, self.statistics
        now = time.replace(tzinfo=time.tzinfo or UTC) if time else now or datetime.now(UTC)
        seconds, waiting = now.timestamp(), waiting_stages(self.statistics, self._stages)
        state, sensors = statistics.state(seconds), statistics.sensors(seconds)
        count = (
            sum([each.readings for each in sensors.values()]) - state.evidence.impossible.total()
        )
        ages = ages_at(model, now, self._age)[: None if forecasts else 1]
        self._age = ages[0]
        self.posterior = None  # so that points which are being replaced can be freed
        basis = Basis(state.revision, ages, count, state)
        latest = self.engine.infer(state.evidence, basis)
        inference, held = self.history.weigh(latest, state, basis)
        self.posterior, (_, ages, count, _) = inference.posterior, inference.basis
        self.is_direct = inference.method["updating"] == "direct"

        notes = [*notes, *reading_notes(model, state, held.segments)]
        if waiting:
            notes.append(("provisional", f"{len(waiting)} data set(s) are not in the figures yet."))
        fields: dict[str, Any] = {"asset": self._name, "time": time, "readings": count}
        fields |= {"behind": behind, "channels": held.sensors(sensors)}
        fields["reference_period"] = self._period
        fields["model_check"] = self.checker.check(latest, held.findings)
        if model.built:  # there are no ages before the first simulation
            fields["age"] = round(
                ages[0] if model.ages and ages else age_at(model.built, seconds), 3
            )
        if len(ages) > 1 and (risk := trusted_risk(self.posterior)):
            fields["forecast"] = forecast(model, ages, [risk.now, *risk.future], self._thresholds)
        return assessment(model, inference, notes, fields)

    def jobs(self) -> list[Job]:
        jobs = self.engine.jobs() + self.history.jobs()
        if not (waiting := waiting_stages(self.statistics, self._stages)):
            return jobs
        key = self._name, "first stages"
        return [Job(key, "data sets", self.model, operator.call, waiting, self._take_stage), *jobs]

    def settle(
        self, loop: JobLoop, time: datetime | None = None, *, forecasts: bool = True
    ) -> Assessment:
        """Return the final assessment, after running every job that it needs."""
        now = datetime.now(UTC)  # once, or an asset that ages quickly would outrun its jobs
        while True:
            loop.finish(self.jobs)
            found = self.assess(time, now=now, forecasts=forecasts)
            if not self.jobs():
                return found

    def drop_cache(self) -> None:
        self.engine.drop_cache()
        self.history.drop_cache()
        self.posterior = None

    def next_change(self, seconds: float) -> float:
        """Return how long after this time the assessment may change with no new reading."""
        model = self.model
        ageing = min(age_step(model) / 2 * YEAR.total_seconds(), 3600) if model.ages else inf
        return min(ageing, self.statistics.next_change(seconds))

    def _take_stage(self, job: FirstStage, result: Stage | AnalysisError) -> None:
        if isinstance(result, AnalysisError):
            result = Stage.failed(job, result)
        elif self._stages:
            self._stages.save(job.key, result.dumps())
        self.statistics.add_stage(job, result)


def _engine(
    model: CompiledModel,
    grid: Grid,
    can_solve: bool,
    refines: bool,
    audits: bool,
    kept_audit: KeptAudit | None = None,
) -> Engine:
    if updates_variables(model):
        return UpdatedEngine(model)
    if model.simulated_because:
        return DirectEngine(model) if model.is_direct else SimulationEngine(model)
    engine = GridEngine(model, grid, can_solve=can_solve, refines=refines)
    return AuditedEngine(model, engine, kept_audit) if audits else engine


def waiting_stages(statistics: RunningStatistics, cache: Cache | None) -> list[FirstStage]:
    """Add the first stages that the cache has, and return those that must be computed."""
    for job in statistics.plain.waiting:
        if cache and (text := cache.load(job.key)):
            statistics.add_stage(job, Stage.loads(text))
    return statistics.plain.waiting
