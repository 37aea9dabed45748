"""Updating by simulation: what is known so far, and which simulation would say more."""

import operator
from collections.abc import Iterator
from functools import partial
from math import isfinite
from typing import Any

from betawatch.errors import AnalysisError
from betawatch.inference.engine import Basis, Inference, off_by
from betawatch.inference.jobs import Job
from betawatch.inference.posterior import Posterior
from betawatch.inference.simulation.figures import posterior
from betawatch.inference.simulation.job import Simulation, can_reuse
from betawatch.inference.simulation.outcome import Outcome
from betawatch.likelihood.evidence import Evidence
from betawatch.model.compiled import CompiledModel
from betawatch.notes import Note
from betawatch.tolerances import ACCEPTABLE_SAMPLING_ERROR

_MOST_OVERTAKEN = 5  # simulations in a row, after which each is final for the readings that it saw
_IMPRECISE = (
    'Sampling is imprecise here. Under "analysis", choose reliability = "subset" with more '
    '"samples".'
)


class SimulationEngine:
    def __init__(self, model: CompiledModel) -> None:
        self._model, self._job = model, list[Job]()
        self._method = {
            "updating": "nested" if model.analysis.updating == "nested" else "augmented"
        }
        self._simulated = Inference(None, Basis(None, (), 0), [], self._method, {})
        self._is_new, self._overtaken = False, 0

    @property
    def cached_bytes(self) -> int:
        return 0

    def drop_cache(self) -> None:
        """Its points cost a simulation, so they stay."""

    def jobs(self) -> list[Job]:
        return self._job

    def infer(self, evidence: Evidence, basis: Basis) -> Inference:
        last, is_new, self._is_new = self._simulated, self._is_new, False
        found = last if last.basis[:2] == basis[:2] else self._reweighted(evidence)
        if found:
            self._overtaken = 0
            return found._replace(basis=basis)
        if not (self._job or evidence.waiting):
            simulation, take = Simulation(evidence.copy(), basis.ages), partial(self._take, basis)
            self._job = [Job(self, "simulations", self._model, operator.call, [simulation], take)]
        self._overtaken += is_new
        note: Note = "provisional", "The latest readings are being simulated."
        if is_new and self._overtaken >= _MOST_OVERTAKEN:
            note = "ok", "Later readings are being simulated."
        return last._replace(notes=[note, *last.notes])

    def _take(self, basis: Basis, job: Simulation, result: Outcome | AnalysisError) -> None:
        self._job, self._is_new = [], True
        if isinstance(result, AnalysisError):
            self._simulated = Inference(
                None, basis, [("unreliable", str(result))], self._method, {}
            )
            return
        found = posterior(job.evidence, result, reusable=can_reuse(self._model))
        notes: list[Note] = []
        if found.risk and not _is_precise(found, ACCEPTABLE_SAMPLING_ERROR):
            notes.append(("unreliable", f"{off_by(found.risk.now.errors.total)} {_IMPRECISE}"))
        method = self._method | {"integration": "simulated", "reliability": result.method}
        extras = {"places": list(_places(self._model, result))}
        self._simulated = Inference(found, basis, notes, method, extras)

    def _reweighted(self, evidence: Evidence) -> Inference | None:
        """Weight the last simulation's points for other readings, if they still serve."""
        last = self._simulated
        if not (last.posterior and last.posterior.integrator):
            return None
        if not _is_precise(found := last.posterior.given(evidence), ACCEPTABLE_SAMPLING_ERROR / 2):
            return None
        return last._replace(
            posterior=found, notes=[], method=last.method | {"integration": "reweighted"}
        )


def _is_precise(found: Posterior, tolerance: float) -> bool:
    errors = found.risk.now.errors.sampling if found.risk else None
    return errors is not None and errors[0] <= tolerance and errors[1] <= 2 * tolerance


def _places(model: CompiledModel, outcome: Outcome) -> Iterator[dict[str, Any]]:
    if outcome.places is None:
        return
    beta, error = outcome.places
    axes = {name: x for name, x in model.coordinates.items() if len(x) == len(beta)}
    for i in range(len(beta)):
        at = {name: float(x[i]) for name, x in axes.items()} or {"entry": i}
        figures = {"beta": round(float(beta[i]), 4), "error": round(float(error[i]), 4)}
        yield {"at": at} | {key: value for key, value in figures.items() if isfinite(value)}
