"""Importance sampling from a mixture of normal distributions.

The mixture starts with a component at each region's plane. Where that serves poorly, subset
simulation adds components, and the cross-entropy method fits them all to the failed points.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from betawatch.arrays import Indices
from betawatch.reliability.counting import Node, Tally
from betawatch.reliability.problem import Problem
from betawatch.reliability.regions import Regions, find_regions
from betawatch.reliability.result import Reliability
from betawatch.reliability.subset import descend
from betawatch.sampling.mixture import Mixture, cluster
from betawatch.sampling.weights import effective_size, normalise


def importance(problem: Problem) -> Reliability:
    return sample_regions(problem, find_regions(problem), problem.nodes, always_fit=False)


def sample_regions(
    problem: Problem, regions: Regions, nodes: Indices, *, always_fit: bool
) -> Reliability:
    """Return the result at the given nodes."""
    result = Reliability.blank(problem.model, 0)
    for index in nodes.tolist():
        node = Node(problem, index)
        proposal = _at_planes(node, regions)
        if always_fit or proposal is None or not _serves(node, proposal):
            proposal = _fitted(node, proposal)
        if proposal is None:
            row = node.result("importance", Tally(np.zeros(0), np.zeros((0, node.dimension))))
        elif len((tally := node.count(proposal, 2**14 if problem.is_black_box else 2**19)).points):
            row = node.result("importance", tally)
        else:
            row = Reliability.blank(problem.model, 1, "unconverged", "sampling lost the failures")
        result = result.join(row)
    return result


def _at_planes(node: Node, regions: Regions) -> Mixture | None:
    found = np.isfinite(regions.beta[node.index])
    if not found.any():
        return None
    if node.side != regions.side[node.index]:  # the origin lies on the rare side
        return Mixture.around(np.zeros((1, node.dimension)))
    beta = regions.beta[node.index, found]
    shares = np.sqrt(normalise(log_ndtr(-beta)))
    return Mixture.around(beta[:, None] * regions.alpha[node.index, found], shares)


def _pilot_size(node: Node) -> int:
    return 512 if node.problem.is_black_box else max(4096, 80 * node.dimension)


def _serves(node: Node, proposal: Mixture) -> bool:
    u, log_weights = node.weigh(proposal, _pilot_size(node), node.problem.rng(7))
    return effective_size(normalise(log_weights)) > 0.04 * len(u)


def _fitted(node: Node, start: Mixture | None) -> Mixture | None:
    """Return a proposal fitted to the rare side, or None if no search finds that side."""
    rng, size = node.problem.rng(8), _pilot_size(node)
    _, points = descend(node, node.dimension, size, rng)
    if len(points):
        count = int(np.clip(size // (80 * node.dimension), 1, 6))
        equal = np.full(len(points), 1 / len(points))
        found = Mixture.around(cluster(points, equal, count).means).refit(points, equal, steps=2)
        found = Mixture.around(found.means, found.shares)
        start = found if start is None else start.blend(found, 0.5)
    if start is None:
        return None
    fitted = proposal = start
    for _ in range(4):
        u, log_weights = node.weigh(proposal, size, rng)
        weights = normalise(log_weights)
        if weights.any():
            # Flattening the heaviest weights keeps a few points from deciding the fit.
            weights = np.minimum(weights, np.sort(weights[weights > 0])[-20:][0])
            fitted = fitted.refit(u, weights / weights.sum(), steps=2, smooth=True)
            proposal = _guarded(fitted).blend(start, 0.1)
    return proposal


def _guarded(fitted: Mixture) -> Mixture:
    """Add a wide twin of each component, which bounds the weights of points in its tails."""
    lengths = np.linalg.norm(fitted.factors, axis=1, keepdims=True)
    shares = fitted.shares**0.7
    even = replace(fitted, shares=shares / shares.sum())
    floor = 1.0 if fitted.means.shape[1] < 20 else np.median(lengths, axis=2, keepdims=True)
    return even.blend(replace(even, factors=even.factors * np.maximum(floor / lengths, 1)), 0.3)
