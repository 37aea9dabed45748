"""The first-order reliability method: each mode is replaced by its plane at the design point."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.reliability.auto import auto
from betawatch.reliability.design_point import DesignPoints, find_design_points
from betawatch.reliability.problem import Margin, Problem
from betawatch.reliability.result import BETA_LIMIT, Reliability

Correction = Callable[[Problem, Margin, DesignPoints], Array]


def form(problem: Problem) -> Reliability:
    return by_planes(problem, "form", lambda _problem, _margin, points: points.beta)


def by_planes(problem: Problem, method: str, corrected_beta: Correction) -> Reliability:
    """Solve with a plane for each mode, at the distance that ``corrected_beta`` gives it."""
    betas, alphas = [], []
    for mode in range(max(len(problem.model.modes), 1)):

        def margin(u: Array, nodes: Indices, mode: int = mode) -> Array:
            return np.asarray(problem.modes(u, nodes)[mode])

        points = find_design_points(problem, margin)
        beta = np.where(points.converged, corrected_beta(problem, margin, points), np.nan)
        betas.append(np.clip(beta, -BETA_LIMIT, BETA_LIMIT))
        alphas.append(points.alpha)

    reason = f'{method.upper()} did not converge; try reliability = "auto"'
    rows = problem.nodes[np.isfinite(betas).all(axis=0)]
    result = problem.unconverged(reason, len(problem.nodes))
    if len(betas) == 1:
        importance = problem.importance(alphas[0][rows], rows)
        return result.solved(rows, method, beta=betas[0][rows], importance=importance, shares=1.0)
    system = auto(_Planes(problem, rows, np.array(betas), np.array(alphas)))
    system = replace(system, error=np.full(len(rows), np.nan))
    return result.changed(rows, **system.columns() | {"method": method})


class _Planes(Problem):
    """The same system with flat modes, at some of the nodes."""

    def __init__(self, problem: Problem, nodes: Indices, betas: Array, alphas: Array) -> None:
        super().__init__(problem.model, problem.theta[nodes])
        self.betas, self.alphas = betas[:, nodes], alphas[:, nodes]

    def modes(self, u: Array, nodes: Indices) -> Array:
        return self.betas[:, nodes, None] - (u @ self.alphas[:, nodes, :, None])[..., 0]
