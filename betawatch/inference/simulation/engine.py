"""Updating by simulation: what is known so far, and which simulation would say more."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from betawatch.errors import AnalysisError
from betawatch.inference.finding import WORTHLESS, Finding, Remark, caveats, figure, off_by, pending
from betawatch.inference.simulation.figures import estimate
from betawatch.inference.simulation.job import Simulation, can_reuse
from betawatch.inference.simulation.outcome import Outcome
from betawatch.likelihood.evidence import Evidence
from betawatch.model.compiled import CompiledModel

ACCEPTABLE = 0.05  # the largest standard error of the mean's β in an assessment that is "ok"
_PATIENCE = 5
_IMPRECISE = (
    'Sampling is imprecise here. Under "analysis", choose reliability = "subset" with more '
    '"samples".'
)


class Basis(NamedTuple):
    """What an assessment is of."""

    revision: tuple[object, ...]  # of the evidence
    ages: tuple[float, ...]
    readings: int


class SimulationEngine:
    def __init__(self, model: CompiledModel) -> None:
        self._model, self._can_reuse = model, can_reuse(model)
        self.jobs: dict[Simulation, Basis] = {}  # one at most
        self._result: Outcome | AnalysisError | None = None
        self._basis = Basis((), (), 0)
        self._last, self._is_shown = self._conclude(), True
        self._outrun = 0  # simulations in a row that new readings have overtaken

    def finish(self, job: Simulation, result: Outcome | AnalysisError) -> None:
        if job in self.jobs:
            self._basis, self._result, self._is_shown = self.jobs.pop(job), result, False
            self._last = self._conclude()

    def find(self, evidence: Evidence, basis: Basis, can_compute: bool) -> tuple[Finding, Basis]:
        """Return the best that is known without simulating, and what it is of."""
        was_shown, self._is_shown = self._is_shown, True
        if found := self._last if self._basis[:2] == basis[:2] else self._reweighted(evidence):
            self._outrun = 0
            return found, basis
        if not (self.jobs or evidence.waiting):
            self.jobs[Simulation(evidence.copy(), basis.ages)] = basis
        # If readings keep coming faster than simulations, each is final for those that it saw.
        self._outrun += not was_shown
        remark = pending("The latest readings are being simulated", can_compute)
        if not was_shown and self._outrun >= _PATIENCE:
            remark = "ok", "Later readings are being simulated."
        return replace(self._last, remarks=[remark, *self._last.remarks]), self._basis

    def _conclude(self) -> Finding:
        """Return what the last simulation found, for its own readings."""
        if isinstance(self._result, Outcome):
            return finding(self._model, self._result)
        remarks: list[Remark] = [("unreliable", str(self._result))] if self._result else []
        return Finding(None, remarks, {"updating": _form(self._model)})

    def _reweighted(self, evidence: Evidence) -> Finding | None:
        """Return the finding for other readings, if the last points still serve them."""
        if not (self._can_reuse and isinstance(self._result, Outcome)):
            return None
        outcome, share = self._result.given(evidence)
        # With no failure found, no point can show that the new readings bring it nearer.
        if share < 0.7 or np.isinf(outcome.augmented.events[0].log_mass).any():
            return None
        found = finding(self._model, outcome, "reweighted")
        return (
            found
            if found.errors["sampling"] < ACCEPTABLE / 2 and found.errors["quantiles"] < ACCEPTABLE
            else None
        )


def _form(model: CompiledModel) -> str:
    return "nested" if model.analysis.updating == "nested" else "augmented"


def finding(model: CompiledModel, outcome: Outcome, integration: str = "simulated") -> Finding:
    now, mean_error, quantile_error = estimate(model, outcome, 0)
    future = [estimate(model, outcome, age)[0] for age in range(1, len(outcome.augmented.events))]
    remarks: list[Remark] = []
    if mean_error > ACCEPTABLE or quantile_error > 2 * ACCEPTABLE:
        remarks.append(("unreliable", f"{off_by(now.total_error)} {_IMPRECISE}"))
    if now.total_error <= WORTHLESS:
        remarks += caveats(now, 4 * ACCEPTABLE)
    method = {"updating": _form(model), "integration": integration, "reliability": outcome.method}
    errors = {
        "total": now.total_error + now.doubt,
        "sampling": mean_error,
        "quantiles": quantile_error,
    }
    return Finding(now, remarks, method, errors, future, {"places": list(_places(model, outcome))})


def _places(model: CompiledModel, outcome: Outcome) -> Iterator[dict[str, Any]]:
    if outcome.places is None:
        return
    beta, error = outcome.places
    axes = {name: x for name, x in model.coordinates.items() if len(x) == len(beta)}
    for i in range(len(beta)):
        at = {name: float(x[i]) for name, x in axes.items()} or {"entry": i}
        yield {"at": at, "beta": figure(beta[i].round(4)), "error": figure(error[i].round(4))}
