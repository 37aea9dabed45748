"""The default method: the cheapest that proves precise at each node.

FORM and a search for further regions give planes, and line sampling corrects them. Nodes where a
few lines are not enough get more. Those where lines do not suit get importance sampling.
"""

from functools import partial

import numpy as np

from betawatch import tolerances
from betawatch.arrays import Array, Indices
from betawatch.reliability.lines import line_sampling
from betawatch.reliability.problem import Problem
from betawatch.reliability.regions import Regions, find_regions
from betawatch.reliability.result import BETA_LIMIT, Reliability, tolerance_scale
from betawatch.reliability.sampled import at_each, sample_regions
from betawatch.reliability.shifted import shifted_sampling


def auto(problem: Problem) -> Reliability:
    regions, goal = find_regions(problem), problem.effort.goal
    result = problem.unconverged("no search met failure", len(problem.nodes))
    certain = problem.nodes[regions.is_empty]
    beta = regions.side[certain] * BETA_LIMIT
    result = result.solved(certain, "line sampling", beta=beta, error=0.0)

    has_plane = np.isfinite(regions.beta).any(axis=1) & ~regions.is_empty
    result = _along_lines(problem, regions, result, problem.nodes[has_plane & regions.complete])
    is_remote = result.ok & (np.abs(result.beta) - 3 * result.error > tolerances.FULL_ACCURACY_BETA)
    rest = problem.nodes[~(_excess(result, goal) < 2) & ~is_remote]
    if not problem.effort.is_rough:
        sampled = at_each(partial(sample_regions, regions, always_fit=True), problem, rest)
        return result.changed(rest, **sampled.columns())
    if len(rest := rest[has_plane[rest]]):
        sampled = shifted_sampling(problem, regions, rest)
        floor = np.where(regions.complete[rest], 0, tolerances.INCOMPLETE_SEARCH_ERROR)
        columns = {"doubt": result.doubt[rest], "error": np.hypot(sampled.error, floor)}
        result = result.changed(rest, **sampled.columns() | columns)
    return result


def _excess(result: Reliability, goal: float) -> Array:
    return np.asarray(result.error / (goal * tolerance_scale(result.beta)))


def _along_lines(
    problem: Problem, regions: Regions, result: Reliability, nodes: Indices
) -> Reliability:
    """Give each node more lines until it is precise, or cannot become so with the most."""
    rounds, is_rough = problem.effort.lines, problem.effort.is_rough
    wanted = np.zeros(len(nodes))  # the number of lines that would be enough
    for lines in rounds:
        # To keep a rough estimate because it looks precise would bias it. The first is a pilot.
        now = (wanted <= lines) | (lines == rounds[-1]) | (not is_rough)
        if now.any():
            found = line_sampling(problem, regions, nodes[now], lines)
            result = result.changed(nodes[now], **found.columns())
            excess = _excess(found, problem.effort.goal)
            enough = (0.25 if lines == rounds[0] else np.inf) if is_rough else 1
            wanted[now] = np.where(excess > enough, lines * excess**2, np.nan)
        going = wanted < 9 * rounds[-1]
        nodes, wanted = nodes[going], wanted[going]
    return result
