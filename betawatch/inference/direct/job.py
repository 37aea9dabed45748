"""One update by the direct method."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from betawatch.inference.direct.groups import Groups
from betawatch.inference.direct.joint import JointSimulation, MeanPf
from betawatch.inference.direct.pointwise import Lattice, enough_points
from betawatch.inference.direct.sampled import Sampled, forecast, some
from betawatch.inference.direct.solver import PointSolver
from betawatch.inference.integrals import PfTable
from betawatch.inference.risk import clear_gap
from betawatch.inference.summary_audit import forecast_summary_error, summary_error
from betawatch.inference.updated_variables import Updated
from betawatch.likelihood.evidence import Evidence
from betawatch.reliability.result import beta_of
from betawatch.sampling import streams
from betawatch.sampling.weights import log_sum, resample
from betawatch.surrogate.grid import SurfaceValues
from betawatch.tolerances import DIRECT_ERROR

_FORECAST_POINTS, _WANDERING_POINTS = 512, 7900
_UNDERSTATED = 2
_LUCKY = 4  # points far in the tail, whose weight their scatter does not show
_CHECKED = 512  # points of failure at which β is computed


class DirectOutcome(NamedTuple):
    now: Sampled
    future: Sampled | None
    methods: str
    is_reusable: bool
    disagreement: float  # between the two halves of the method
    summaries: float  # the error that the summaries of readings bring
    plug_in: float | None  # β at the parameters' means, less the mean of β; only with data sets
    later_summaries: float = 0.0  # as ``summaries``, in the forecast
    updated: Updated | None = None  # what stood in for a model whose variables are read


@dataclass(frozen=True, eq=False)
class DirectSimulation:
    """The same readings, ages and seed give the same outcome."""

    evidence: Evidence
    ages: tuple[float, ...]  # now, and then those of the forecast

    def __call__(self) -> DirectOutcome:
        evidence, model, (age, *later) = self.evidence, self.evidence.model, self.ages
        rng, groups = streams.DIRECT(model.analysis.seed), Groups.of(evidence)
        joint, solver = JointSimulation(model, groups, rng), PointSolver(model)
        mean = joint.mean_pf(age, aim := DIRECT_ERROR / 2)
        # If the most points fall short of the aim, their weights are heavy-tailed, and such
        # weights understate their own error.
        mean = mean._replace(error=mean.error + _UNDERSTATED * max(mean.error - aim, 0))
        lattice, solved, turn = enough_points(evidence, groups, solver, age, rng)
        values, future = lattice.levelled(solved, mean.beta), None
        now = Sampled(lattice.points, [age], [values], [mean])
        if later:
            count = _WANDERING_POINTS if model.discrepancy else _FORECAST_POINTS
            few = Lattice(evidence, groups, count, age, rng, turn)
            future = forecast(few, joint, solver, now, later)
        bulk = resample(lattice.weights.values, 768)
        theta, beta = lattice.points.theta[bulk], values.beta[bulk]
        weights, plug_in = lattice.weights.values, None
        if evidence.populations:
            at_means = solver((weights @ lattice.points.theta)[None], age)
            plug_in = float(at_means.beta[0] - weights @ values.beta) if at_means.ok[0] else None
        ahead = (future.ages, [each.beta for each in future.means]) if future else ([], [])
        return DirectOutcome(
            now,
            future,
            solved.methods,
            # Points that the readings have ruled out would be missed once those are forgotten.
            lattice.is_whole or not model.forgets,
            self._disagreement(solver, lattice, values, mean),
            summary_error(evidence, theta, beta, some(mean.theta, 256), mean.beta),
            plug_in,
            forecast_summary_error(evidence, theta, solver, *ahead),
        )

    def _disagreement(
        self, solver: PointSolver, lattice: Lattice, values: SurfaceValues, joint: MeanPf
    ) -> float:
        """Compare the joint simulation with the points' own mean, which shares no method with it.

        The points may miss risk that lies in the posterior's far tail. So if they find less, the
        two are compared again without the twentieth of the posterior that is worst.
        """
        weights, side = lattice.weights.values, joint.side
        table, usual = PfTable(lattice.points, weights, values), weights.copy()
        usual[np.argsort(table.pf_shares(weights))[-_LUCKY:]] = 0
        own, error = table.mean(usual / usual.sum())
        gap = clear_gap(own, joint.beta, float(np.hypot(error, joint.error)))
        if not gap or side * own < side * joint.beta:
            return gap
        if not (self.evidence.model.acting_parameters and len(joint.theta)):
            return 0.0  # every figure is the joint simulation's
        beta = side * values.beta
        edge = np.quantile(beta, 0.05, weights=weights, method="inverted_cdf")
        found = solver(theta := some(joint.theta, _CHECKED), self.ages[0])
        count = np.count_nonzero(side * found.beta >= edge)
        if (fewest := count - 3 * np.sqrt(count * (1 - count / len(theta))) - 3) <= 0:
            return 0.0
        rows = (beta >= edge) & (weights > 0)
        by_points = float(beta_of(log_sum(np.log(weights[rows]) + log_ndtr(-beta[rows]))))
        by_joint = float(beta_of(joint.log_probability + np.log(fewest / len(theta))))
        return clear_gap(by_points, by_joint, joint.error) if by_joint < by_points else 0.0
