"""β at given parameter values, by the method that the model asks for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from zlib import crc32

import numpy as np

from betawatch.arrays import Array, Mask
from betawatch.errors import AnalysisError
from betawatch.model.analysis import ReliabilityMethod
from betawatch.model.compiled import CompiledModel
from betawatch.model.function import Function
from betawatch.model.worst_draw import ready_to_solve
from betawatch.reliability.auto import auto
from betawatch.reliability.effort import ROUGH, Effort
from betawatch.reliability.form import form
from betawatch.reliability.problem import Problem
from betawatch.reliability.result import BETA_LIMIT, Reliability
from betawatch.reliability.sampled import at_each, importance, monte_carlo, subset
from betawatch.reliability.sorm import sorm

_METHODS: dict[ReliabilityMethod, Callable[[Problem], Reliability]] = {
    "auto": auto,
    "form": form,
    "sorm": sorm,
    "importance": importance,
    "monte_carlo": partial(at_each, monte_carlo),
    "subset": partial(at_each, subset),
}
_BATCH = 2**19  # bounds the memory of methods that sample all their nodes at once


def solve(model: CompiledModel, theta: Array, *, rough: Effort | None = None) -> Reliability:
    """Return a row for each row of ``theta``. A row is the same in any batch, within its error.

    A ``rough`` β is for thousands of points. With that effort it has up to ten times the error,
    and noise that is independent from row to row, though the same whenever ``theta`` is.
    """
    method = model.analysis.reliability
    if rough and method not in ("form", "sorm"):
        method = "auto"
    points = 1 if method == "form" else 32 if rough else 512
    least = 400 if rough else 40  # which spreads the overhead
    size = max(_BATCH // (len(model.variables) + 12) // points, least)
    parts = [Reliability.blank(model, 0)]
    for start in range(0, len(theta), size):
        batch = theta[start : start + size]
        seed = crc32(batch.tobytes(), model.analysis.seed + start) if rough else None
        try:
            ready = ready_to_solve(model)
            part = _solve_batch(ready, batch, method, seed, rough or ROUGH)
            importance = ready.shares_of(model.variables, part.importance)
            parts.append(replace(part, importance=importance))
        except AnalysisError as error:
            parts.append(Reliability.failed(model, len(theta) - start, str(error)))
            break
    return Reliability.joined(parts)


def _solve_batch(
    model: CompiledModel,
    theta: Array,
    method: ReliabilityMethod,
    rough_seed: int | None,
    rough: Effort,
) -> Reliability:
    result, defined = _find_undefined(Problem(model, theta))
    if not defined.any():
        return result
    problem = Problem(model, theta[defined], rough_seed, rough)
    solved = _METHODS[method](problem) if problem.dimension else _by_sign(problem)
    return result.changed(defined, **replace(solved, cost=problem.cost).columns())


def _by_sign(problem: Problem) -> Reliability:
    """With no variables, failure is either certain or impossible."""
    nodes, nowhere = problem.nodes, np.zeros((len(problem.nodes), 1, 0))
    beta = np.where(problem(nowhere, nodes)[:, 0] > 0, BETA_LIMIT, -BETA_LIMIT)
    shares = problem.mode_shares(nowhere, np.ones((len(nodes), 1)), nodes)
    blank = Reliability.blank(problem.model, len(nodes))
    return blank.solved(nodes, "exact", beta=beta, error=0.0, importance=0.0, shares=shares)


def _find_undefined(problem: Problem) -> tuple[Reliability, Mask]:
    """Mark the nodes at which the model has no meaning even at the variables' medians."""
    model, nodes = problem.model, problem.nodes
    reason = "the limit state is undefined at the variables' medians"
    result = Reliability.blank(model, len(nodes), "undefined", reason)
    medians = problem.values(np.zeros((len(nodes), 1, problem.dimension)), nodes)
    defined = np.ones(len(nodes), dtype=bool)
    for name in model.acting_variables:
        missing = defined & ~np.isfinite(medians[name][:, 0])
        reason = f'the parameters give "{name}" no valid distribution or correlation'
        result, defined = result.changed(missing, reason=reason), defined & ~missing
    undefined = np.isnan(problem.margins_at(medians)).any(axis=0).reshape(-1) & defined
    if isinstance(function := model.limit_state, Function):
        for node in nodes[undefined].tolist():
            if complaint := function.complaint({v: medians[v][node] for v in model.variables}):
                result = result.changed(node, status="failed", reason=complaint)
    return result, defined & ~undefined
