"""Monte Carlo, importance sampling and subset simulation, one node after another.

The importance density starts with a component at each region's plane. Where that serves poorly,
subset simulation adds components, and the cross-entropy method fits them all.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import log_ndtr

from betawatch import tolerances
from betawatch.arrays import Indices
from betawatch.reliability.problem import Problem
from betawatch.reliability.rare_event import REPLICATES, RareEvent, replicate_error
from betawatch.reliability.regions import Regions, find_regions
from betawatch.reliability.result import BETA_LIMIT, Reliability
from betawatch.sampling import streams
from betawatch.sampling.cross_entropy import cross_entropy
from betawatch.sampling.importance import LatticeDensity, importance_sample, weighted_points
from betawatch.sampling.integrand import Integral, Integrand
from betawatch.sampling.mixture import Mixture, cluster
from betawatch.sampling.subset import CHAIN, reach_event
from betawatch.sampling.weights import effective_size, normalise

_LARGEST_LATTICE = 4096
_KEPT_RUNS = 16  # whose points give the variables' importance
_POINTS_A_DIMENSION = 80  # the points that it takes to fit one component
_EFFECTIVE_SHARE = 0.04  # of its points, below which a density is worth fitting


def at_each(
    solve: Callable[[RareEvent], Reliability], problem: Problem, nodes: Indices | None = None
) -> Reliability:
    """Return the result of a method for one node at these nodes, or at all."""
    nodes = problem.nodes if nodes is None else nodes
    return Reliability.joined([solve(RareEvent(problem, node)) for node in nodes.tolist()])


def monte_carlo(event: RareEvent) -> Reliability:
    problem, before = event.problem, event.problem.cost.sum()
    standard = Mixture.around(np.zeros((1, problem.dimension)))
    found = _sample(event, standard, 2**14 if problem.is_black_box else 2**22)
    if np.exp(found.log_mean) * (problem.cost.sum() - before) >= tolerances.FEWEST_FAILURES:
        return event.result("monte_carlo", found)
    reason = 'too few samples failed; raise "samples" or use reliability = "auto"'
    return problem.unconverged(reason)


def subset(event: RareEvent) -> Reliability:
    problem, least = event.problem, tolerances.LEAST_PROBABILITY_AT_NODE
    samples = problem.model.analysis.samples or (3_520 if problem.is_black_box else 140_800)
    points = max(samples // REPLICATES // CHAIN, 2) * CHAIN
    rng = streams.SUBSET_SIMULATION(problem.seed)
    found = reach_event(event.integrand(REPLICATES), points, rng, least=least)
    if np.isfinite(found.log_mass).all():
        return event.result("subset", found)
    if np.isinf(found.log_mass).all():
        return event.impossible("subset")
    return problem.unconverged("only some runs of subset simulation reached failure")


def importance(problem: Problem) -> Reliability:
    return at_each(partial(sample_regions, find_regions(problem), always_fit=False), problem)


def sample_regions(regions: Regions, event: RareEvent, *, always_fit: bool) -> Reliability:
    mixture = _at_planes(event, regions)
    if always_fit or mixture is None or not _is_efficient(event, mixture):
        mixture = _fitted(event, mixture)
    if mixture is None:
        return event.impossible("importance")
    found = _sample(event, mixture, 2**14 if event.problem.is_black_box else 2**19)
    if not len(found.z):
        return event.problem.unconverged("sampling lost the failures")
    result = event.result("importance", found)
    return result if regions.complete[event.node] else _checked(event, result)


def _checked(event: RareEvent, result: Reliability) -> Reliability:
    """Hold a result that may lack regions against subset simulation, which needs to know none."""
    other = subset(event)
    if not other.ok[0] or abs(other.beta[0]) == BETA_LIMIT:
        return replace(result, error=np.hypot(result.error, tolerances.INCOMPLETE_SEARCH_ERROR))
    # Whichever found clearly more of the event is the nearer, since both can only miss some.
    gain = event.side * (result.beta - other.beta)
    if gain[0] > 2 * np.hypot(result.error, other.error)[0]:
        return other
    return replace(result, error=np.maximum(result.error, np.hypot(other.error, gain.clip(0))))


def _sample(event: RareEvent, mixture: Mixture, most: int) -> Integral:
    """Return independent estimates, with the points of the first few that met the event.

    Sampling ends when β is precise or at ``most`` points, unless the user has given their number.
    """
    problem, samples = event.problem, event.problem.model.analysis.samples
    goal = tolerances.IMPORTANCE_SAMPLING_ERROR
    if problem.is_black_box:
        goal = tolerances.IMPORTANCE_SAMPLING_ERROR_OF_SOLVER
    size = min(samples // REPLICATES if samples else most // (4 * REPLICATES), _LARGEST_LATTICE)
    density, rng = LatticeDensity(mixture), streams.IMPORTANCE_SAMPLING(problem.seed)
    found = Integral(np.zeros(0), np.zeros(0), np.zeros((0, Integrand.kept, problem.dimension)))
    while left := (samples or most) // size - len(found.log_mass):
        more = importance_sample(event.integrand(min(left, REPLICATES)), density, size, rng)
        logs, errors, z = Integral.join([found, more._replace(z=more.z[more.log_mass > -np.inf])])
        found = Integral(logs, errors, z[:_KEPT_RUNS])
        # Looking only at each doubling keeps a lucky run of replicates from ending the sampling.
        if not samples and len(logs).bit_count() == 1 and replicate_error(found) < goal:
            break
    return found


def _at_planes(event: RareEvent, regions: Regions) -> Mixture | None:
    found = np.isfinite(regions.beta[event.node])
    if not found.any():
        return None
    if event.side != regions.side[event.node]:  # the origin lies in the event
        return Mixture.around(np.zeros((1, event.problem.dimension)))
    beta = regions.beta[event.node, found]
    shares = np.sqrt(normalise(log_ndtr(-beta)))
    return Mixture.around(beta[:, None] * regions.alpha[event.node, found], shares)


def _pilot_size(problem: Problem) -> int:
    return 512 if problem.is_black_box else max(4096, _POINTS_A_DIMENSION * problem.dimension)


def _is_efficient(event: RareEvent, mixture: Mixture) -> bool:
    size, rng = _pilot_size(event.problem), streams.PROPOSAL_CHECK(event.problem.seed)
    _, (logs,) = weighted_points(event.integrand(1), LatticeDensity(mixture), size, rng)
    return effective_size(normalise(logs)) > _EFFECTIVE_SHARE * len(logs)


def _fitted(event: RareEvent, start: Mixture | None) -> Mixture | None:
    """Return a mixture that is fitted to the event, or None if no search finds the event."""
    problem, least = event.problem, tolerances.LEAST_PROBABILITY_AT_NODE
    size, rng = _pilot_size(problem), streams.CROSS_ENTROPY(problem.seed)
    integrand, chains = event.integrand(1), int(0.8 * size) // CHAIN
    pilot = reach_event(replace(integrand, kept=size // 4), chains * CHAIN, rng, least=least)
    if np.isfinite(pilot.log_mean):
        count = int(np.clip(size // (_POINTS_A_DIMENSION * problem.dimension), 1, 6))
        points, equal = pilot.z[0], np.full(size // 4, 1 / (size // 4))
        found = Mixture.around(cluster(points, equal, count).means).refit(points, equal, steps=2)
        found = Mixture.around(found.means, found.shares)
        start = found if start is None else start.blend(found, 0.5)
    return start and cross_entropy(integrand, start, size, rng)
