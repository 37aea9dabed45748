"""An engine whose posterior comes from one simulation, which later readings weight anew."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

from betawatch.errors import AnalysisError
from betawatch.inference.engine import Basis, Inference
from betawatch.inference.jobs import Job
from betawatch.inference.posterior import Posterior
from betawatch.likelihood.evidence import Evidence
from betawatch.model.compiled import CompiledModel
from betawatch.notes import Note
from betawatch.tolerances import MOST_OVERTAKEN

Result = TypeVar("Result")


class SimulatingEngine(ABC, Generic[Result]):
    def __init__(self, model: CompiledModel, updating: str) -> None:
        self._model, self._job = model, list[Job]()
        self._method: dict[str, Any] = {"updating": updating}
        self._simulated = Inference(None, Basis(None, (), 0), [], self._method, {})
        self._ages: tuple[float, ...] = ()  # that were asked for; a simulation may add others
        self._is_new, self._overtaken = False, 0

    @abstractmethod
    def _simulation(self, evidence: Evidence, ages: tuple[float, ...]) -> Callable[[], Result]:
        """Return the slow work, which can be pickled."""

    @abstractmethod
    def _inference(self, evidence: Evidence, basis: Basis, result: Result) -> Inference: ...

    @abstractmethod
    def _serves(self, reweighted: Posterior) -> bool:
        """Say whether it is precise enough to save a simulation."""

    @property
    def cached_bytes(self) -> int:
        return 0

    def drop_cache(self) -> None:
        """Its points cost a simulation, so they stay."""

    def jobs(self) -> list[Job]:
        return self._job

    def infer(self, evidence: Evidence, basis: Basis) -> Inference:
        last, is_new, self._is_new = self._simulated, self._is_new, False
        is_same = last.basis.revision == basis.revision
        if self._ages == basis.ages and (found := last if is_same else self._reweighted(evidence)):
            self._overtaken = 0
            return found._replace(basis=basis._replace(ages=last.basis.ages))
        if not (self._job or evidence.waiting):
            kept = evidence.copy()
            simulation, take = self._simulation(kept, basis.ages), partial(self._take, kept, basis)
            self._job = [Job(self, "simulations", self._model, operator.call, [simulation], take)]
        self._overtaken += is_new
        note: Note = "provisional", "The latest readings are being simulated."
        if is_new and self._overtaken >= MOST_OVERTAKEN:
            note = "ok", "Later readings are being simulated."
        return last._replace(notes=[note, *last.notes])

    def _take(
        self, evidence: Evidence, basis: Basis, _: object, result: Result | AnalysisError
    ) -> None:
        self._job, self._is_new, self._ages = [], True, basis.ages
        if isinstance(result, AnalysisError):
            notes: list[Note] = [("unreliable", str(result))]
            self._simulated = Inference(None, basis, notes, self._method, {})
        else:
            self._simulated = self._inference(evidence, basis, result)

    def _reweighted(self, evidence: Evidence) -> Inference | None:
        """Weight the last simulation's points for other readings, if they still serve."""
        last = self._simulated
        if not (last.posterior and last.posterior.integrator):
            return None
        if not self._serves(found := last.posterior.given(evidence)):
            return None
        return last._replace(
            posterior=found, notes=[], method=last.method | {"integration": "reweighted"}
        )
