"""Points in a row through each sample, along the direction that the modes of a system share.

The teeth are evenly spaced quantiles of a logistic density along that line. Each point of the line
is on one comb, so a weighted mean over the teeth is an exact conditional expectation. It assumes
nothing of how often the line crosses the limit state.
"""

from functools import reduce

import numpy as np
from scipy.special import expit, logit

from betawatch.arrays import Array, Indices
from betawatch.model.marginals import LOG_ROOT_TWO_PI
from betawatch.reliability.cut_sets import CutSet
from betawatch.reliability.problem import Problem

_TEETH, _SCALE = 12, 0.5


class Comb:
    """Its points are correlated scores, of shape (nodes, points, variables).

    It returns each tooth's weight and its number of failed cut sets, as (teeth, nodes, points).
    """

    def __init__(
        self, problem: Problem, cuts: list[CutSet], nodes: Indices, towards: Array
    ) -> None:
        self._problem, self._cuts, self._nodes = problem, cuts, nodes
        # A variable that would move little stays, and need not be computed for every tooth.
        size = np.abs(towards)
        towards = towards * np.clip(8 * size / (size.max(axis=1, keepdims=True) + 1e-9) - 1, 0, 1)
        dual = towards[..., None]
        if problem.joint.correlated:
            dual = np.linalg.solve(problem.correlation_at(nodes), dual)
        length = np.sqrt(towards[:, None] @ dual) + 1e-100
        self._direction, self._dual = towards / length[:, 0], dual / length

    def position(self, z: Array) -> Array:
        """Return the coordinate along the comb, which is standard normal."""
        return np.asarray((z @ self._dual)[..., 0])

    def through(self, z: Array, middle: Array) -> tuple[Array, Indices]:
        """Make each point its comb's first tooth."""
        return self.beside(z, middle, expit((self.position(z) - middle) / _SCALE))

    def beside(self, z: Array, middle: Array, phase: Array) -> tuple[Array, Indices]:
        """Put the first tooth at this quantile. The mean over the teeth integrates the line."""
        problem, nodes = self._problem, self._nodes
        moves = self._direction.any(axis=1, keepdims=True)
        teeth = _TEETH if moves.any() else 1
        quantiles = np.clip((phase + np.arange(teeth)[:, None, None] / teeth) % 1, 1e-15, 1 - 1e-15)
        t = middle + _SCALE * logit(quantiles)
        weights = _SCALE * np.exp(-t * t / 2 - LOG_ROOT_TWO_PI) / (quantiles - quantiles**2)

        scope, t = problem.model.scope(problem.theta[None, nodes, None]), t - self.position(z)
        scores = dict(enumerate(np.ascontiguousarray(z.transpose(2, 0, 1))))
        for column in np.flatnonzero(self._direction.any(axis=0)).tolist():
            scores[column] = scores[column] + self._direction[:, column, None] * t
        scope.update(problem.from_scores(scores, nodes[:, None]))
        holds = {margin: margin(scope) > 0 for margin in {m for c in self._cuts for m in c.margins}}
        counts: Indices = np.full(t.shape, len(self._cuts), dtype=np.int16)
        for cut in self._cuts:
            counts -= reduce(np.logical_or, (holds[margin] for margin in cut.margins))
        problem.cost[nodes] += counts[:, 0].size
        return np.where(moves, weights, 1.0), counts
