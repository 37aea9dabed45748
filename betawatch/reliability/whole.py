"""A limit state as it stands, by the cheapest method that proves precise at each node.

FORM and a search for further regions give planes, and line sampling corrects them. Nodes where a
few lines are not enough get more. Those where lines do not suit get importance sampling, and
those with more regions than are looked for get subset simulation.
"""

from dataclasses import replace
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
from betawatch.reliability.subsets import simulated_beta

_MINOR = 0.1  # the influence below which a part is not worth a sampler of its own


def as_a_whole(problem: Problem) -> Reliability:
    return from_regions(problem, find_regions(problem))


def from_regions(problem: Problem, regions: Regions) -> Reliability:
    effort, certain = problem.effort, problem.nodes[regions.is_empty]
    result = problem.unconverged("no search met failure", len(problem.nodes))
    beta = regions.side[certain] * BETA_LIMIT
    result = result.solved(certain, "line sampling", beta=beta, error=0.0)

    # A part that moves the whole's β little may be less precise.
    influence = np.maximum(problem.influence(regions.nearest_beta()), 1e-12)
    influence[regions.is_rugged] = 1
    goal = effort.goal / influence ** (0.5 if effort.is_rough else 0.25)
    has_plane = np.isfinite(regions.beta).any(axis=1) & ~regions.is_empty
    nodes = problem.nodes[has_plane & regions.complete & ~regions.is_rugged]
    result = _along_lines(problem, regions, result, nodes, goal)

    # To drop a rough estimate for the heavy line that raised its error would bias it.
    is_imprecise = ~(_excess(result, goal) < (4 if effort.is_rough else 2))
    is_remote = np.abs(result.beta) - 3 * result.error > tolerances.FULL_ACCURACY_BETA
    is_open = is_imprecise & ~is_remote
    is_major = is_open & (influence > _MINOR) & (effort.goal < tolerances.ROUGH_ERROR)
    singly = is_major & ~(regions.is_rugged & has_plane)
    is_minor = is_open & ~is_major & has_plane
    for wanted, points in ((is_minor, effort.shifted_points), (is_major & ~singly, 16384)):
        if len(rest := problem.nodes[wanted]):
            result = _from_shifted(problem, regions, result, rest, points)
    is_poor = ~(_excess(result, tolerances.INCOMPLETE_SEARCH_ERROR) < 1) & ~regions.is_rugged
    if len(rest := problem.nodes[is_poor & is_open & ~singly & has_plane]):
        beta, error = simulated_beta(problem, rest)
        better = np.isfinite(error) & ~(regions.complete[rest] & (result.error[rest] < error))
        result = result.solved(rest[better], "subset", beta=beta[better], error=error[better])
    if len(rest := problem.nodes[singly]):
        sampled = at_each(partial(sample_regions, regions, always_fit=True), problem, rest)
        result = result.changed(rest, **sampled.columns())
    return result


def _from_shifted(
    problem: Problem, regions: Regions, result: Reliability, nodes: Indices, points: int
) -> Reliability:
    sampled = shifted_sampling(problem, regions, nodes, points)
    is_covered = (regions.complete | regions.has_states)[nodes]
    floor = np.where(is_covered, 0, tolerances.INCOMPLETE_SEARCH_ERROR)
    sampled = replace(sampled, doubt=result.doubt[nodes], error=np.hypot(sampled.error, floor))
    better = sampled.ok & ~(2 * result.error[nodes] < sampled.error)
    return result.changed(nodes[better], **sampled.take(better).columns())


def _excess(result: Reliability, goal: Array | float) -> Array:
    return np.asarray(result.error / (goal * tolerance_scale(result.beta)))


def _along_lines(
    problem: Problem, regions: Regions, result: Reliability, nodes: Indices, goal: Array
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
            excess = _excess(found, goal[nodes[now]])
            enough = (0.25 if lines == rounds[0] else np.inf) if is_rough else 1
            wanted[now] = np.where(excess > enough, lines * excess**2, np.nan)
        going = wanted < 9 * rounds[-1]
        nodes, wanted = nodes[going], wanted[going]
    return result
