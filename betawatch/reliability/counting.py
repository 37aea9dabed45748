"""Estimates that count failed points at one node, whatever drew them."""

from dataclasses import dataclass

import numpy as np

from betawatch.arrays import Array
from betawatch.reliability.problem import Problem, bisect, gradient, turned
from betawatch.reliability.result import BETA_LIMIT, Reliability, beta_error, beta_of
from betawatch.sampling.lattice import normal_points
from betawatch.sampling.mixture import Mixture, log_standard_normal
from betawatch.sampling.weights import log_sum, normalise, resample

REPLICATES = 8


@dataclass(frozen=True)
class Tally:
    """Independent estimates of the rare side's probability, and typical points of that side."""

    log_probabilities: Array  # (replicates,)
    points: Array  # (points, dimension)

    @property
    def log_probability(self) -> float:
        return float(log_sum(self.log_probabilities) - np.log(len(self.log_probabilities)))

    @property
    def error(self) -> float:
        """The standard error of β."""
        if not -np.inf < self.log_probability < 0:
            return np.inf
        ratios = np.exp(self.log_probabilities - self.log_probability)
        return float(beta_error(self.log_probability, ratios.std(ddof=1) / np.sqrt(len(ratios))))


class Node:
    """One node of a problem, turned so that the rarer of failure and survival is at most 0."""

    def __init__(self, problem: Problem, index: int) -> None:
        self.problem, self.index, self.dimension = problem, index, problem.dimension
        pilot = normal_points(64, self.dimension, problem.rng(4))
        fails = problem(pilot[None], np.array([index]))[0] <= 0
        self.side = -1.0 if fails.mean() > 0.5 else 1.0
        self._margin = turned(problem, np.full(len(problem.nodes), self.side))
        common = pilot[fails == (self.side < 0)]
        self._common_point = common[np.linalg.norm(common, axis=1).argmin()]

    def __call__(self, u: Array) -> Array:
        return np.asarray(self._margin(u[None], np.array([self.index]))[0])

    def weigh(self, proposal: Mixture, about: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw one replicate; return its points and log weights, which sum to the probability."""
        u, log_density = proposal.draw(about, rng)
        log_weights = log_standard_normal(u) - log_density - np.log(len(u))
        return u, np.where(self(u) <= 0, log_weights, -np.inf)

    def count(self, proposal: Mixture, most: int) -> Tally:
        """Sample until β is precise, up to ``most`` points, or as many as the user asked for."""
        samples, rng = self.problem.model.analysis.samples, self.problem.rng(5)
        target = 0.005 if self.problem.is_black_box else 0.0015
        size = min((samples or most) // (REPLICATES if samples else 4 * REPLICATES), 4096)
        logs: list[float] = []
        points: list[Array] = []
        for replicate in range(1, (samples or most) // size + 1):
            u, log_weights = self.weigh(proposal, size, rng)
            logs.append(float(log_sum(log_weights)))
            if logs[-1] > -np.inf and len(points) < 32:
                points.append(u[resample(normalise(log_weights), 128)])
            # Looking only at each doubling keeps a lucky run of replicates from ending the count.
            looks = not samples and replicate >= REPLICATES and replicate.bit_count() == 1
            if looks and Tally(np.array(logs), u[:0]).error < target:
                break
        return Tally(np.array(logs), np.concatenate([u[:0], *points]))

    def result(self, method: str, tally: Tally) -> Reliability:
        """Turn a tally into the node's result; an empty one means that the rare side is empty."""
        blank = Reliability.blank(self.problem.model, 1)
        if not len(tally.points):
            return blank.solved(0, method, beta=self.side * BETA_LIMIT, error=0.0)
        beta, equal = float(beta_of(tally.log_probability)), np.ones(len(tally.points))
        few = tally.points[resample(equal, 16 if self.problem.is_black_box else 256)]
        nodes = np.full(len(few), self.index)
        inside = np.broadcast_to(self._common_point, few.shape)
        edge, value = bisect(self._margin, inside, few, self(few), nodes, 12)
        slopes = gradient(self._margin, edge, value, nodes, self.problem.step)
        importance = self.problem.importance(slopes, nodes)
        importance = importance[np.isfinite(importance).all(axis=1)]

        # An undefined point beyond a failed one is a failure; one next to a safe point is in doubt.
        beside = edge if self.side > 0 else edge + (inside - edge) * 2e-3
        undefined = float(np.isinf(self(beside)).mean())
        with np.errstate(divide="ignore"):
            without = float(beta_of(tally.log_probability + np.log1p(-undefined)))
        shares = self.problem.mode_shares(tally.points[None], equal[None], nodes[:1])[0]
        return blank.solved(
            0,
            method,
            beta=self.side * beta,
            error=min(tally.error, BETA_LIMIT),
            doubt=without - beta if self.side > 0 else undefined * (abs(beta) + 1),
            importance=importance.mean(axis=0) if len(importance) else np.nan,
            shares=shares / len(equal),
        )
