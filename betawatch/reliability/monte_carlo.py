"""Monte Carlo simulation, on lattice points."""

import numpy as np

from betawatch.reliability.counting import Node
from betawatch.reliability.problem import Problem
from betawatch.reliability.result import Reliability
from betawatch.sampling.mixture import Mixture

_FEWEST_HITS = 10


def monte_carlo(problem: Problem) -> Reliability:
    result = problem.blank('too few samples failed; raise "samples" or use reliability = "auto"')
    plain = Mixture.around(np.zeros((1, problem.dimension)))
    for index in problem.nodes.tolist():
        node, before = Node(problem, index), problem.cost[index]
        tally = node.count(plain, most=2**14 if problem.is_black_box else 2**22)
        if np.exp(tally.log_probability) * (problem.cost[index] - before) >= _FEWEST_HITS:
            result = result.changed(
                np.array([index]), **node.result("monte_carlo", tally).columns()
            )
    return result
