"""Updating on a stored grid, and the verdict on it: how far it can be trusted, and why not."""

from collections.abc import Iterator
from math import isnan

import numpy as np
from scipy.special import ndtr

from betawatch.errors import AnalysisError
from betawatch.inference.adaptive import Adaptive, smoothed
from betawatch.inference.estimate import Estimate
from betawatch.inference.finding import WORTHLESS, Finding, Remark, caveats, off_by, unless
from betawatch.inference.published import TOO_COARSE, on_nodes
from betawatch.likelihood.evidence import Evidence
from betawatch.model.compiled import CompiledModel
from betawatch.surrogate.grid import Grid

ACCEPTABLE = 0.03  # the largest error, on the β scale, of an assessment that is "ok"
_FORECAST_TOLERANCE = 0.03
_FORECAST_PATCHES = 12  # for one set of ages, since the present figures wait for them

_NOT_FOUND = (
    "The posterior was not found: no value of the parameters explains the readings, or those that "
    "do form too thin a set."
)
_NO_SOLVER = (
    "β is needed at {} more node(s), which cannot be computed here. "
    'List them with "betawatch grid export --csv".'
)


def _tolerance(estimate: Estimate) -> float:
    """Return the error beyond which new nodes are worth it; noisy nodes would not help sooner."""
    noise = estimate.reliability_error
    return 0.005 if isnan(noise) else max(0.005, 1.5 * noise)


class GridEngine:
    def __init__(self, model: CompiledModel, grid: Grid) -> None:
        self._model, self._grid, self._adaptive = model, grid, Adaptive(model, grid)
        self._forecast_patches: tuple[object, int] = None, 0  # the last occasion, and its count

    def find(
        self, evidence: Evidence, news: Evidence | None, ages: tuple[float, ...], can_compute: bool
    ) -> Finding:
        """``news`` is what the evidence has gained since the last call, or None if it has changed.

        Any nodes that would improve the answer are left in ``grid.wanted()``.
        """
        analysis, grid, failure = self._model.analysis, self._grid, _NOT_FOUND
        estimates = self._adaptive.update(evidence, news, ages)
        estimate, future = estimates[0] if estimates else None, estimates[1:]
        is_adaptive = analysis.updating == "adaptive"
        if estimate and is_adaptive:
            estimate = smoothed(estimate, analysis.fit, analysis.quantiles)
            self._refine([estimate, *future], (ages, int(evidence.size).bit_length()))
        elif estimate:
            try:
                estimate = on_nodes(grid, evidence, estimate)
            except AnalysisError as error:
                estimate, failure = None, str(error)
        method = {
            "updating": analysis.updating,
            "integration": estimate.method if estimate else None,
            "reliability": grid.methods or None,
            "nodes": len(grid.nodes()[0] if is_adaptive else grid.quadrature[0]),
        }
        remarks = list(self._remarks(estimate, future, failure, can_compute))
        if not estimate:
            return Finding(None, remarks, method)
        errors = {
            "total": estimate.total_error + estimate.doubt,
            "reliability": estimate.reliability_error + estimate.doubt,
            "surface": estimate.surface_error,
            "integration": estimate.integration_error,
        }
        more = {"plug_in": self._plug_in(estimate, ages[0])} if evidence.populations else {}
        return Finding(estimate, remarks, method, errors, future, more)

    def _refine(self, estimates: list[Estimate], occasion: object) -> None:
        """Ask for a new patch at the first age where the surface is too rough and can be helped."""
        last, count = self._forecast_patches
        spent = count if last == occasion else 0
        for age, estimate in enumerate(estimates):
            if len(self._grid.wanted()) or (age and spent >= _FORECAST_PATCHES):
                return
            tolerance = max(_tolerance(estimate), _FORECAST_TOLERANCE * bool(age))
            if estimate.surface_error > tolerance:
                urgent = not age and estimate.total_error > ACCEPTABLE
                self._adaptive.refine(age, tolerance, urgent=urgent)
                if age and len(self._grid.wanted()):
                    self._forecast_patches = occasion, spent + 1

    def _plug_in(self, estimate: Estimate, age: float) -> float | None:
        heights = self._adaptive.heights(
            self._model.scores(estimate.means)[None], estimate.means[None], age
        )
        return float(ndtr(-heights.beta[0])) if heights.surface_error[0] < ACCEPTABLE else None

    def _remarks(
        self,
        estimate: Estimate | None,
        future: list[Estimate],
        failure: str,
        can_compute: bool,
    ) -> Iterator[Remark]:
        wanted, total = len(self._grid.wanted()), estimate.total_error if estimate else np.inf
        is_rough = not estimate or estimate.surface_error > _tolerance(estimate)
        is_rough |= any(each.surface_error > _FORECAST_TOLERANCE for each in future)
        if wanted and is_rough:
            if can_compute:
                yield "provisional", f"β is being computed at {wanted} more node(s)."
            else:
                yield unless(total > ACCEPTABLE), _NO_SOLVER.format(wanted)
        elif not estimate:
            yield "unreliable", failure
            yield from self._troubles()
        elif total > ACCEPTABLE:
            yield "unreliable", f"{off_by(total)} {self._largest_error(estimate)}"
            yield from self._troubles() if estimate.surface_error > ACCEPTABLE / 2 else ()
        if estimate and total <= WORTHLESS:
            yield from caveats(estimate, ACCEPTABLE)
            if isnan(estimate.reliability_error):
                yield "ok", f"The stated error leaves out that of β itself ({self._grid.methods})."

    def _troubles(self) -> Iterator[Remark]:
        for reason, count in self._grid.troubles().most_common(3):
            yield "unreliable", f"There is no β at {count} node(s): {reason.rstrip('.')}."

    def _largest_error(self, estimate: Estimate) -> str:
        analysis = self._model.analysis
        if analysis.updating != "adaptive":
            integration = surface = TOO_COARSE
        else:
            surface = "The surface cannot follow β where the posterior lies."
            integration = "The posterior is too irregular to integrate."
            if analysis.fit not in ("auto", "points"):
                integration = 'The fitted curve does not suit β. Use fit = "auto".'
        causes = {
            estimate.integration_error: integration,
            estimate.surface_error: surface,
            np.nan_to_num(estimate.reliability_error): "Sampling leaves β at the nodes imprecise.",
        }
        return causes[max(causes)]
