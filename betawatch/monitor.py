"""One asset over time: readings go in, assessments come out."""

from collections.abc import Mapping
from datetime import datetime
from typing import Literal

from numpy.typing import ArrayLike

from betawatch.errors import AnalysisError
from betawatch.evidence.evidence import Evidence
from betawatch.grid.grid import Grid
from betawatch.model.model import Model
from betawatch.reliability.solve import solve
from betawatch.updating.adaptive import Adaptive, smoothed
from betawatch.updating.assessment import Assessment
from betawatch.updating.estimate import Estimate
from betawatch.updating.published import on_nodes
from betawatch.updating.verdict import Verdict, surface_tolerance


class Monitor:
    """Keeps the grid and the running statistics, so that each assessment costs little.

    It is not safe to use from two threads at once.
    """

    def __init__(
        self,
        model: Model,
        *,
        name: str = "asset",
        grid: Grid | None = None,
        evidence: Evidence | None = None,
    ) -> None:
        self.model, self.name = model, name
        self.grid, self.evidence = grid or Grid(model), evidence or Evidence(model)
        self._news = Evidence(model)  # the readings since the last assessment
        self._adaptive = Adaptive(self.grid, self.evidence)

    def add(self, readings: Mapping[str, ArrayLike]) -> None:
        """Take a value or a list of values for each channel, the same number for all.

        Values at one position are one joint observation; None or NaN marks a gap. If this raises
        ``ReadingError``, nothing was added.
        """
        batch = Evidence.of(self.model, readings)
        self.evidence.absorb(batch)
        self._news.absorb(batch)

    def assess(
        self, *, time: datetime | None = None, compute: Literal["now", "later", "never"] = "now"
    ) -> Assessment:
        """Assess the readings so far.

        By default, β is computed wherever it is needed. With "later" or "never", the nodes are
        left in ``grid.wanted()`` and the assessment says that it lacks them.
        """
        while True:
            while compute == "now" and len(theta := self.grid.wanted()):
                self.grid.record(theta, solve(self.model, theta))
            try:
                estimate, failure = self._estimate(), ""
            except AnalysisError as error:
                estimate, failure = None, str(error)
            if not (estimate and self._refine(estimate) and compute == "now"):
                verdict = Verdict(self.grid, self.evidence, estimate, failure, compute != "never")
                return verdict.assessment(self.name, time)

    def _estimate(self) -> Estimate:
        news, self._news = self._news, Evidence(self.model)
        analysis, estimate = self.model.analysis, self._adaptive.update(news)
        if estimate is None:
            raise AnalysisError(
                "The posterior was not found: no value of the parameters explains the readings, "
                "or those that do form too thin a set."
            )
        if analysis.updating == "adaptive":
            return smoothed(estimate, analysis.fit, analysis.quantiles)
        return on_nodes(self.grid, self.evidence, estimate)

    def _refine(self, estimate: Estimate) -> bool:
        """Ask for a new patch if the surface is too rough and more nodes can help."""
        tolerance = surface_tolerance(estimate)
        return (
            self.model.analysis.updating == "adaptive"
            and estimate.surface_error > tolerance
            and not len(self.grid.wanted())
            and self._adaptive.refine(tolerance)
        )


def assess(model: Model, readings: Mapping[str, ArrayLike] | None = None) -> Assessment:
    """Assess a model once. ``readings`` is as for ``Monitor.add``; with none, the prior's."""
    monitor = Monitor(model)
    monitor.add(readings or {})
    return monitor.assess()
