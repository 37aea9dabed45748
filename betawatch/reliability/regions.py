"""Find every region of failure that matters, and a plane that faces each.

FORM finds one design point at most. Points scattered well beyond it then show any failure that its
plane does not explain, and each such point is walked in towards the origin. The walk needs only
the margin's sign and gradients on the failed side, so kinks and mixed units do not mislead it.
"""

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.reliability.bands import Bands
from betawatch.reliability.design_point import find_design_points
from betawatch.reliability.problem import Margin, Problem, bisect, gradient
from betawatch.reliability.result import BETA_LIMIT
from betawatch.reliability.subsets import simulate_subsets
from betawatch.sampling import streams
from betawatch.sampling.integrand import complement
from betawatch.sampling.lattice import normal_points
from betawatch.tolerances import NEGLIGIBLE_REGION

_MOST_PLANES = 12
_SAME_DIRECTION = 0.9  # a cosine
_NEAR_PLANE = 0.3  # a failed point this close before a plane is explained by it
_BATCH = 2**20  # coordinates in memory at once
_SEARCHED_ONE_IN = 32
_RAN_OFF = 3.0  # how far FORM must have come for its view of the distance to count
_BLIND_REACHES = (4.0, 6.0, 9.0, 14.0, 24.0, 48.0)  # searched in turn while no failure is known


class Regions:
    """Planes that face the side of the limit state away from the origin.

    That is failure where ``side`` is 1 and survival where it is -1; ``margin`` is that event's.
    """

    def __init__(self, problem: Problem, side: Array) -> None:
        self._problem, self.side = problem, side
        self.beta = np.full((len(side), _MOST_PLANES), np.inf)  # inf where a node has fewer planes
        self.alpha = np.zeros((*self.beta.shape, problem.dimension))
        self.slope = np.ones(self.beta.shape)
        self.complete = np.ones(len(side), dtype=bool)  # false with more regions than planes
        self.is_empty = np.zeros(len(side), dtype=bool)  # true with none nearer than BETA_LIMIT
        self.has_band = np.zeros(len(side), dtype=bool)
        self.bands: Bands | None = None  # if any node has one
        self.steps = problem.steps
        has_states = np.asarray(np.isfinite(problem.steps(problem.nodes)).any(axis=(1, 2)))
        self.has_states = has_states & (not problem.is_black_box)  # beyond those of its stratum

    @property
    def is_rugged(self) -> Mask:
        """Where planes do not describe the event, and only start a sampler."""
        return np.asarray(self.has_band | self.has_states)

    def used(self, nodes: Indices) -> int:
        """Return how many of the leading slots hold all the planes of these nodes; at least 1."""
        return 1 + int(np.flatnonzero(np.isfinite(self.beta[nodes]).any(axis=0)).max(initial=0))

    def nearest_beta(self) -> Array:
        return np.asarray(self.side * np.minimum(self.beta.min(axis=1), BETA_LIMIT))

    def towards_failure(self) -> Array:
        """Return the nearest plane's unit normal, shape (nodes, dimension)."""
        return np.asarray(
            self.side[:, None] * self.alpha[self._problem.nodes, self.beta.argmin(axis=1)]
        )

    def margin(self, u: Array, nodes: Indices) -> Array:
        return complement(self._problem(u, nodes), self.side[nodes, None])

    def reach(self, nodes: Indices) -> Array:
        """Return the distance beyond which a region is negligible."""
        nearest = self.beta[nodes].min(axis=1)
        return np.asarray(np.sqrt(nearest**2 - 2 * np.log(NEGLIGIBLE_REGION)))


def find_regions(problem: Problem) -> Regions:
    effort, iterations = problem.effort, 20 if problem.is_black_box else 60
    first = find_design_points(problem, problem, iterations, 0.01 if effort.is_batched else 1e-4)
    regions = Regions(problem, np.where(first.at_origin > 0, 1.0, -1.0))
    found = problem.nodes[first.converged]
    towards = regions.side[found, None] * first.alpha[found]
    _add_planes(regions, found, np.abs(first.beta[found]), towards, first.slope[found])

    # FORM stalls at the corner of a parallel system, which scattered points seldom hit.
    stalled = problem.nodes[~first.converged & first.u.any(axis=1)]
    beyond = first.u[stalled, None] * np.array([1.02, 1.1, 1.3, 2.0])[:, None]
    _explain_failures(problem, regions, stalled, beyond)

    searching = problem.nodes
    if effort.is_batched and effort.lines:
        # In many dimensions the origin can lie on the rarer side, and planes then tell nothing.
        plain = normal_points(13, problem.dimension, problem.rng(streams.RARE_SIDE))
        values = regions.margin(np.broadcast_to(plain, (len(searching), *plain.shape)), searching)
        regions.complete = ((values <= 0).mean(axis=1) < 0.8) | (regions.beta[:, 0] < 1)
        searching = searching[regions.complete | np.isinf(regions.beta[:, 0])]
    kinds = problem.kinds
    if not effort.lines:
        # Where some of a kind have shown no region but FORM's, the others are spared the search.
        order, before = np.argsort(kinds, kind="stable"), regions.beta.copy()
        places = np.arange(len(order)) - kinds[order].searchsorted(kinds[order])
        _scatter(problem, regions, some := order[places % _SEARCHED_ONE_IN == 0])
        is_open = np.isin(kinds, kinds[first.converged & (regions.beta != before).any(axis=1)])
        searching = np.setdiff1d(problem.nodes[is_open | ~first.converged], some)
    varies = _scatter(problem, regions, searching)

    # Subset simulation follows the margin's slope, so it adds nothing where FORM did so in vain.
    is_blind = np.isinf(regions.beta).all(axis=1)
    ran_off = ~(np.abs(first.beta) < BETA_LIMIT) & (np.linalg.norm(first.u, axis=1) > _RAN_OFF)
    ran_off |= problem.is_divided & ~varies
    if effort.is_batched and len(lost := problem.nodes[is_blind & ~ran_off]):
        reached = simulate_subsets(problem, lost, regions.side[lost], effort.scatter // 2)
        _explain_failures(problem, regions, lost, reached.z)
        _scatter(problem, regions, lost[np.isfinite(regions.beta[lost]).any(axis=1)])
    regions.is_empty = (regions.beta.min(axis=1) > BETA_LIMIT) & (
        ran_off | ~is_blind | effort.is_batched
    )
    regions.beta[regions.beta > regions.reach(problem.nodes)[:, None]] = np.inf
    if problem.gap_count:
        _add_bands(problem, regions)
    return regions


def _add_bands(problem: Problem, regions: Regions) -> None:
    """Give each node with narrow bands a plane that points to them, as a start for sampling."""
    bands = Bands(problem, regions.margin, regions.reach(problem.nodes))
    regions.has_band = np.asarray(bands.is_band.any(axis=1))
    if len(nodes := problem.nodes[regions.has_band]):
        length = np.linalg.norm(bands.points[nodes], axis=1) + 1e-9
        where = nodes, regions.beta[nodes].argmax(axis=1)
        regions.beta[where], regions.alpha[where] = (
            0.7 * length,
            bands.points[nodes] / length[:, None],
        )
        regions.bands, regions.is_empty[nodes] = bands, False


def _scatter(problem: Problem, regions: Regions, searching: Indices) -> Mask:
    """Search with fresh points while they show new regions; return where the margin varied."""
    rng, varies = problem.rng(streams.REGION_SEARCH), np.zeros(len(problem.nodes), dtype=bool)
    for attempt in range(_MOST_PLANES):
        reach = regions.reach(searching)
        blind = np.isinf(reach)
        reach[blind] = _BLIND_REACHES[min(attempt, len(_BLIND_REACHES) - 1)]
        scatter = normal_points(problem.effort.scatter, problem.dimension, rng)
        grew, size = np.zeros(len(searching), dtype=bool), _BATCH // scatter.size + 1
        for part in (slice(start, start + size) for start in range(0, len(searching), size)):
            points, nodes = reach[part, None, None] / 2 * scatter, searching[part]
            values = regions.margin(points, nodes)
            varies[nodes] |= values.min(axis=1) < values.max(axis=1)
            grew[part] = _explain_failures(problem, regions, nodes, points, values)
        grew &= ~regions.has_states[searching]  # which one plane is enough to start from
        searching = searching[grew | (blind & (attempt + 1 < len(_BLIND_REACHES)))]
        if not len(searching):
            break
    regions.complete[searching] = False
    return varies


def _explain_failures(
    problem: Problem, regions: Regions, nodes: Indices, points: Array, values: Array | None = None
) -> Mask:
    """Add a plane for failed points that no plane explains; return which nodes gained one."""
    values = regions.margin(points, nodes) if values is None else values
    used = slice(regions.used(nodes))
    past = regions.alpha[nodes, used] @ points.transpose(0, 2, 1) - regions.beta[nodes, used, None]
    unexplained = (values <= 0) & (past.max(axis=1) < -_NEAR_PLANE)
    distance = np.full(values.shape, np.inf)
    distance[unexplained] = np.linalg.norm(points[unexplained], axis=1)
    grew = np.zeros(len(nodes), dtype=bool)
    for _ in range(3 if problem.is_black_box else 8):
        rows = np.flatnonzero(np.isfinite(distance).any(axis=1))
        if not len(rows):
            break
        nearest = distance[rows].argmin(axis=1)
        start, value = points[rows, nearest], values[rows, nearest]
        beta, alpha, slope = _walk_in(problem, regions.margin, start, value, nodes[rows])
        grew[rows] |= _add_planes(regions, nodes[rows], beta, alpha, slope)
        explained = (points[rows] @ alpha[:, :, None])[..., 0] > beta[:, None] - _NEAR_PLANE
        distance[rows] = np.where(explained, np.inf, distance[rows])
        distance[rows, nearest] = np.inf
    return grew


def _walk_in(
    problem: Problem, margin: Margin, u: Array, value: Array, nodes: Indices
) -> tuple[Array, Array, Array]:
    """Turn the ray through each failed point towards the surface's normal while that shortens it.

    Return the last ray's length to the surface, its direction, and the margin's slope there.
    """
    u, value, slope, rows = u.copy(), value.copy(), np.ones(len(u)), np.arange(len(u))
    is_hasty = problem.is_black_box or problem.effort.is_rough
    halvings = 7 if is_hasty else 12
    for _ in range(4 if is_hasty else 12):
        at = nodes[rows]
        u[rows], value[rows] = bisect(margin, 0 * u[rows], u[rows], value[rows], at, halvings)
        length = np.linalg.norm(u[rows], axis=1, keepdims=True)
        slopes = gradient(margin, u[rows], value[rows], at, problem.step)
        with np.errstate(all="ignore"):
            slope[rows] = np.linalg.norm(slopes, axis=1)
            normal, ray = -slopes / slope[rows, None], u[rows] / length
        blank = ~np.isfinite(normal).all(axis=1)
        normal[blank] = _normal_from_signs(problem, margin, u[rows[blank]], at[blank])
        turns = np.array([1.0, 0.5, 0.2, 0.05])[:, None]
        trials = ray[:, None] + turns * (normal - ray)[:, None]
        trials *= length[:, None] / (np.linalg.norm(trials, axis=2, keepdims=True) + 1e-300)
        found = margin(trials, at)
        best = (found <= 0).argmax(axis=1)
        going = (found <= 0).any(axis=1) & ((normal * ray).sum(axis=1) < 0.9999)
        rows = rows[going]
        u[rows], value[rows] = trials[going, best[going]], found[going, best[going]]
        if not len(rows):
            break
    length = np.linalg.norm(u, axis=1)
    return length, u / length[:, None], np.where(slope > 0, slope, 1.0)


def _normal_from_signs(problem: Problem, margin: Margin, u: Array, nodes: Indices) -> Array:
    """Estimate the normal where there is no gradient: at a jump, or the edge of the undefined."""
    rng = streams.SURFACE_NORMAL(problem.seed)
    offsets = 0.1 * normal_points(32 if problem.is_black_box else 256, u.shape[1], rng)
    offsets = np.concatenate([offsets, -offsets])
    normal = (margin(u[:, None] + offsets, nodes) <= 0) @ offsets + 1e-9 * u
    return np.asarray(normal / np.linalg.norm(normal, axis=1, keepdims=True))


def _add_planes(regions: Regions, nodes: Indices, beta: Array, alpha: Array, slope: Array) -> Mask:
    """Keep each plane that matters, if it has a new direction or is nearer than a parallel one."""
    cosines = np.where(
        np.isfinite(regions.beta[nodes]), (regions.alpha[nodes] @ alpha[:, :, None])[..., 0], -1
    )
    parallel = cosines.max(axis=1) > _SAME_DIRECTION
    slots = np.where(parallel, cosines.argmax(axis=1), regions.beta[nodes].argmax(axis=1))
    replaced, matters = regions.beta[nodes, slots], beta < regions.reach(nodes)
    regions.complete[nodes[matters & ~parallel & (replaced < regions.reach(nodes))]] = False
    kept = matters & (beta < replaced - 0.1)
    where = nodes[kept], slots[kept]
    regions.beta[where], regions.alpha[where] = beta[kept], alpha[kept]
    regions.slope[where] = slope[kept]
    return np.asarray(kept)
