"""The limit state in standard normal space, at a batch of nodes.

Throughout this package, points have shape (rows, points, dimension), and an array of shape
(rows,) says which node each row belongs to.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import count

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.model.compiled import CompiledModel
from betawatch.model.expression import parse
from betawatch.model.function import Function
from betawatch.model.marginals import DiscreteMarginal
from betawatch.model.repeats import ExtremeDraw
from betawatch.model.scope import Scope
from betawatch.reliability.effort import FULL, OF_SOLVER, ROUGH, Effort
from betawatch.reliability.result import Reliability
from betawatch.reliability.terms import Term
from betawatch.sampling import streams
from betawatch.sampling.lattice import normal_points

Margin = Callable[[Array, Indices], Array]
CHUNK = 2**16  # numbers evaluated at once, which stay in the processor's cache


class Problem:
    """Calling it gives the margin: at most 0 where the structure fails, -inf where undefined."""

    is_divided = False  # into strata, within which a flat margin hides no step

    def __init__(
        self,
        model: CompiledModel,
        theta: Array,
        rough_seed: int | None = None,
        rough: Effort = ROUGH,
    ) -> None:
        self.model, self.theta = model, theta
        self.seed = model.analysis.seed if rough_seed is None else rough_seed
        self.joint = model.joint(model.acting_variables, model.scope(theta), largest=True)
        self.nodes = np.arange(len(theta))
        self.dimension = len(model.acting_variables)
        self.marginals = list(self.joint.marginals.items())
        self.variable_count, self.mode_count = len(model.variables), len(model.modes)
        self.cut_sets = model.cut_sets
        self.kinds: Indices = 0 * self.nodes  # nodes of a kind are alike, and can share a search
        self.gaps: list[list[Term]] = [[]]  # for each kind, the terms at whose zeros bands may lie
        self.cost = np.zeros(len(theta), dtype=np.int64)
        self.is_black_box = isinstance(model.limit_state, Function)
        # A solver's output is rounded or iterated, so its differences need a long step.
        self.step = 0.02 if self.is_black_box else 1e-6
        self.effort = rough if rough_seed is not None else OF_SOLVER if self.is_black_box else FULL
        self._draws = count(self.seed)

    def rng(self, stream: streams.Stream) -> np.random.Generator:
        """Return the same numbers each time, so that β is smooth; or if it is rough, new ones."""
        return stream(next(self._draws) if self.effort.is_rough else self.seed)

    def unconverged(self, reason: str, count: int = 1) -> Reliability:
        return Reliability.sized(count, self.variable_count, self.mode_count, "unconverged", reason)

    def influence(self, beta: Array) -> Array:
        """Return how far the β that is wanted moves with each node's, if they had these."""
        return np.ones(len(beta))

    @cached_property
    def correlation(self) -> Array:
        """That of the variables' scores, shape (nodes or 1, dimension, dimension)."""
        factor, paired = self.joint.factor, np.array(self.joint.correlated, dtype=int)
        block = factor @ np.swapaxes(factor, -1, -2)
        matrix = np.tile(np.eye(self.dimension), (len(block) if block.ndim > 2 else 1, 1, 1))
        matrix[:, paired[:, None], paired] = block
        return matrix

    def steps(self, nodes: Indices) -> Array:
        """Return the scores between the variables' states: (nodes, variables, steps), or inf."""
        found = {
            i: m.steps for i, (_, m) in enumerate(self.marginals) if isinstance(m, DiscreteMarginal)
        }
        most = max((each.shape[-1] for each in found.values()), default=0)
        steps = np.full((len(nodes), self.dimension, most), np.inf)
        for column, each in found.items():
            steps[:, column, : each.shape[-1]] = each[nodes] if each.ndim > 1 else each
        return steps

    def correlation_at(self, nodes: Indices) -> Array:
        return self.correlation[nodes] if len(self.correlation) > 1 else self.correlation

    def __call__(self, u: Array, nodes: Indices) -> Array:
        modes = self.modes(u, nodes)
        if len(modes) > 1:
            modes /= self._scales[:, nodes, None]
        return system_margin(modes, self.cut_sets)

    def modes(self, u: Array, nodes: Indices) -> Array:
        """Return each mode's margin, shape (modes, rows, points)."""
        rows, points, _ = u.shape
        self.cost += points * np.bincount(nodes, minlength=len(self.cost))
        margins = np.empty((max(len(self.model.modes), 1), rows, points))
        stride = max(CHUNK // max(points * self.dimension, 1), 1)
        for start in range(0, rows, stride):
            part = slice(start, start + stride)
            margins[:, part] = self.margins_at(self.values(u[part], nodes[part]))
        margins[np.isnan(margins)] = -np.inf
        return margins

    @property
    def gap_count(self) -> int:
        return max(map(len, self.gaps))

    def gap(self, which: int, u: Array, nodes: Indices) -> Array:
        return self.gaps[0][which].first_entry(self.values(u, nodes))

    def values(self, u: Array, nodes: Indices) -> Scope:
        """Return the parameters, variables and expressions at the points."""
        scope = self.model.scope(self.theta[nodes, None])
        scope.update(self.joint.from_standard(u, nodes[:, None]))
        return scope

    def from_scores(self, scores: Mapping[int, Array], nodes: Indices) -> dict[str, Array]:
        """Return the values of some variables, given their correlated scores by position."""
        named = {self.marginals[column][0]: z for column, z in scores.items()}
        values = {}
        for name, z in named.items():
            marginal = self.joint.marginals[name]
            values[name] = (marginal if name in self._fixed else marginal.at(nodes)).from_standard(
                z
            )
        for second, first in self.model.opposites.items():
            if first in named and isinstance(extreme := self.joint.marginals[first], ExtremeDraw):
                pair = extreme.at(nodes).with_opposite(named[first], named[second])
                values[first], values[second] = pair
        return values

    @cached_property
    def _fixed(self) -> set[str]:
        """The variables whose distribution is the same at every node."""
        return {name for name, marginal in self.marginals if not marginal.axes}

    def margins_at(self, scope: Scope) -> Sequence[Array]:
        if isinstance(function := self.model.limit_state, Function):
            return [self.model.evaluate(function, scope)]
        return np.broadcast_arrays(*(parse(text)(scope) for text in self.model.margins.values()))

    @cached_property
    def _scales(self) -> Array:
        """Each mode's spread at each node, which makes modes in different units comparable."""
        if not self.dimension:
            return np.ones((len(self.model.margins), len(self.nodes)))
        u = normal_points(61, self.dimension, streams.MODE_SCALES(self.seed))
        modes = self.modes(np.broadcast_to(u, (len(self.nodes), *u.shape)), self.nodes)
        ordered = np.sort(modes, axis=-1)
        with np.errstate(invalid="ignore"):
            spread = ordered[..., 35:55].mean(-1) - ordered[..., 6:26].mean(-1)
        return np.where(np.isfinite(spread) & (spread > 0), spread, 1.0)

    def mode_shares(self, u: Array, weights: Array, nodes: Indices) -> Array:
        """Return the weight of the failed points that each mode governs, shape (rows, modes)."""
        count = self.mode_count
        if count <= 1:
            return np.asarray(weights.sum(axis=1, keepdims=True)[:, :count])
        modes = self.modes(u, nodes) / self._scales[:, nodes, None]
        cuts = self.cut_sets
        last_to_fail = np.array([np.array(cut)[modes[cut].argmax(axis=0)] for cut in cuts])
        first_cut = np.array([modes[cut].max(axis=0) for cut in cuts]).argmin(axis=0)
        governing = np.take_along_axis(last_to_fail, first_cut[None], axis=0)[0]
        return np.stack([(weights * (governing == m)).sum(axis=1) for m in range(count)], axis=1)

    def importance(self, directions: Array, nodes: Indices) -> Array:
        """Turn gradients, shape (rows, dimension), into shares of all the model's variables."""
        return self.of_all_variables(self.joint.importance(directions, nodes))

    def of_all_variables(self, of_acting: Array) -> Array:
        shares = np.zeros((len(of_acting), len(self.model.variables)))
        shares[:, [name in self.joint.marginals for name in self.model.variables]] = of_acting
        return shares


def system_margin(modes: Array, cut_sets: list[list[int]]) -> Array:
    """Combine the modes, which are the first axis: failure is that of all those of any cut set."""
    if len(modes) == 1:
        return np.asarray(modes[0])
    return np.asarray(np.min([modes[cut].max(axis=0) for cut in cut_sets], axis=0))


def gradient(margin: Margin, u: Array, value: Array, nodes: Indices, step: float) -> Array:
    """Return forward differences at points of shape (rows, dimension); NaN where undefined."""
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = (margin(u[:, None] + step * np.eye(u.shape[1]), nodes) - value[:, None]) / step
    return np.where(np.isfinite(slopes), slopes, np.nan)


def bisect(
    margin: Margin, safe: Array, failed: Array, value: Array, nodes: Indices, steps: int
) -> tuple[Array, Array]:
    """Close in on the boundary between points; return the failed end, and the margin there."""
    for _ in range(steps):
        middle = (safe + failed) / 2
        found = margin(middle[:, None], nodes)
        safe, failed = np.where(found > 0, middle, safe), np.where(found > 0, failed, middle)
        value = np.where(found[:, 0] > 0, value, found[:, 0])
    return failed, value
