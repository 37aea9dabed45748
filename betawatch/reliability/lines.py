"""Line sampling: FORM's answer, corrected by where parallel lines really meet the limit state.

Space is divided among the regions' planes, each point going to the plane that it is farthest
past. Lines run along each plane's normal, and the probability on a line is exact once its crossing
is known. The same lines serve every node, so the corrected β is as smooth as the true one.

The method assumes that a line crosses once. Points on either side of the crossings test that,
and the probability that they show to be misclassified is added to the error.
"""

from functools import lru_cache

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from betawatch.arrays import Array, Indices
from betawatch.reliability.crossing import find_crossings
from betawatch.reliability.problem import Problem
from betawatch.reliability.rare_event import REPLICATES
from betawatch.reliability.regions import Regions
from betawatch.reliability.result import Reliability, beta_error, beta_of
from betawatch.sampling import streams
from betawatch.sampling.lattice import normal_points, shifted_lattices
from betawatch.tolerances import NEGLIGIBLE_REGION

_BATCH = 2**19  # coordinates in memory at once
# Points past a crossing: the share of the tail beyond each, and the share that each stands for.
_TAIL, _TAIL_WEIGHTS = np.array([0.5, 0.1, 0.01]), np.array([0.7, 0.27, 0.03])


def line_sampling(problem: Problem, regions: Regions, nodes: Indices, lines: int) -> Reliability:
    """Return the result at the given nodes, each of which must have a plane."""
    results, size = [], lines * (problem.dimension + 4) * regions.used(nodes)
    for part in np.array_split(nodes, min(len(nodes) * size // _BATCH + 1, len(nodes))):
        design = (
            _RoughDesign(lines, problem, len(part))
            if problem.effort.is_rough
            else _design(lines, problem.dimension, problem.seed)
        )
        results.append(_estimate(problem, regions, part, design))
    return Reliability.joined(results)


class _RoughDesign:
    """Offsets in mirrored pairs, new ones at each node. A regression on so few would be biased."""

    _REPLICATES = 4

    def __init__(self, lines: int, problem: Problem, nodes: int) -> None:
        count, size = nodes * self._REPLICATES, lines // (2 * self._REPLICATES)
        rng = problem.rng(streams.LINE_SAMPLING)
        z = ndtri(shifted_lattices(count, size, problem.dimension, rng))
        self.z = np.stack([z, -z], axis=2).reshape(nodes, -1, problem.dimension)

    def offsets(self, rows: Indices) -> Array:
        return self.z[rows]

    def mean_and_error(self, values: Array) -> tuple[Array, Array]:
        replicates = values.reshape(len(values), self._REPLICATES, -1).mean(axis=2)
        scatter = replicates.std(axis=1, ddof=1) / np.sqrt(self._REPLICATES)
        mean = replicates.mean(axis=1)
        return mean, np.maximum(scatter, (values.max(axis=1) - mean) / values.shape[1])


class _Design:
    """Offsets in mirrored pairs, and a regression that takes out the effect of curvature.

    The controls are quadratics of the offsets with a known mean of zero.
    """

    def __init__(self, lines: int, dimension: int, seed: int) -> None:
        rng, size = streams.LINE_SAMPLING(seed), lines // (2 * REPLICATES)
        z = np.concatenate([normal_points(size, dimension, rng) for _ in range(REPLICATES)])
        self.z = np.stack([z, -z], axis=1).reshape(-1, dimension)
        i, j = np.triu_indices(dimension)
        if 2 * len(i) <= len(z) and len(i) * len(z) < 2**21:
            self.controls = z[:, i] * z[:, j] - (i == j)  # (pairs, controls)
        elif 4 * dimension <= len(z):
            self.controls = z**2 - 1
        else:
            self.controls = (z**2 - 1).sum(axis=1, keepdims=True)
        self.fit = np.linalg.pinv(self.controls - self.controls.mean(axis=0))

    def offsets(self, rows: Indices) -> Array:
        return self.z

    def mean_and_error(self, values: Array) -> tuple[Array, Array]:
        pairs = values.reshape(len(values), -1, 2).mean(axis=2)
        adjusted = pairs - pairs @ self.fit.T @ self.controls.T
        count, used = self.controls.shape
        replicates = adjusted.reshape(len(values), REPLICATES, -1).mean(axis=2)
        scatter = replicates.std(axis=1, ddof=1) / np.sqrt(REPLICATES * (1 - used / count))
        mean = replicates.mean(axis=1)
        # A sum that rests on a few lines has a heavy tail, which the scatter understates.
        return mean, np.maximum(scatter, 0.5 * (adjusted.max(axis=1) - mean) / count)


_design = lru_cache(maxsize=4)(_Design)


def _estimate(
    problem: Problem, regions: Regions, nodes: Indices, design: _Design | _RoughDesign
) -> Reliability:
    owner, plane = np.nonzero(np.isfinite(regions.beta[nodes]))
    bundles = _Bundles(problem, regions, nodes[owner], plane, design.offsets(owner))

    def by_node(values: Array) -> Array:
        return np.add.reduceat(values, np.searchsorted(owner, np.arange(len(nodes))), axis=0)

    mass, by_plane = bundles.mass, bundles.mass.mean(axis=1)
    total, error = design.mean_and_error(by_node(mass))
    with np.errstate(all="ignore"):
        log_probability = np.log(total) + log_ndtr(-regions.beta[nodes].min(axis=1))
        misclassified = by_node(bundles.misclassified(problem.effort.checked_lines))
        relative_error = (error + misclassified) / total + NEGLIGIBLE_REGION
        beta, side, plain = beta_of(log_probability), regions.side[nodes], by_node(by_plane)
        undefined = by_node((mass * bundles.undefined).mean(axis=1)) / plain
        # Where the origin fails, undefined points lie between it and survival, and could join that.
        without = np.where(side > 0, log_probability + np.log1p(-np.minimum(undefined, 1)), 0)
        doubt = np.where(side > 0, beta_of(without) - beta, undefined * (beta + 1))
        importance = by_node(by_plane[:, None] * problem.importance(bundles.alpha, bundles.nodes))
        shares = by_node(bundles.mode_shares())
        columns = {
            "beta": side * beta,
            "error": beta_error(log_probability, relative_error),
            "doubt": doubt,
            "importance": importance / plain[:, None],
            "shares": shares / shares.sum(axis=1, keepdims=True),
        }
    found = (total > 0) & (log_probability < 0)
    blank = problem.unconverged("no line met failure", len(nodes))
    return blank.solved(found, "line sampling", **{k: v[found] for k, v in columns.items()})


class _Bundles:
    """The lines of some planes, a plane a row. Masses are relative to the node's nearest plane."""

    def __init__(
        self, problem: Problem, regions: Regions, nodes: Indices, plane: Indices, z: Array
    ) -> None:
        self.problem, self.margin, self.nodes = problem, regions.margin, nodes
        self.alpha, beta = regions.alpha[nodes, plane], regions.beta[nodes, plane, None]
        self.base = z - z @ self.alpha[:, :, None] * self.alpha[:, None]
        self.log_unit = log_ndtr(-regions.beta[nodes].min(axis=1))[:, None]

        # A line belongs to its plane from the t at which it is farther past it than past any other.
        reach = regions.reach(nodes)[:, None]
        self.low = np.broadcast_to(-reach - 1, self.base.shape[:2])
        for other in np.flatnonzero(np.isfinite(regions.beta[nodes]).any(axis=0)):
            alpha = regions.alpha[nodes, other]
            lead = (self.base @ alpha[:, :, None])[..., 0] + beta - regions.beta[nodes, other, None]
            apart = np.maximum(1 - (alpha * self.alpha).sum(axis=1, keepdims=True), 1e-9)
            start = np.where(plane[:, None] == other, -np.inf, lead / apart)
            self.low = np.maximum(self.low, start)
        self.high = np.broadcast_to(reach + 2, self.low.shape)

        self.crossing = np.full(self.low.shape, np.inf)
        self.undefined = np.zeros(self.low.shape, dtype=bool)
        rows, _ = live = np.nonzero(self.low < self.high)
        self.crossing[live], self.undefined[live] = find_crossings(
            self.margin,
            self.base[live],
            self.alpha[rows],
            nodes[rows],
            start=beta[rows, 0],
            slope=regions.slope[nodes, plane][rows],
            low=self.low[live],
            high=self.high[live],
            tolerance=max(problem.step, 2e-3),
        )
        self.mass = np.exp(log_ndtr(-self.crossing) - self.log_unit)

    def _points(self, t: Array, lines: slice) -> Array:
        return self.base[:, lines] + t[:, :, None] * self.alpha[:, None]

    def _past_crossing(self, share: float, lines: slice) -> Array:
        crossing = np.minimum(self.crossing[:, lines], self.high[:, lines])
        return self._points(-ndtri_exp(log_ndtr(-crossing) + np.log(share)), lines)

    def misclassified(self, count: int) -> Array:
        """Estimate, on some of the lines, the probability on the wrong side of the crossings."""
        lines = slice(None, None, self.low.shape[1] // count // 2 * 2 + 1)
        wrong: Array = np.zeros(self.mass[:, lines].shape)
        for share, weight in zip(_TAIL, _TAIL_WEIGHTS, strict=True):
            is_safe = self.margin(self._past_crossing(share, lines), self.nodes) > 0
            wrong += weight * self.mass[:, lines] * is_safe
        low = np.minimum(self.low[:, lines], self.high[:, lines])
        half = np.maximum(np.minimum(self.crossing, self.high)[:, lines] - 0.01 - low, 0) / 2
        spread = np.arange(low.shape[1]) * 0.618034 % 1
        for t in (low + half * spread, low + half * (1 + spread)):
            density = np.exp(-0.5 * (t**2 + np.log(2 * np.pi)) - self.log_unit)
            fails = self.margin(self._points(t, lines), self.nodes) <= 0
            wrong += np.where(fails & (half > 0), half * density, 0)
        return np.asarray(np.mean(wrong, axis=1))

    def mode_shares(self) -> Array:
        if self.problem.mode_count <= 1:
            return np.asarray(self.mass.sum(axis=1))[:, None][:, : self.problem.mode_count]
        points = self._past_crossing(0.5, slice(None))
        return self.problem.mode_shares(points, self.mass, self.nodes)
