"""The default engine: the grid while its audits agree with it, and otherwise the direct method."""

from betawatch.inference.auditor import Auditor, KeptAudit
from betawatch.inference.direct.engine import DirectEngine
from betawatch.inference.engine import Basis, Inference
from betawatch.inference.grid_engine import GridEngine
from betawatch.inference.jobs import Job
from betawatch.inference.simulation.margins import Margins
from betawatch.likelihood.evidence import Evidence
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.notes import Note
from betawatch.sampling.modes import MANY_DIMENSIONS
from betawatch.surrogate.drivers import Drivers
from betawatch.tolerances import DIRECT_INSTEAD, WORTHLESS_FORECAST_SURFACE

_MOST_MEMBERS = 5  # ways to fail that each have parameters of their own
_MOST_MODES = 9
_SWITCHING: Note = "provisional", "The grid does not suit this posterior, so Pf is being simulated."


class AuditedEngine:
    """A program is too costly to switch, and a grid that the model names is kept as it is."""

    def __init__(self, model: CompiledModel, grid: GridEngine, kept: KeptAudit | None) -> None:
        self._model, self._grid, self._auditor = model, grid, Auditor(model, grid, kept)
        self._may_switch = bool(model.margins) and not model.analysis.names_a_grid
        self._direct = DirectEngine(model) if self._may_switch and _suits_no_grid(model) else None
        self._has_grid = not self._direct  # its figures serve until the first direct ones come

    @property
    def cached_bytes(self) -> int:
        return self._grid.cached_bytes

    def drop_cache(self) -> None:
        self._grid.drop_cache()

    def jobs(self) -> list[Job]:
        if self._direct:
            return self._direct.jobs()
        if (nodes := self._grid.jobs()) and self._may_switch and self._grid.is_costly:
            nodes = []
        return self._auditor.jobs + nodes

    def infer(self, evidence: Evidence, basis: Basis) -> Inference:
        if not self._direct:
            found = self._grid.infer(evidence, basis)
            is_final = all(quality != "provisional" for quality, _ in found.notes)
            if is_final:
                found = self._auditor.checked(evidence, found)
            if not self._may_switch or not (
                self._has_failed(found) if is_final else self._grid.is_costly
            ):
                return found
            self._direct, self._grid.refines = DirectEngine(self._model), False
        found = self._direct.infer(evidence, basis)
        if self._has_grid and not found.posterior and (self._direct.jobs() or evidence.waiting):
            # They may raise an alert some seconds sooner.
            rough = self._auditor.with_findings(self._grid.infer(evidence, basis))
            return rough._replace(notes=[_SWITCHING])
        if self._has_grid:
            self._has_grid = False
            self._grid.drop_cache()
        return found

    def _has_failed(self, found: Inference) -> bool:
        """Say whether the direct method would do better. It has the same summaries."""
        if not (risk := found.posterior.risk if found.posterior else None):
            return True
        findings = self._auditor.findings
        later = max([findings.forecast, *(each.errors.total for each in risk.future)])
        total = risk.now.errors._replace(audit=findings.surface).total
        if total <= DIRECT_INSTEAD and later <= WORTHLESS_FORECAST_SURFACE:
            return False
        # Whoever names a method for the nodes is told if it has no answer.
        return self._model.analysis.reliability == "auto" or not self._grid.has_troubles


def _suits_no_grid(model: CompiledModel) -> bool:
    """Its points do not part the posterior into groups, and no polynomial follows many kinks.

    Where many modes follow one driver, a grid's audit alone costs as much as the direct method.
    """
    ways = Margins(model).ways_to_fail()
    own = {frozenset(model.reach(way.formulas) & model.parameters.keys()) for way in ways}
    if len(model.parameters) > MANY_DIMENSIONS or len(own) > _MOST_MEMBERS:
        return True
    if len(model.margins) <= _MOST_MODES or not model.acting_parameters:
        return False
    return len(Drivers(model).on_grid.parameters.keys() - {AGE}) == 1
