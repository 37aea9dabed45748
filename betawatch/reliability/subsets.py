"""Short runs of subset simulation at all nodes at once, where no regions are known to go by."""

import numpy as np
from scipy.special import ndtr

from betawatch.arrays import Array, Indices
from betawatch.reliability.problem import Problem
from betawatch.reliability.result import beta_error, beta_of
from betawatch.sampling import streams
from betawatch.sampling.integrand import Integral, Integrand, complement
from betawatch.sampling.lattice import normal_points
from betawatch.sampling.subset import CHAIN, reach_event
from betawatch.tolerances import FULL_ACCURACY_BETA

_POINTS = 512  # of each level, for an estimate


def simulate_subsets(problem: Problem, nodes: Indices, sides: Array, points: int) -> Integral:
    """Return a run for each node, of failure where its side is 1 and of survival where it is -1."""

    def evaluate(z: Array, runs: Indices) -> tuple[Array, Array]:
        return np.zeros(z.shape[:2]), complement(problem(z, nodes[runs]), sides[runs, None])

    runs = np.arange(len(nodes))
    integrand = Integrand(evaluate, runs, problem.dimension, kept=8, is_replicated=False)
    rng, least = problem.rng(streams.SUBSET_SIMULATION), float(ndtr(-FULL_ACCURACY_BETA))
    return reach_event(integrand, points // CHAIN * CHAIN, rng, least=least)


def simulated_beta(problem: Problem, nodes: Indices) -> tuple[Array, Array]:
    """Return β and its error, which is inf where the chains did not reach the rarer outcome."""
    pilot = normal_points(32, problem.dimension, problem.rng(streams.RARE_SIDE))
    fails = problem(np.broadcast_to(pilot, (len(nodes), *pilot.shape)), nodes) <= 0
    sides = np.where(fails.mean(axis=1) > 0.5, -1.0, 1.0)
    logs, errors, _ = simulate_subsets(problem, nodes, sides, _POINTS)
    is_found = (logs > -np.inf) & (logs < 0)
    return sides * beta_of(logs), np.where(is_found, beta_error(logs, errors), np.inf)
