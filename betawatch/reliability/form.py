"""The first-order reliability method: each mode is replaced by its plane at the design point."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from betawatch.arrays import Array, Mask
from betawatch.model.distributions import Normal
from betawatch.reliability.auto import FEW_CUT_SETS, auto
from betawatch.reliability.cut_sets import CutSet
from betawatch.reliability.design_point import DesignPoints, find_design_points
from betawatch.reliability.parts import Parts, Strata
from betawatch.reliability.problem import Problem
from betawatch.reliability.result import BETA_LIMIT, Reliability
from betawatch.reliability.terms import margin_terms
from betawatch.reliability.whole import as_a_whole

Correction = Callable[[Problem, DesignPoints], Array]


def form(problem: Problem, corrected_beta: Correction | None = None) -> Reliability:
    """Solve with a plane for each mode. ``corrected_beta`` may give it another distance."""
    method, count = problem.model.analysis.reliability, len(problem.nodes)
    modes = _modes_apart(problem) if problem.mode_count > 1 else problem
    points = find_design_points(modes, modes)
    beta = corrected_beta(modes, points) if corrected_beta else points.beta
    beta = np.where(points.converged, np.clip(beta, -BETA_LIMIT, BETA_LIMIT), np.nan)

    result = problem.unconverged(
        f'{method.upper()} did not converge; try reliability = "auto"', count
    )
    found = np.asarray(np.isfinite(beta).reshape(count, -1).all(axis=1))
    if not isinstance(modes, Parts):
        importance = problem.importance(points.alpha[found], problem.nodes[found])
        return result.solved(found, method, beta=beta[found], importance=importance, shares=1.0)
    problem.cost += modes.cost_of_whole()
    if not found.any():
        return result
    system = _system_of_planes(modes, found, beta, points.alpha)
    return result.changed(found, **system.columns() | {"method": method, "error": np.nan})


def _modes_apart(problem: Problem) -> Parts:
    cuts = [CutSet([term], [mode]) for mode, term in enumerate(margin_terms(problem.model))]
    return Parts(problem, problem.nodes, [Strata(cut, {}) for cut in cuts], problem.effort)


def _system_of_planes(modes: Parts, found: Mask, beta: Array, alpha: Array) -> Reliability:
    """Solve the same system with flat modes: a model whose parameters are the planes' constants."""
    whole, names = modes.whole, modes.model.acting_variables
    factor = np.pad(np.linalg.cholesky(whole.correlation), ((0, 0), (0, 1), (0, 0)))
    loadings = modes.table(alpha[:, None] @ modes.factor_at(modes.inverse_factors, modes.nodes))
    normals = (loadings @ factor[:, modes.columns])[found, :, 0]  # (nodes, modes, dimension)

    betas, margins = modes.table(beta)[found], {}
    constants: dict[str, Array] = {}
    for i, mode in enumerate(modes.model.modes):
        own = np.flatnonzero(normals[:, i].any(axis=0))
        margins[mode] = " - ".join([f"b{i}", *(f"a{i}_{j} * u{j}" for j in own)])
        constants |= {f"b{i}": betas[:, i]} | {f"a{i}_{j}": normals[:, i, j] for j in own}
    standard = Normal(mean=0, std=1)
    model = modes.model.of(
        modes.model,
        modes=margins,
        parameters=dict.fromkeys(constants, standard),
        variables={f"u{j}": standard for j in range(len(names))},
        expressions={},
        correlation=(),
        extremes={},
    )
    seed = whole.seed if whole.effort.is_rough else None
    planes = Problem(model, np.column_stack([*constants.values()]), seed)
    system = (auto if len(model.cut_sets) > FEW_CUT_SETS else as_a_whole)(planes)
    nodes = whole.nodes[found].repeat(len(margins))
    by_mode = whole.importance(normals.reshape(len(nodes), -1), nodes).reshape(*betas.shape, -1)
    return replace(system, importance=(system.shares[:, None] @ by_mode)[:, 0])
