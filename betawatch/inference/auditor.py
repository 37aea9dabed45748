"""When a grid's figures are audited, and what becomes of the findings."""

import json
import operator
from functools import partial
from math import inf, log
from typing import NamedTuple

from betawatch.durations import YEAR
from betawatch.errors import AnalysisError
from betawatch.inference.audit import Audit, AuditFindings
from betawatch.inference.engine import Inference, off_by
from betawatch.inference.grid_engine import GridEngine
from betawatch.inference.jobs import Cache, Job
from betawatch.inference.risk import Estimate, Risk, difference
from betawatch.inference.summary_audit import ROUGH_SUMMARIES
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.compiled import CompiledModel
from betawatch.model.fingerprint import fingerprint
from betawatch.model.schema import Schema
from betawatch.notes import Note
from betawatch.tolerances import ACCEPTABLE_ERROR, AUDITED_MOVE

_VERSION = 1  # raise it when the audit or its stored form changes
# Each counts as one standard deviation: a change of β, of age in horizons, and a factor on size.
_BETA_MOVE, _AGE_MOVE, _GROWTH = 0.4, 0.02, 8
_REMOTE = 3  # how much more a move counts if some risk lies far out, where it can grow quickly

_UNAUDITED: Note = "provisional", "The figures are being checked by an independent method."
_PROGRAM = (
    "The limit state is a program, so the surface was checked only at {} node(s) where the "
    "posterior lies. A narrow dip between them, or a failure mode that they all miss, is unchecked."
)
_ROUGH = "The independent check is itself rough, and would miss an error of {:.2g} in β."
_OTHER_GRID = 'An independent simulation disagrees. Remove the choices under "analysis".'
_OTHER_NODES = 'The surface disagrees with the nodes beside it. Try updating = "direct".'
_APPROXIMATE = '{} does not suit this limit state. Use reliability = "auto".'


class _Position(NamedTuple):
    """Where the posterior is."""

    parameters: list[tuple[float, float]]  # the mean and std of each that acts on β
    beta: float
    age: float  # in horizons
    size: float  # of the evidence

    def distance(self, other: "_Position | None") -> float:
        """Return about how many standard deviations lie between the two."""
        if not other:
            return inf
        moves = [
            difference([self.beta], [other.beta]) / _BETA_MOVE,
            abs(self.age - other.age) / _AGE_MOVE,
            abs(log((self.size + 8) / (other.size + 8), _GROWTH)),
        ]
        for (mean, std), (then, was) in zip(self.parameters, other.parameters, strict=True):
            if (mean, std) != (then, was):
                moves.append(max(abs(mean - then) / was, abs(log(std / was))) if std * was else inf)
        return max(moves)


class KeptAudit(NamedTuple):
    """Where an asset's last audit is kept, so that a restart need not repeat it."""

    cache: Cache
    key: str


class Auditor:
    def __init__(self, model: CompiledModel, grid: GridEngine, kept: KeptAudit | None) -> None:
        self._model, self._grid, self._kept = model, grid, kept
        self._acting = [name in model.acting_parameters for name in model.parameters]
        self._horizon = model.horizon / YEAR
        self.jobs: list[Job] = []
        self.findings, self._failure = AuditFindings(), ""
        self._audited: _Position | None = None
        self._is_restored, self._nodes = True, 0
        if kept and model.margins and (text := kept.cache.load(kept.key)):
            subject, position, findings = json.loads(text)
            if subject == self._subject:
                self._audited, self.findings = _Position(*position), AuditFindings(*findings)

    @property
    def _subject(self) -> str:
        """Covers all that an audit's findings depend on, but the readings."""
        keys = (getattr(self._model, key) for key in Schema.model_fields)
        return fingerprint(_VERSION, self._grid.source, *keys)

    def checked(self, evidence: Evidence, found: Inference) -> Inference:
        """Add what the last audit found, and offer another if the posterior has moved since."""
        risk = found.posterior.risk if found.posterior else None
        if not risk or risk.now.errors.total > ACCEPTABLE_ERROR:
            return found  # it is unreliable, whatever an audit would find
        pairs = zip(*risk.parameters, self._acting, strict=True)
        parameters = [(mean, std) for mean, std, acts in pairs if acts]
        age = found.basis.ages[0] / self._horizon
        here = _Position(parameters, risk.now.figures[0], age, evidence.size)
        moved = self._moved(here)
        if self._is_restored and moved > AUDITED_MOVE:
            self.findings = AuditFindings()  # they are of another posterior
        self._is_restored = False
        may_retry = self._failure and self._audited and self._audited.size != here.size
        if not self.jobs and (may_retry or moved > AUDITED_MOVE / 2):
            self._start(evidence, found.basis.ages, risk, here)
            moved = self._moved(here)  # a program's audit may be done at once
        notes = [_UNAUDITED] if moved > AUDITED_MOVE else self._notes(risk)
        return self.with_findings(found._replace(notes=found.notes + notes) if notes else found)

    def with_findings(self, found: Inference) -> Inference:
        has_any = self.findings.total or self.findings.forecast
        if not (has_any and found.posterior and (risk := found.posterior.risk)):
            return found
        future = [_with(each, self.findings.forecast) for each in risk.future]
        now = _with(risk.now, self.findings.total, self.findings.summaries)
        risk = risk._replace(now=now, future=future)
        return found._replace(posterior=found.posterior.with_risk(risk))

    def _moved(self, here: _Position) -> float:
        return here.distance(self._audited) * (_REMOTE if self.findings.is_remote else 1)

    def _notes(self, risk: Risk) -> list[Note]:
        model, findings = self._model, self.findings
        notes: list[Note] = [] if model.margins else [("ok", _PROGRAM.format(self._nodes))]
        if 3 * findings.noise > ACCEPTABLE_ERROR:
            notes.append(("ok", _ROUGH.format(min(3 * findings.noise, 99))))
        if self._failure:
            notes.append(("unreliable", f"The figures could not be checked: {self._failure}"))
        if (
            findings.total
            and (total := _with(risk.now, findings.total).errors.total) > ACCEPTABLE_ERROR
        ):
            causes = {
                findings.surface: _OTHER_GRID if model.margins else _OTHER_NODES,
                findings.summaries: ROUGH_SUMMARIES,
                findings.approximation: _APPROXIMATE.format(model.analysis.reliability.upper()),
            }
            notes.append(off_by(total, causes))
        return notes

    def _start(
        self, evidence: Evidence, ages: tuple[float, ...], risk: Risk, here: _Position
    ) -> None:
        claim, at_nodes = self._grid.claim(), 0.0
        if not self._model.margins:
            if not (checked := self._grid.check_at_nodes(claim)):
                return
            self._nodes, at_nodes = checked
            if evidence.summary_gap(ParameterBatch(self._model, claim.theta[:1])) is None:
                self._take(here, at_nodes, None, AuditFindings())
                return
        audit = Audit(evidence.copy(), ages, [risk.now, *risk.future], claim)
        take = partial(self._take, here, at_nodes)
        # However many assets wait for an audit, they delay no nodes and no simulation.
        self.jobs = [
            Job(self, "audits", self._model, operator.call, [audit], take, background=True)
        ]

    def _take(
        self, where: _Position, at_nodes: float, _: object, found: AuditFindings | AnalysisError
    ) -> None:
        self.jobs, self._audited, self._failure = [], where, ""
        if isinstance(found, AnalysisError):
            self._failure = str(found)
            return
        self.findings = found._replace(surface=max(found.surface, at_nodes))
        if self._kept and self._model.margins:
            self._kept.cache.save(self._kept.key, json.dumps([self._subject, where, self.findings]))


def _with(estimate: Estimate, found: float, summaries: float = 0.0) -> Estimate:
    return estimate._replace(errors=estimate.errors._replace(audit=found, summaries=summaries))
