"""Updating on a stored grid: the posterior, the nodes that it needs, and what limits it."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from betawatch.errors import AnalysisError
from betawatch.inference.adaptive import AdaptivePoints
from betawatch.inference.audit import Claim
from betawatch.inference.direct.groups import NOT_FOUND
from betawatch.inference.engine import Basis, Inference, off_by
from betawatch.inference.fits import smoothed
from betawatch.inference.jobs import Job
from betawatch.inference.node_checks import gap_at_nodes
from betawatch.inference.node_job import node_job
from betawatch.inference.on_nodes import TOO_COARSE, on_nodes
from betawatch.inference.risk import Errors, Risk
from betawatch.likelihood.evidence import Evidence
from betawatch.model.compiled import CompiledModel
from betawatch.notes import Note
from betawatch.surrogate.grid import Grid
from betawatch.tolerances import (
    ACCEPTABLE_ERROR,
    FORECAST_SURFACE_ERROR,
    POSTERIOR_SURFACE_ERROR,
    WORTHLESS_ERROR,
)

_FORECAST_PATCHES = 12  # for one set of ages, since the present figures wait for them
# In evaluations of the limit state times its variables: a few seconds, and the overheads.
_WORK, _NODE, _POINT = 8e7, 4e4, 500
_FEWEST_NODES = 80  # for each parameter. Where nodes are costly, so is the direct method

_TOOK_LARGEST = (
    "This grid is from an older betawatch, which took the largest of the repeated draws. If the "
    "smallest governs, Pf is too low: build the grid again where the solver is."
)
_NO_SOLVER = (
    "β is needed at {} more node(s), which cannot be computed here. "
    'List them with "betawatch grid export --csv".'
)


class GridEngine:
    def __init__(
        self, model: CompiledModel, grid: Grid, *, can_solve: bool = True, refines: bool = True
    ) -> None:
        """Unless it ``refines``, it makes do with the nodes that the grid has."""
        self._model, self._grid, self._points = model, grid, AdaptivePoints(model, grid)
        self._can_solve, self.refines = can_solve, refines
        self._forecast_patches: tuple[object, int] = None, 0  # the last occasion, and its count
        self._begun = [grid.patch_count - 1]  # the patches since the surface last served

    @property
    def is_costly(self) -> bool:
        """Whether it wants yet more nodes, after as much work as the direct method takes."""
        if not (self._begun and len(self._grid.wanted())):
            return False
        nodes, evaluations = np.sum([self._grid.cost(patch) for patch in self._begun], axis=0)
        solving = evaluations * (len(self._grid.model.acting_variables) + 2) + nodes * _NODE
        laying = len(self._begun) * max(self._points.count, 2**14) * _POINT
        fewest = _FEWEST_NODES * len(self._grid.model.acting_parameters)
        return bool(nodes > fewest and solving + laying > _WORK)

    @property
    def source(self) -> tuple[int, float]:
        """Changes when β comes from another version of the algorithms, or from other software."""
        results = self._grid.nodes()[1]
        return self._grid.algorithm, float(np.nansum(results.beta[results.method == "imported"]))

    @property
    def has_troubles(self) -> bool:
        return bool(self._grid.troubles())

    def claim(self) -> Claim:
        return self._points.claim()

    def check_at_nodes(self, claim: Claim) -> tuple[int, float] | None:
        """Return how many nodes lie in the posterior, and the surface's unstated error there.

        Return None while it waits for more, since there were too few.
        """
        analysis = self._model.analysis
        may_add = self._can_solve and analysis.updating == "adaptive" and analysis.level is None
        u, theta = self._points.on_grid(np.vstack([claim.theta, claim.failures]))
        return gap_at_nodes(self._grid, u, theta, may_add=may_add)

    @property
    def cached_bytes(self) -> int:
        return self._points.nbytes

    def drop_cache(self) -> None:
        self._points = AdaptivePoints(self._model, self._grid)

    def jobs(self) -> list[Job]:
        grid, wanted = self._grid, self._grid.wanted()
        return (
            [node_job(grid, grid.model, wanted, grid.record)]
            if self._can_solve and len(wanted)
            else []
        )

    def infer(self, evidence: Evidence, basis: Basis) -> Inference:
        analysis, grid, failure = self._model.analysis, self._grid, NOT_FOUND
        posterior, integration = self._points.posterior(evidence, basis), None
        is_adaptive = analysis.updating == "adaptive"
        if posterior and posterior.risk and self._points.proposal and is_adaptive:
            self._refine(posterior.risk, evidence, basis)
            posterior = posterior.with_risk(smoothed(posterior.risk, analysis))
            integration = self._points.proposal.method
        elif posterior:
            try:
                posterior, integration = on_nodes(grid, evidence, posterior), "nodes"
            except AnalysisError as error:
                posterior, failure = None, str(error)
        method = {
            "updating": analysis.updating,
            "integration": integration,
            "reliability": grid.methods or None,
            "nodes": len(grid.nodes()[0] if is_adaptive else grid.quadrature[0]),
        }
        notes = list(self._notes(risk := posterior.risk if posterior else None, failure))
        extras = {"plug_in": self._plug_in(risk, basis)} if risk and evidence.populations else {}
        return Inference(posterior, basis, notes, method, extras)

    def _refine(self, risk: Risk, evidence: Evidence, basis: Basis) -> None:
        """Ask for a new patch at the first age where the surface is too rough and can be helped."""
        for age, tolerance in _rough_ages(risk) if self.refines else ():
            occasion = basis.ages, int(evidence.size).bit_length()
            last, count = self._forecast_patches
            spent = count if last == occasion else 0
            if len(self._grid.wanted()) or (age and spent >= _FORECAST_PATCHES):
                return
            patches = self._grid.patch_count
            self._points.refine(
                age, tolerance, urgent=not age and risk.now.errors.total > ACCEPTABLE_ERROR
            )
            self._begun += range(patches, self._grid.patch_count)
            if age and len(self._grid.wanted()):
                self._forecast_patches = occasion, spent + 1
        if not len(self._grid.wanted()):
            self._begun = []

    def _plug_in(self, risk: Risk, basis: Basis) -> float | None:
        means = np.array(risk.parameters[0])
        at = self._points.surface(self._model.scores(means)[None], means[None], basis.ages[0])
        return float(ndtr(-at.beta[0])) if at.surface_error[0] < ACCEPTABLE_ERROR else None

    def _notes(self, risk: Risk | None, failure: str) -> Iterator[Note]:
        wanted, total = len(self._grid.wanted()), risk.now.errors.total if risk else math.inf
        if wanted and (not risk or _rough_ages(risk)):
            if self._can_solve:
                yield "provisional", f"β is being computed at {wanted} more node(s)."
            else:
                yield "unreliable" if total > ACCEPTABLE_ERROR else "ok", _NO_SOLVER.format(wanted)
        elif not risk:
            yield "unreliable", failure
            yield from self._troubles()
        elif total > ACCEPTABLE_ERROR:
            yield off_by(total, self._causes(risk.now.errors))
            yield from self._troubles() if risk.now.errors.surface > ACCEPTABLE_ERROR / 2 else ()
        if self._grid.took_largest:
            yield "ok", _TOOK_LARGEST
        if total <= WORTHLESS_ERROR and risk and math.isnan(risk.now.errors.reliability):
            yield "ok", f"The stated error leaves out that of β itself ({self._grid.methods})."

    def _troubles(self) -> Iterator[Note]:
        for reason, count in self._grid.troubles().most_common(3):
            yield "unreliable", f"There is no β at {count} node(s): {reason.rstrip('.')}."

    def _causes(self, errors: Errors) -> dict[float, str]:
        analysis = self._model.analysis
        if analysis.updating != "adaptive":
            integration = surface = TOO_COARSE
        else:
            surface = "The surface cannot follow β where the posterior lies."
            integration = "The posterior is too irregular to integrate."
            if analysis.fit not in ("auto", "points"):
                integration = 'The fitted curve does not suit β. Use fit = "auto".'
        return {
            errors.integration: integration,
            errors.surface: surface,
            np.nan_to_num(errors.reliability): "Sampling leaves β at the nodes imprecise.",
        }


def _rough_ages(risk: Risk) -> list[tuple[int, float]]:
    """Return each age at which new nodes would pay, by number, with the error to aim for."""
    rough = []
    for age, (*_, errors) in enumerate([risk.now, *risk.future]):
        # The surface cannot be more exact than its nodes. If their error is NaN, it is passed over.
        tolerance = max(
            FORECAST_SURFACE_ERROR if age else POSTERIOR_SURFACE_ERROR, 1.5 * errors.reliability
        )
        if errors.surface > tolerance:
            rough.append((age, tolerance))
    return rough
