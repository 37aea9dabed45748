"""β at given parameter values, by the method that the model asks for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from betawatch.arrays import Array, Mask
from betawatch.errors import AnalysisError
from betawatch.model.analysis import ReliabilityMethod
from betawatch.model.compiled import CompiledModel
from betawatch.model.function import Function
from betawatch.reliability.auto import auto
from betawatch.reliability.form import form
from betawatch.reliability.problem import Problem
from betawatch.reliability.result import Reliability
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


def solve(model: CompiledModel, theta: Array) -> Reliability:
    """Return a row for each row of ``theta``. No row depends on what else is in the batch."""
    is_sampled = model.analysis.reliability != "form"
    size = max(_BATCH // (len(model.variables) + 12) // (512 if is_sampled else 1), 1)
    result = Reliability.blank(model, 0)
    for start in range(0, len(theta), size):
        batch = theta[start : start + size]
        try:
            result = result.join(_solve_batch(model, batch))
        except AnalysisError as error:
            return result.join(Reliability.failed(model, len(theta) - start, str(error)))
    return result


def _solve_batch(model: CompiledModel, theta: Array) -> Reliability:
    result, defined = _find_undefined(Problem(model, theta))
    if not defined.any():
        return result
    problem = Problem(model, theta[defined])
    solved = _METHODS[model.analysis.reliability](problem)
    return result.changed(defined, **replace(solved, cost=problem.cost).columns())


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
    undefined = np.isnan(problem.margins_at(medians)).any(axis=(0, 2)) & defined
    if isinstance(function := model.limit_state, Function):
        for node in nodes[undefined].tolist():
            if complaint := function.complaint({v: medians[v][node] for v in model.variables}):
                result = result.changed(node, status="failed", reason=complaint)
    return result, defined & ~undefined
