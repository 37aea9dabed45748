"""The first-order reliability method: each mode is replaced by its plane at the design point."""

from collections.abc import Callable

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.reliability.auto import auto
from betawatch.reliability.design_point import DesignPoints, find_design_points
from betawatch.reliability.problem import Margin, Problem
from betawatch.reliability.result import BETA_LIMIT, Reliability

Correction = Callable[[Problem, Margin, DesignPoints], Array]


def form(problem: Problem, corrected_beta: Correction | None = None) -> Reliability:
    """Solve with a plane for each mode. ``corrected_beta`` may give it another distance."""
    method, betas, alphas = problem.model.analysis.reliability, [], []
    for mode in range(max(len(problem.model.modes), 1)):

        def margin(u: Array, nodes: Indices, mode: int = mode) -> Array:
            return np.asarray(problem.modes(u, nodes)[mode])

        points = find_design_points(problem, margin)
        beta = corrected_beta(problem, margin, points) if corrected_beta else points.beta
        betas.append(np.where(points.converged, np.clip(beta, -BETA_LIMIT, BETA_LIMIT), np.nan))
        alphas.append(points.alpha)

    reason = f'{method.upper()} did not converge; try reliability = "auto"'
    rows = problem.nodes[np.isfinite(betas).all(axis=0)]
    result = problem.unconverged(reason, len(problem.nodes))
    if len(betas) == 1:
        importance = problem.importance(alphas[0][rows], rows)
        return result.solved(rows, method, beta=betas[0][rows], importance=importance, shares=1.0)
    system = auto(_Planes(problem, rows, np.array(betas), np.array(alphas)))
    return result.changed(rows, **system.columns() | {"method": method, "error": np.nan})


class _Planes(Problem):
    """The same system with flat modes, at some of the nodes."""

    def __init__(self, problem: Problem, nodes: Indices, betas: Array, alphas: Array) -> None:
        super().__init__(problem.model, problem.theta[nodes])
        self.seed, self.effort, self._draws = problem.seed, problem.effort, problem._draws
        self.betas, self.alphas = betas[:, nodes], alphas[:, nodes]

    def modes(self, u: Array, nodes: Indices) -> Array:
        return self.betas[:, nodes, None] - (u @ self.alphas[:, nodes, :, None])[..., 0]
