"""The default method: the cheapest that proves precise at each node.

FORM and a search for further regions give planes, and line sampling corrects them. Nodes where a
few lines are not enough get more. Those where lines do not suit get importance sampling.
"""

from functools import partial

import numpy as np

from betawatch import tolerances
from betawatch.reliability.lines import line_sampling
from betawatch.reliability.problem import Problem
from betawatch.reliability.regions import find_regions
from betawatch.reliability.result import Reliability, tolerance_scale
from betawatch.reliability.sampled import at_each, sample_regions


def auto(problem: Problem) -> Reliability:
    regions, result = find_regions(problem), problem.unconverged("", len(problem.nodes))
    if problem.is_black_box:
        goal, rounds = tolerances.LINE_SAMPLING_ERROR_OF_SOLVER, (112, 496, 2048)
    else:
        goal, rounds = tolerances.LINE_SAMPLING_ERROR, (1024, 4096, 16384)

    nodes = problem.nodes[regions.complete & np.isfinite(regions.beta).any(axis=1)]
    for lines in rounds:
        if not len(nodes):
            break
        result = result.changed(nodes, **line_sampling(problem, regions, nodes, lines).columns())
        excess = (result.error / (goal * tolerance_scale(result.beta)))[nodes]
        nodes = nodes[(excess > 1) & (excess < 3 * np.sqrt(rounds[-1] / lines))]

    rest = problem.nodes[~(result.error < 2 * goal * tolerance_scale(result.beta))]
    sampled = at_each(partial(sample_regions, regions, always_fit=True), problem, rest)
    return result.changed(rest, **sampled.columns())
