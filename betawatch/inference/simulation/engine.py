"""Updating by simulation: what is known so far, and which simulation would say more."""

from collections.abc import Iterator
from math import isfinite
from typing import Any

from betawatch.inference.engine import Basis, Inference, off_by
from betawatch.inference.posterior import Posterior
from betawatch.inference.simulating_engine import SimulatingEngine
from betawatch.inference.simulation.figures import posterior
from betawatch.inference.simulation.job import Simulation, can_reuse
from betawatch.inference.simulation.outcome import Outcome
from betawatch.inference.summary_audit import ROUGH_SUMMARIES
from betawatch.likelihood.evidence import Evidence
from betawatch.model.compiled import CompiledModel
from betawatch.model.own_readings import is_cheap
from betawatch.notes import Note
from betawatch.tolerances import ACCEPTABLE_ERROR, ACCEPTABLE_SAMPLING_ERROR

_IMPRECISE = (
    'Sampling is imprecise here. Under "analysis", choose reliability = "subset" with more '
    '"samples".'
)


class SimulationEngine(SimulatingEngine[Outcome]):
    def __init__(self, model: CompiledModel) -> None:
        super().__init__(model, "nested" if model.analysis.updating == "nested" else "augmented")

    def _simulation(self, evidence: Evidence, ages: tuple[float, ...]) -> Simulation:
        return Simulation(evidence, ages)

    def _inference(self, evidence: Evidence, basis: Basis, result: Outcome) -> Inference:
        found = posterior(evidence, result, reusable=can_reuse(self._model))
        notes: list[Note] = []
        if found.risk and not self._is_precise(found, ACCEPTABLE_SAMPLING_ERROR):
            errors = found.risk.now.errors
            causes = {errors.summaries: ROUGH_SUMMARIES, errors.integration: _IMPRECISE}
            notes.append(off_by(errors.total, causes))
        method = self._method | {"integration": "simulated", "reliability": result.method}
        return Inference(found, basis, notes, method, {"places": [*_places(self._model, result)]})

    def _serves(self, reweighted: Posterior) -> bool:
        return self._is_precise(reweighted, ACCEPTABLE_SAMPLING_ERROR / 2)

    def _is_precise(self, found: Posterior, tolerance: float) -> bool:
        """``tolerance`` is for vectors, fields, programs and named samplers, which are rougher."""
        if not (found.risk and (errors := found.risk.now.errors).sampling):
            return False
        if is_cheap(self._model) and self._model.analysis.reliability == "auto":
            return errors.total <= ACCEPTABLE_ERROR
        mean, quantiles = errors.sampling
        return mean <= tolerance and max(quantiles, errors.summaries) <= 2 * tolerance


def _places(model: CompiledModel, outcome: Outcome) -> Iterator[dict[str, Any]]:
    if outcome.places is None:
        return
    beta, error = outcome.places
    axes = {name: x for name, x in model.coordinates.items() if len(x) == len(beta)}
    for i in range(len(beta)):
        at = {name: float(x[i]) for name, x in axes.items()} or {"entry": i}
        figures = {"beta": round(float(beta[i]), 4), "error": round(float(error[i]), 4)}
        yield {"at": at} | {key: value for key, value in figures.items() if isfinite(value)}
