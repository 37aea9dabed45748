"""One node as an integrand for the samplers, and its result from what they return."""

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.reliability.problem import Problem, bisect, gradient
from betawatch.reliability.result import BETA_LIMIT, Reliability, beta_error, beta_of
from betawatch.sampling import streams
from betawatch.sampling.integrand import Integral, Integrand, complement
from betawatch.sampling.lattice import normal_points
from betawatch.sampling.weights import resample

REPLICATES = 8


class RareEvent:
    """Failure at the node or, if ``side`` is -1 because that is likely, survival."""

    def __init__(self, problem: Problem, node: int) -> None:
        self.problem, self.node = problem, node
        pilot = normal_points(64, problem.dimension, streams.RARE_SIDE(problem.seed))
        fails = problem(pilot[None], np.array([node]))[0] <= 0
        self.side = -1.0 if fails.mean() > 0.5 else 1.0
        outside = pilot[fails == (self.side < 0)]
        self._outside = outside[np.linalg.norm(outside, axis=1).argmin()]

    def integrand(self, runs: int) -> Integrand:
        def evaluate(z: Array, _: Indices) -> tuple[Array, Array]:
            return np.zeros(z.shape[:2]), self._margin(z, np.full(len(z), self.node))

        return Integrand(evaluate, np.arange(runs), self.problem.dimension)

    def _margin(self, u: Array, nodes: Indices) -> Array:
        return complement(self.problem(u, nodes), np.array(self.side))

    def impossible(self, method: str) -> Reliability:
        """Return the node's result if no search has found the event."""
        blank = self.problem.unconverged("")
        return blank.solved(0, method, beta=self.side * BETA_LIMIT, error=0.0)

    def result(self, method: str, found: Integral) -> Reliability:
        """Return the node's result from independent estimates of the event's probability."""
        problem, log_probability = self.problem, found.log_mean
        points = found.z.reshape(-1, problem.dimension)
        beta, equal = float(beta_of(log_probability)), np.ones(len(points))
        few = points[resample(equal, 16 if problem.is_black_box else 256), None]
        nodes, outside = np.full(len(few), self.node), self._outside
        value = self._margin(few, nodes)[:, 0]
        edge, value = bisect(self._margin, outside, few[:, 0], value, nodes, 12)
        slopes = gradient(self._margin, edge, value, nodes, problem.step)
        importance = problem.importance(slopes, nodes)
        importance = importance[np.isfinite(importance).all(axis=1)]

        # An undefined point beyond a failed one is a failure; one next to a safe point is in doubt.
        beside = edge if self.side > 0 else edge + (outside - edge) * 2e-3
        undefined = float(np.isinf(self._margin(beside[None], nodes[:1])).mean())
        with np.errstate(divide="ignore"):
            without = float(beta_of(log_probability + np.log1p(-undefined)))
        return problem.unconverged("").solved(
            0,
            method,
            beta=self.side * beta,
            error=min(replicate_error(found), BETA_LIMIT),
            doubt=without - beta if self.side > 0 else undefined * (abs(beta) + 1),
            importance=importance.mean(axis=0) if len(importance) else np.nan,
            shares=problem.mode_shares(points[None], equal[None], nodes[:1])[0] / len(equal),
        )


def replicate_error(found: Integral) -> float:
    """Return the standard error of the mean's β, from the scatter of independent estimates."""
    if not -np.inf < found.log_mean < 0:
        return np.inf
    ratios = np.exp(found.log_mass - found.log_mean)
    # Lattices may all count the same few failures. The sum is then still in doubt by one of them.
    one_point = np.mean(found.error**2) / len(ratios)
    scatter = ratios.std(ddof=1) / np.sqrt(len(ratios))
    return float(beta_error(found.log_mean, max(scatter, one_point)))
