"""β computed afresh at each of many points of the posterior, which gives the quantiles of Pf."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.errors import AnalysisError
from betawatch.inference.direct.groups import NOT_FOUND, Groups
from betawatch.inference.direct.solver import PointSolver
from betawatch.inference.integrals import PfTable
from betawatch.inference.points import REPLICATES, Points, Weights, defined_at
from betawatch.inference.risk import compressed
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.reliability.result import BETA_LIMIT, Reliability
from betawatch.sampling.lattice import normal_points
from betawatch.sampling.weights import effective_size, resample, weighted_quantiles
from betawatch.surrogate.grid import SurfaceValues
from betawatch.tolerances import (
    ACCEPTABLE_ERROR,
    DIRECT_ERROR,
    FEWEST_EFFECTIVE_POINTS,
    ROUGH_ERROR,
)

_PILOT, _FEWEST, _MOST = 512, 2048, 65536
_MOST_POOLED = 24  # lattices of the largest size, for a quantile at which β is very steep
_MOST_NUMBERS = 2**20  # which bounds the memory that an asset keeps, at about 20 MB
_WORK = 1e8  # evaluations of the limit state, times its variables: a few seconds
_LINEAR = 0.6  # the share of β's variance that a plane must explain for the lattice to be turned


class Lattice:
    """Evenly spread points of the posterior. ``turn`` rotates them, which changes no weight."""

    def __init__(
        self,
        evidence: Evidence,
        groups: Groups,
        count: int,
        age: float,
        rng: np.random.Generator,
        turn: Array | None = None,
    ) -> None:
        size = groups.dimension
        z = np.vstack([normal_points(count // REPLICATES, size, rng) for _ in range(REPLICATES)])
        z, logs = groups.weighted(z if turn is None else z @ turn.T, rng)
        kept = np.flatnonzero(np.isfinite(logs))
        self._evidence, self._groups, self._age = evidence, groups, age
        self.is_whole = len(kept) == len(z)
        replicate = (kept * REPLICATES // len(z)).astype(np.uint8)
        self._place(z[kept], logs[kept] + groups.log_evidence - np.log(len(z)), replicate)

    def _place(self, z: Array, log_weights: Array, replicate: Indices) -> None:
        model, self.z = self._evidence.model, z
        batch = ParameterBatch(model, self._groups.theta(z))
        log_likelihood = self._evidence.log_likelihood(batch)
        bare, defined = ParameterBatch(model, batch.theta), defined_at(batch, self._age)
        self.points = Points(bare, log_weights - log_likelihood, replicate, defined)
        self.weights: Weights = self.points.weights(log_likelihood)
        if not self.weights.effective_size:
            raise AnalysisError(NOT_FOUND)

    @staticmethod
    def pooled(
        lay: Callable[[], "Lattice"],
        count: int,
        solve: Callable[[Array], Reliability],
        rng: np.random.Generator,
    ) -> tuple["Lattice", Reliability]:
        """Return as many points as one lattice has, with the precision of so many."""
        parts, results = [], []
        for _ in range(count):
            solved = solve((lattice := lay()).points.theta)
            rows, logs = lattice._thinned(solved.beta, count, rng)
            parts.append((lattice.z[rows], logs - np.log(count), lattice.points.replicate[rows]))
            results.append(solved.take(rows))
        lattice._place(*map(np.concatenate, zip(*parts, strict=True)))
        return lattice, Reliability.joined(results)

    def _thinned(self, beta: Array, times: int, rng: np.random.Generator) -> tuple[Indices, Array]:
        """Return one row in so many, with log weights, that keep each replicate's quantiles."""
        rows, logs = [], []
        for replicate in range(REPLICATES):
            own = np.flatnonzero(self.points.replicate == replicate)
            own, count = own[np.argsort(beta[own])], max(len(own) // times, 1)
            if total := (weights := self.weights.values[own]).sum():
                rows.append(own[resample(weights, count, rng.random())])
                logs.append(np.full(count, np.log(total / count) + self.weights.log_evidence))
        return np.concatenate(rows), np.concatenate(logs)

    def values(self, solved: Reliability) -> SurfaceValues:
        """Take out the spread that the points' own errors add to β."""
        weights, known = self.weights.values, solved.ok
        beta = np.where(known, solved.beta, -BETA_LIMIT)  # undefined, which counts as failure
        noise = np.where(known & (np.abs(beta) < BETA_LIMIT), np.nan_to_num(solved.error), 0)
        is_shared = solved.cost == 0  # its β is that of others, so its error does not average out
        mean, blur = weights @ beta, weights @ np.where(is_shared, 0, np.minimum(noise, 1) ** 2)
        variance = max(float(weights @ (beta - mean) ** 2), 1e-300)
        shrunk = mean + (beta - mean) * (factor := np.sqrt(max(1 - float(blur) / variance, 0)))
        # A few outliers leave the factor near 1, however much the noise blurs the rest.
        spread = np.ptp(weighted_quantiles(beta, weights, np.array([0.25, 0.75]))) / 1.35
        left = (0.4 + factor / 2) * noise / np.maximum(noise + 1e-12, spread)
        gross = noise * (
            noise > 5 * ROUGH_ERROR
        )  # such errors count where they lie, not on average
        is_undefined = solved.status == "undefined"
        return SurfaceValues(
            beta=np.where(np.abs(beta) < BETA_LIMIT, shrunk, beta),
            surface_error=np.where(known | is_undefined, gross, 2 * BETA_LIMIT),
            node_error=noise * np.where(is_shared, 1, left),
            doubt=np.where(is_undefined, np.inf, solved.doubt),
            details=np.nan_to_num(np.hstack([solved.importance, solved.shares])),
        )

    def levelled(self, solved: Reliability, mean: float) -> SurfaceValues:
        """Take out the bias of rough β too, where this precise β of the mean Pf can show it."""
        values, weights = self.values(solved), self.weights.values
        table = PfTable(self.points, weights, values)
        own, error = table.mean(weights)
        if (
            effective_size(table.pf_shares(weights)) < effective_size(weights) / 4
            or error > DIRECT_ERROR
        ):
            return values
        # A larger gap than the points' errors allow is risk in the tail, or a fault.
        most = 1.5 * float(weights @ np.fmin(np.nan_to_num(solved.error), ROUGH_ERROR))
        return replace(values, beta=values.beta + np.clip(mean - own, -most, most))

    def turn(self, beta: Array) -> Array | None:
        """Return a rotation that lays the first axis, the most even, up β's slope if it has one."""
        root, beta = np.sqrt(self.weights.values), compressed(beta)
        beta = (beta - self.weights.values @ beta) * root
        columns = np.column_stack([self.z, np.ones(len(root))]) * root[:, None]
        slope = np.linalg.lstsq(columns, beta)[0]
        if not ((columns @ slope) ** 2).sum() > _LINEAR * (beta @ beta):
            return None
        return np.linalg.qr(slope[:-1, None], mode="complete").Q


def enough_points(
    evidence: Evidence, groups: Groups, solver: PointSolver, age: float, rng: np.random.Generator
) -> tuple[Lattice, Reliability, Array | None]:
    """Lay more points until the quantiles are precise, or the work allows no more.

    Return them with their β, and the turn that suits them.
    """
    model, count, turn = evidence.model, _PILOT, None
    most = min(_MOST, _MOST_NUMBERS // (len(model.parameters) + 16))
    is_first_solver = True
    while True:
        lattice = Lattice(evidence, groups, count, age, rng, turn)
        solved, weights = solver(lattice.points.theta, age), lattice.weights.values
        values = lattice.values(solved)
        table = PfTable(lattice.points, weights, values, has_mean=False)
        errors = table.errors(weights)
        excess = errors.integration / (2 * DIRECT_ERROR)
        excess = max(excess, np.sqrt(10 * FEWEST_EFFECTIVE_POINTS / effective_size(weights)))
        affordable = _WORK / max(solved.cost.mean(), 1) / (len(model.acting_variables) + 2)
        is_too_rough = errors._replace(integration=0).total > ACCEPTABLE_ERROR * 2 / 3
        if is_first_solver and is_too_rough and affordable > _FEWEST:
            solver, is_first_solver, count = solver.less_rough(), False, max(count, _FEWEST)
            continue
        # Beyond what it can afford, it goes on only for an error that is half as large again.
        wanted = max(min(count * excess**2, affordable), count * (excess / 1.5) ** 2)
        wanted = int(min(wanted, 8 * count, max(4 * affordable, 4 * _FEWEST), most))
        if (count >= _FEWEST and wanted < 1.5 * count) or not model.acting_parameters:
            # An error falls with the root of the points, so this many lattices would do.
            needed = ceil((errors.integration / (ACCEPTABLE_ERROR * 2 / 3)) ** 2)
            if count == most and 1 < needed <= min(_MOST_POOLED, 4 * affordable / count):
                lay = partial(Lattice, evidence, groups, count, age, rng, turn)
                lattice, solved = Lattice.pooled(lay, needed, partial(solver, age=age), rng)
            return lattice, solved, turn
        count = _FEWEST if count < _FEWEST else min(max(wanted, 2 * count), most)
        turn = lattice.turn(values.beta)
