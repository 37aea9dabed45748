"""Each cut set in each of its strata, as a small problem in its own few variables."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from betawatch.arrays import Array, Indices, Mask
from betawatch.model.marginals import DiscreteMarginal, log_mass
from betawatch.model.scope import Scope
from betawatch.reliability.cut_sets import CutSet
from betawatch.reliability.effort import Effort
from betawatch.reliability.problem import CHUNK, Problem
from betawatch.reliability.result import beta_of
from betawatch.reliability.strata import find_gaps
from betawatch.reliability.terms import columns_of
from betawatch.sampling.weights import log_sum


@dataclass(frozen=True)
class Strata:
    """A cut set's strata: every combination of the ranges between some variables' edges."""

    cut: CutSet
    edges: dict[int, Array]  # by the variable's position, shape (nodes, edges)

    @classmethod
    def within(cls, most: int, cut: CutSet, edges: dict[int, Array], whole: Problem) -> "Strata":
        """Keep variables that are mutually independent, unless they give too many strata."""
        kept, related = cls(cut, {}), (whole.correlation != 0).any(axis=0)
        for column, each in edges.items():
            if not related[column, [*kept.edges]].any():
                kept.edges[column] = each
        return kept if kept.count <= most else cls(cut, {})

    @property
    def count(self) -> int:
        return prod(each.shape[1] + 1 for each in self.edges.values())

    @property
    def columns(self) -> list[int]:
        """The cut set's variables. The stratified come first, where scores are independent."""
        return list(dict.fromkeys([*self.edges, *columns_of(self.cut.margins)]))


def are_independent(strata: list[Strata], whole: Problem) -> bool:
    """Whether no two cut sets share a variable, and none is correlated."""
    columns = [column for each in strata for column in each.columns]
    return len(set(columns)) == len(columns) and not (
        whole.joint.correlated or whole.model.opposites
    )


class Parts(Problem):
    """Its "nodes" are the parts, ordered by the whole's nodes and then by cut set.

    A part with fewer variables than another has idle ones, and one with fewer margins has repeats.
    """

    is_divided = True

    def __init__(
        self, whole: Problem, nodes: Indices, strata: list[Strata], effort: Effort
    ) -> None:
        vars(self).update({k: v for k, v in vars(whole).items() if k != "_scales"})
        self.whole, self.whole_nodes, self.effort = whole, nodes, effort
        self.cuts, self.slots = [each.cut for each in strata], sum(each.count for each in strata)
        self.are_independent = are_independent(strata, whole)
        self._own = [each.columns for each in strata]
        self.gaps = [find_gaps(each.cut.margins, each.edges) for each in strata]
        self._stratified = [len(each.edges) for each in strata]
        self.dimension = self.variable_count = max(1, *map(len, self._own))
        self.mode_count = max(len(cut.margins) for cut in self.cuts)
        self.cut_sets = [list(range(self.mode_count))]
        # An idle variable is a further one of the whole's, which nothing depends on.
        idle = [whole.dimension] * self.dimension
        self.columns = np.array([(own + idle)[: self.dimension] for own in self._own])

        low = np.full((len(nodes), self.slots, max(self._stratified)), -np.inf)
        high, start = -low, 0
        for each in strata:
            slots, start = slice(start, start + each.count), start + each.count
            shape = [edges.shape[1] + 1 for edges in each.edges.values()]
            for axis, edges in enumerate(each.edges.values()):
                ends = np.pad(edges[nodes], ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
                which = np.unravel_index(np.arange(each.count), shape)[axis]
                low[:, slots, axis], high[:, slots, axis] = ends[:, which], ends[:, which + 1]
        with np.errstate(all="ignore"):
            log_weights = np.where(low < high, log_mass(low, high), -np.inf)
        self.owner, self.slot = exists = np.nonzero(log_weights.sum(axis=2) > -np.inf)
        self.log_weights, self._low, self._high = log_weights[exists], low[exists], high[exists]
        self.log_weight = self.log_weights.sum(axis=1)
        self.slot_cuts = np.arange(len(strata)).repeat([each.count for each in strata])
        self.kinds = self.slot_cuts[self.slot]
        self.nodes, self.cost = np.arange(len(self.slot)), np.zeros(len(self.slot), dtype=np.int64)

    def cost_of_whole(self) -> Indices:
        """Return the evaluations so far, as those of the whole limit state at each of its nodes."""
        return np.asarray(self.table(self.cost).sum(axis=1) // len(self.cuts), dtype=np.int64)

    def table(self, values: Array | Indices | Mask, absent: float = 0.0) -> Array:
        """Lay out a value for each part in the shape (the whole's nodes, slots, ...)."""
        table = np.full((len(self.whole_nodes), self.slots, *values.shape[1:]), absent)
        table[self.owner, self.slot] = values
        return table

    def log_probabilities(self, beta: Array) -> Array:
        """Return the table of each part's probability, given the β within its stratum."""
        return self.table(self.log_weight + log_ndtr(-beta), -np.inf)

    def influence(self, beta: Array) -> Array:
        logs = self.table(self.log_weight - beta**2 / 2, -np.inf)
        total = beta_of(log_sum(self.log_probabilities(beta)))
        unit = np.maximum(log_sum(logs), -(total**2) / 2)
        return np.asarray(np.exp(logs - unit[:, None])[self.owner, self.slot])

    @cached_property
    def factors(self) -> Array:
        """Each cut set's Cholesky factor, shape (the whole's nodes or 1, cut sets, k, k)."""
        matrix = np.pad(self.whole.correlation, ((0, 0), (0, 1), (0, 1)))
        own = matrix[:, self.columns[:, :, None], self.columns[:, None, :]]
        return np.linalg.cholesky(np.where(np.eye(self.dimension, dtype=bool), 1, own))

    def factor_at(self, factors: Array, parts: Indices) -> Array:
        nodes = self.whole_nodes[self.owner[parts]] % len(factors)  # one may serve them all
        return np.asarray(factors[nodes, self.kinds[parts]])

    def scores(self, u: Array, parts: Indices) -> Array:
        """Map points of the parts' standard spaces to the correlated scores of their variables."""
        z = u.copy() if any(self._stratified) else u
        for axis in range(max(self._stratified)):
            low, high = self._low[parts, axis, None], self._high[parts, axis, None]
            is_state = self.is_discrete[self.columns[self.kinds[parts], axis]]
            z[is_state, :, axis] = _within(np.zeros(1), low[is_state], high[is_state])
            rows = ~is_state & (self.log_weights[parts, axis] < 0)
            z[rows, :, axis] = _within(u[rows, :, axis], low[rows], high[rows])
        if self.joint.correlated:
            z = z @ self.factor_at(self.factors, parts).transpose(0, 2, 1)
        return z

    @cached_property
    def is_discrete(self) -> Mask:
        return np.array([isinstance(m, DiscreteMarginal) for _, m in self.marginals] + [False])

    def steps(self, nodes: Indices) -> Array:
        kinds, steps = self.kinds[nodes], self.whole.steps(self.whole_nodes)
        steps = np.pad(steps, ((0, 0), (0, 1), (0, 0)), constant_values=np.inf)
        steps = steps[self.owner[nodes, None], self.columns[kinds]]
        steps[np.arange(self.dimension) < np.array(self._stratified)[kinds, None]] = np.inf
        return np.asarray(steps)

    def modes(self, u: Array, nodes: Indices) -> Array:
        self.cost += u.shape[1] * np.bincount(nodes, minlength=len(self.cost))
        margins = np.empty((self.mode_count, *u.shape[:2]))
        for kind, rows, scope in self._scopes(u, nodes):
            for i, margin in enumerate(terms := self.cuts[kind].margins):
                margins[i : i + 1 if i + 1 < len(terms) else None, rows] = margin(scope)
        margins[np.isnan(margins)] = -np.inf
        return margins

    def gap(self, which: int, u: Array, nodes: Indices) -> Array:
        values = np.ones(u.shape[:2])
        for kind, rows, scope in self._scopes(u, nodes):
            if which < len(self.gaps[kind]):
                values[rows] = self.gaps[kind][which].first_entry(scope)
        return values

    def _scopes(self, u: Array, parts: Indices) -> Iterator[tuple[int, Indices, Scope]]:
        """Yield a cut set, some of its rows, and the values at their points, until all are done."""
        kinds, nodes = self.kinds[parts], self.whole_nodes[self.owner[parts]]
        order, stride = np.argsort(kinds, kind="stable"), CHUNK // (u.shape[1] * u.shape[2]) + 1
        with np.errstate(all="ignore"):
            z = self.scores(u, parts)
            for group in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1):
                for start in range(0, len(group), stride):
                    rows, kind = group[start : start + stride], kinds[group[0]]
                    at = nodes[rows, None]
                    scope = self.model.scope(self.theta[at])
                    scores = zip(self._own[kind], z[rows].transpose(2, 0, 1), strict=False)
                    scope.update(self.from_scores(dict(scores), at))
                    yield kind, rows, scope

    @cached_property
    def inverse_factors(self) -> Array:
        return np.linalg.inv(self.factors)

    def importance(self, directions: Array, nodes: Indices) -> Array:
        """Return the shares of the parts' own variables."""
        if self.joint.correlated:
            directions = (directions[:, None] @ self.factor_at(self.inverse_factors, nodes))[:, 0]
        with np.errstate(all="ignore"):
            return np.asarray(directions**2 / (directions**2).sum(axis=1, keepdims=True))


def _within(u: Array, low: Array, high: Array) -> Array:
    """Map standard normal values to those cut off at these ends, by way of the nearer tail."""
    side = np.where(low > -high, -1.0, 1.0)
    near, far = ndtr(np.minimum(side * low, side * high)), ndtr(np.maximum(side * low, side * high))
    z = side * ndtri(near + (far - near) * ndtr(np.clip(side * u, -30, 8)))
    inset = np.minimum((high - low) / 4, 1e-9)  # an end itself may belong to the next stratum
    return np.asarray(np.clip(z, np.maximum(low, -40) + inset, np.minimum(high, 40) - inset))
