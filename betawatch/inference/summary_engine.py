"""An engine that starts again with every kept reading, if an audit faults their short summary."""

from collections.abc import Callable

from betawatch.inference.engine import Basis, Engine, Inference
from betawatch.inference.jobs import Job
from betawatch.likelihood.evidence import Evidence
from betawatch.tolerances import DIRECT_INSTEAD, WORTHLESS_FORECAST_SURFACE


class SummaryEngine:
    def __init__(self, first: Engine, new_engine: Callable[[], Engine]) -> None:
        self._engine, self._new_engine, self._in_full = first, new_engine, False

    @property
    def cached_bytes(self) -> int:
        return self._engine.cached_bytes

    def drop_cache(self) -> None:
        self._engine.drop_cache()

    def jobs(self) -> list[Job]:
        return self._engine.jobs()

    def infer(self, evidence: Evidence, basis: Basis) -> Inference:
        found = self._engine.infer(evidence.in_full() if self._in_full else evidence, basis)
        risk = found.posterior.risk if found.posterior else None
        is_faulted = risk and (
            risk.now.errors.summaries > DIRECT_INSTEAD
            or any(each.errors.summaries > WORTHLESS_FORECAST_SURFACE for each in risk.future)
        )
        if self._in_full or not (is_faulted and evidence.is_shortened):
            return found
        self._engine, self._in_full = self._new_engine(), True
        return self.infer(evidence, basis)
