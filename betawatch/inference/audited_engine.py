"""The default engine: the grid while its audits agree with it, and otherwise the direct method."""

import operator
from functools import partial
from math import inf, log
from typing import NamedTuple

from betawatch.durations import YEAR
from betawatch.errors import AnalysisError
from betawatch.inference.audit import Audit, AuditFindings
from betawatch.inference.direct.engine import DirectEngine
from betawatch.inference.engine import Basis, Inference, off_by
from betawatch.inference.grid_engine import GridEngine
from betawatch.inference.jobs import Job
from betawatch.inference.risk import Estimate, Risk, difference
from betawatch.inference.summary_audit import ROUGH_SUMMARIES
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.compiled import CompiledModel
from betawatch.notes import Note
from betawatch.sampling.modes import MANY_DIMENSIONS
from betawatch.tolerances import (
    ACCEPTABLE_ERROR,
    AUDITED_MOVE,
    DIRECT_INSTEAD,
    MOST_OVERTAKEN,
    WORTHLESS_FORECAST_SURFACE,
)

_BETA_MOVE, _AGE_MOVE, _GROWTH = 0.4, 0.02, 8  # each counts as a move of one standard deviation

_UNAUDITED: Note = "provisional", "The figures are being checked by an independent method."
_PROGRAM = (
    "The limit state is a program, so the surface was checked only at {} node(s) where the "
    "posterior lies. A narrow dip between them, or a failure mode that they all miss, is unchecked."
)
_OTHER_METHOD = 'An independent simulation disagrees. Remove the choices under "analysis".'
_APPROXIMATE = '{} does not suit this limit state. Use reliability = "auto".'
_OTHER_NODES = 'The surface disagrees with nodes beside it. Try updating = "direct".'


class _Position(NamedTuple):
    """Where the posterior was at an audit."""

    parameters: list[tuple[float, float]]  # the mean and std of each that acts on β
    beta: float
    age: float  # in horizons
    size: float  # of the evidence

    def distance(self, other: "_Position") -> float:
        """Return about how many standard deviations lie between the two."""
        moves = [
            difference([self.beta], [other.beta]) / _BETA_MOVE,
            abs(self.age - other.age) / _AGE_MOVE,
            abs(log((self.size + 8) / (other.size + 8), _GROWTH)),
        ]
        for (mean, std), (then, was) in zip(self.parameters, other.parameters, strict=True):
            if (mean, std) != (then, was):
                moves.append(max(abs(mean - then) / was, abs(log(std / was))) if std * was else inf)
        return max(moves)


class AuditedEngine:
    """It keeps to a grid that the model names, and then only reports what the audit finds."""

    def __init__(self, model: CompiledModel, grid: GridEngine) -> None:
        self._model, self._grid, analysis = model, grid, model.analysis
        self._may_switch = bool(model.margins) and not analysis.names_a_grid
        self._acting = [name in model.acting_parameters for name in model.parameters]
        self._direct: DirectEngine | None = None
        self._job: list[Job] = []
        self._audited: _Position | None = None
        self._findings: AuditFindings | AnalysisError = AuditFindings()
        self._is_new, self._overtaken, self._checked_nodes = False, 0, 0
        # The grid's points do not part the posterior into groups.
        if self._may_switch and len(model.parameters) > MANY_DIMENSIONS:
            self._switch()

    @property
    def cached_bytes(self) -> int:
        return self._grid.cached_bytes

    def drop_cache(self) -> None:
        self._grid.drop_cache()

    def jobs(self) -> list[Job]:
        if self._direct:
            return self._direct.jobs()
        nodes = self._grid.jobs()
        return self._job + ([] if nodes and self._may_switch and self._grid.is_costly else nodes)

    def infer(self, evidence: Evidence, basis: Basis) -> Inference:
        if self._direct:
            return self._direct.infer(evidence, basis)
        found = self._grid.infer(evidence, basis)
        is_final = all(quality != "provisional" for quality, _ in found.notes)
        if is_final and found.posterior and found.posterior.risk:
            found = self._audit(evidence, found, found.posterior.risk)
        if self._may_switch and (self._has_failed(found) if is_final else self._grid.is_costly):
            return self._switch().infer(evidence, basis)
        return found

    def _switch(self) -> DirectEngine:
        self._grid.drop_cache()
        self._direct = DirectEngine(self._model)
        return self._direct

    def _has_failed(self, found: Inference) -> bool:
        """Say whether the direct method would do better. It has the same summaries."""
        if not (risk := found.posterior.risk if found.posterior else None):
            return True
        if isinstance(findings := self._findings, AnalysisError):
            return False
        own = risk.now.errors._replace(audit=findings.surface).total
        later = max((each.errors.total for each in risk.future), default=0)
        return own > DIRECT_INSTEAD or later > WORTHLESS_FORECAST_SURFACE

    def _audit(self, evidence: Evidence, found: Inference, risk: Risk) -> Inference:
        """Add what the last audit found, and start another if the posterior has moved since."""
        pairs = zip(*risk.parameters, self._acting, strict=True)
        here = _Position(
            [(mean, std) for mean, std, acts in pairs if acts],
            risk.now.figures[0],
            found.basis.ages[0] / (self._model.horizon / YEAR),
            evidence.size,
        )
        moved = here.distance(self._audited) if self._audited else inf
        if moved > AUDITED_MOVE / 2 and not self._job and not self._is_lost(found, risk):
            self._start(evidence, found.basis.ages, risk, here)
            moved = here.distance(self._audited) if self._audited else inf
        is_new, self._is_new = self._is_new, False
        self._overtaken = self._overtaken + is_new if moved > AUDITED_MOVE else 0
        is_stale = moved > AUDITED_MOVE and not (is_new and self._overtaken >= MOST_OVERTAKEN)
        notes = [_UNAUDITED] if is_stale and (self._job or self._grid.jobs()) else []
        if not self._model.margins:
            notes.append(("ok", _PROGRAM.format(self._checked_nodes)))
        if isinstance(findings := self._findings, AnalysisError):
            notes.append(("unreliable", f"The figures could not be checked: {findings}"))
        elif any(findings) and found.posterior:
            audited = risk._replace(
                now=_with(risk.now, findings.total),
                future=[_with(each, findings.forecast) for each in risk.future],
            )
            found = found._replace(posterior=found.posterior.with_risk(audited))
            if (total := audited.now.errors.total) > ACCEPTABLE_ERROR >= risk.now.errors.total:
                notes.append(("unreliable", f"{off_by(total)} {self._cause(findings)}"))
        return found._replace(notes=found.notes + notes) if notes else found

    def _is_lost(self, found: Inference, risk: Risk) -> bool:
        """Say whether the figures would not stand whatever an audit found."""
        is_unreliable = risk.now.errors.total > ACCEPTABLE_ERROR
        return is_unreliable or (self._may_switch and self._has_failed(found))

    def _start(
        self, evidence: Evidence, ages: tuple[float, ...], risk: Risk, here: _Position
    ) -> None:
        claim, at_nodes = self._grid.claim(), 0.0
        if not self._model.margins:
            if not (checked := self._grid.check_at_nodes(claim)):
                return
            self._checked_nodes, at_nodes = checked
            if evidence.discrepancy(ParameterBatch(self._model, claim.theta[:1])) is None:
                self._take(here, at_nodes, None, AuditFindings())
                return
        audit = Audit(evidence.copy(), ages, [risk.now, *risk.future], claim)
        take = partial(self._take, here, at_nodes)
        self._job = [
            Job(self, "audits", self._model, operator.call, [audit], take, background=True)
        ]

    def _take(
        self, where: _Position, at_nodes: float, _: object, found: AuditFindings | AnalysisError
    ) -> None:
        if at_nodes and isinstance(found, AuditFindings):
            found = found._replace(surface=at_nodes)
        self._job, self._audited, self._findings, self._is_new = [], where, found, True

    def _cause(self, findings: AuditFindings) -> str:
        causes = {
            findings.surface: _OTHER_METHOD if self._model.margins else _OTHER_NODES,
            findings.summaries: ROUGH_SUMMARIES,
            findings.approximation: _APPROXIMATE.format(self._model.analysis.reliability.upper()),
        }
        return causes[max(causes)]


def _with(estimate: Estimate, found: float) -> Estimate:
    return estimate._replace(errors=estimate.errors._replace(audit=found))
