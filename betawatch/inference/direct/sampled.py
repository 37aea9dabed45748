"""Points of the posterior with β at each, and the mean of Pf, at the ages of a forecast."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from betawatch.arrays import Array
from betawatch.inference.direct.joint import JointSimulation, MeanPf
from betawatch.inference.direct.pointwise import Lattice
from betawatch.inference.direct.solver import PointSolver
from betawatch.inference.integrals import PfTable
from betawatch.inference.points import Points
from betawatch.inference.risk import beta_levels
from betawatch.sampling.weights import resample, weighted_quantiles
from betawatch.surrogate.grid import SurfaceValues
from betawatch.tolerances import DIRECT_FORECAST_ERROR

_FORECAST_FAILURES = 256  # those that are kept for each later age
_DECISIVE, _LEAP = (-3, 7), 4  # the range of β in which thresholds lie, and a leap within it
_LIKELY = 2.5  # a β below which thousands of points do not miss much of the risk
_FINEST = 1 / 200  # of the horizon
_MOST_ADDED, _ADDED_WORK = 40, 120  # ages, and those times the ways to fail


class Sampled(NamedTuple):
    points: Points
    ages: list[float]
    values: list[SurfaceValues]
    means: list[MeanPf]


def forecast(
    lattice: Lattice, joint: JointSimulation, solver: PointSolver, now: Sampled, ages: list[float]
) -> Sampled:
    """Add ages where a figure leaps, as it does at a fixed limit, so that its date is known."""
    model, weights = lattice.points.batch.model, lattice.weights.values
    levels = beta_levels(model.analysis.quantiles)

    def figures(values: SurfaceValues, mean: MeanPf) -> Array:
        beta = np.append(weighted_quantiles(values.beta, weights, levels), mean.beta)
        return np.asarray(np.clip(beta, *_DECISIVE))

    def at(age: float) -> tuple[SurfaceValues, MeanPf]:
        values = lattice.values(solver(lattice.points.theta, age))
        mean = _own_mean(lattice, values) if model.discrepancy else None
        mean = mean or joint.mean_pf(age, DIRECT_FORECAST_ERROR, thorough=False)
        return values, mean._replace(theta=some(mean.theta, _FORECAST_FAILURES))

    first = lattice.values(solver(lattice.points.theta, now.ages[0])), now.means[0]
    found = {now.ages[0]: first} | {age: at(age) for age in ages}
    for _ in range(min(_MOST_ADDED, _ADDED_WORK // len(now.means[0].shares))):
        known = sorted(found)
        leaps = np.abs(np.diff([figures(*found[age]) for age in known], axis=0)).max(axis=1)
        widths = np.diff(known) * (leaps > _LEAP)
        if widths.max() < (known[-1] - known[0]) * _FINEST:
            break
        middle = known[widths.argmax()] + float(widths.max()) / 2
        found[middle] = at(middle)
    ages = sorted(found)[1:]
    return Sampled(lattice.points, ages, [found[k][0] for k in ages], [found[k][1] for k in ages])


def _own_mean(lattice: Lattice, values: SurfaceValues) -> MeanPf | None:
    """Return the points' mean where failure is likely, since a filter makes fresh points dear."""
    weights = lattice.weights.values
    table = PfTable(lattice.points, weights, values)
    beta, error = table.mean(weights)
    if beta > _LIKELY or error > (2 if beta > 0 else 6) * DIRECT_FORECAST_ERROR:
        return None
    theta = lattice.points.theta[resample(table.pf_shares(weights), _FORECAST_FAILURES)]
    return MeanPf(np.copysign(1, beta), float(log_ndtr(-abs(beta))), error, theta, np.zeros(0))


def some(theta: Array, count: int) -> Array:
    return theta[:: max(len(theta) // count, 1)]
