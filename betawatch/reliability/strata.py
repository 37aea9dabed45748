"""Where to divide a variable's range, so that the limit state is smooth within each stratum.

A discrete variable is divided between its states. A continuous one is divided where a comparison
of it changes, and on both sides of a narrow dip such as a resonance. A search by points can step
over these, however narrow they are; the formulas show where they lie. A step is at a root of the
difference between compared terms, and a dip at a root of what is squared or stands in an ``abs``,
or where a term turns.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.model.marginals import DiscreteMarginal
from betawatch.model.scope import Scope
from betawatch.reliability.problem import Problem
from betawatch.reliability.terms import Term, applied, columns_of, operation_of, random_terms

_SCORES = np.linspace(-8.5, 8.5, 69) + 0.01  # scanned for roots, with those of inner terms
_SECTIONS, _ROUNDS = 16, 8  # which find a root to 6e-11
_BESIDE = 1e-9  # from a root
_OFFSETS = 0.5 ** np.arange(1, 18)  # at which a dip is measured
_MOST_ROOTS, _MOST_GAPS = 16, 8
_OF_ARGUMENT = (np.abs, np.power, np.sign)
_ARITHMETIC = (np.add, np.subtract, np.multiply, np.divide)
_KINKS = [operation_of(each) for each in ("min(a, b)", "max(a, b)", "where(a, b, c)", "[a]")]

Curve = Callable[[Array, Indices], Array]  # from scores (rows, points) and each row's node


def is_irregular(term: Term) -> bool:
    """Whether the term may have a step or a dip that its arguments lack."""
    if term.operation in _OF_ARGUMENT:
        return term.operation is not np.power or bool(term.arguments[0].arguments)
    is_plain = isinstance(term.operation, np.ufunc) or term.operation in _KINKS
    return len(term.arguments) > 1 and not is_plain


def _may_turn(term: Term) -> bool:
    """Whether it joins two functions of a variable, as a square that is multiplied out does."""
    return term.operation in _ARITHMETIC and all(each.variables for each in term.arguments)


def _has_roots(term: Term) -> bool:
    return term.variables.bit_count() == 1 and (is_irregular(term) or _may_turn(term))


def find_gaps(margins: list[Term], stratified: Iterable[int]) -> list[Term]:
    """Return the terms at whose zeros there may be a step or a dip that these strata leave."""
    gaps, others = [], ~sum(1 << column for column in stratified)
    for term in filter(is_irregular, random_terms(margins)):
        arguments = term.arguments[: 1 if term.operation in _OF_ARGUMENT else 2]
        gap = arguments[0] if len(arguments) == 1 else applied((np.subtract, 2), arguments)
        # What compares an abs has the same band as that.
        is_own = not any(each.operation is np.abs for each in arguments)
        if is_own and (gap.variables & others or gap.variables.bit_count() > 1):
            gaps.append(gap)
    return gaps[-_MOST_GAPS:]


class Stratifier:
    """Scores have shape (nodes, count), in rising order and filled up with inf."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._marginals = problem, problem.marginals
        self._roots: dict[Term, tuple[Array, Array]] = {}  # all, and those with a step

    def edges(self, margins: list[Term]) -> dict[int, Array]:
        """Return the scores between strata, for each variable of these margins that has some."""
        count, found = len(self._problem.nodes), {}
        for column in columns_of(margins):
            if isinstance(marginal := self._marginals[column][1], DiscreteMarginal):
                found[column] = np.broadcast_to(marginal.steps, (count, marginal.steps.shape[-1]))
        parts: dict[int, list[Array]] = {}
        for margin in margins:
            for term in filter(_has_roots, random_terms([margin])):
                if (column := term.variables.bit_length() - 1) not in found:
                    roots, steps = self._roots_of(term, column)
                    parts.setdefault(column, []).extend([steps, self._dips(margin, column, roots)])
        found |= {column: _ordered(np.hstack(each)) for column, each in parts.items()}
        return {column: edges for column, edges in found.items() if edges.size}

    def _scope(self, columns: list[int], column: int, z: Array, nodes: Indices) -> Scope:
        """Return a scope with one variable at these scores, and the others at their medians."""
        scope = self._problem.model.scope(self._problem.theta[nodes, None])
        scores = dict.fromkeys(columns, np.zeros((1, 1))) | {column: z}
        scope.update(self._problem.from_scores(scores, nodes[:, None]))
        return scope

    def _along(self, term: Term, column: int, z: Array, nodes: Indices) -> Array:
        values = term(self._scope(columns_of([term]), column, z, nodes))
        return np.broadcast_to(values, (*values.shape[:-2], *z.shape))

    def _gaps(self, term: Term, column: int, z: Array, nodes: Indices) -> Array:
        """Return the functions whose roots matter, along a new first axis."""
        if _may_turn(term):
            before, after = (self._along(term, column, z + h, nodes) for h in (-1e-6, 1e-6))
            rise = np.where(np.abs(after - before) > 1e-13 * np.abs(after), after - before, 0)
            return rise.reshape(-1, *z.shape)
        scope = self._scope([column], column, z, nodes)
        values = [each(scope) for each in term.arguments]
        is_single = term.operation in _OF_ARGUMENT
        gaps = values[0] if is_single else np.diff(np.broadcast_arrays(*values), axis=0)
        return np.asarray(gaps + np.zeros((1, *z.shape))).reshape(-1, *z.shape)

    def _roots_of(self, term: Term, column: int) -> tuple[Array, Array]:
        if term not in self._roots:
            nodes = self._problem.nodes
            inner = filter(_has_roots, random_terms(term.arguments))
            known = [np.minimum(self._roots[each][0], _SCORES[-1]) for each in inner]
            scan = np.sort(np.hstack([np.tile(_SCORES, (len(nodes), 1)), *known]))
            roots = steps = _find_roots(partial(self._gaps, term, column), scan)
            if roots.size:
                beside = np.hstack([roots + k * _BESIDE for k in (-1000, -1, 1, 1000)])
                values = self._along(term, column, beside, nodes).reshape(-1, *beside.shape)
                far, before, after, beyond = np.split(values, 4, axis=2)
                is_step = np.abs(after - before) > np.abs(far - before) + np.abs(beyond - after)
                steps = np.where(is_step.any(axis=0), roots, np.inf)
            self._roots[term] = roots, steps
        return self._roots[term]

    def _dips(self, margin: Term, column: int, centres: Array) -> Array:
        """Return edges at one and four half widths from each centre of a dip that is narrow."""
        edges, (nodes, which) = np.full((*centres.shape, 4), np.inf), np.nonzero(centres < np.inf)
        if len(nodes):
            centre = centres[nodes, which, None]
            z = centre + np.concatenate([[_BESIDE], _OFFSETS, [-_BESIDE], -_OFFSETS])
            values = self._along(margin, column, z, nodes).reshape(len(z), 2, -1).mean(axis=1)
            rise = values[:, 1:] - values[:, :1]
            # A wide dip keeps rising, as a parabola or a V does. A narrow one has levelled off.
            is_narrow = (rise[:, 1] > 0) & (rise[:, 0] < 1.6 * rise[:, 1])
            width = _OFFSETS[(rise < rise[:, :1] / 2).argmax(axis=1), None]
            edges[nodes, which] = np.where(
                is_narrow[:, None], centre + width * [-4, -1, 1, 4], np.inf
            )
        return edges.reshape(len(centres), -1)


def _find_roots(gaps: Curve, scan: Array) -> Array:
    """Return where any of some functions changes its sign between neighbouring scores."""
    values = gaps(scan, np.arange(len(scan)))
    changes = np.diff(values > 0) & np.isfinite(np.diff(values))
    nodes, cell, which = np.nonzero(changes.transpose(1, 2, 0))
    if not len(nodes) or np.bincount(nodes).max() > _MOST_ROOTS:
        return np.zeros((len(scan), 0))
    low, width, rows = scan[nodes, cell], np.diff(scan)[nodes, cell], np.arange(len(nodes))
    first = values[which, nodes, cell, None] > 0
    for _ in range(_ROUNDS):
        width /= _SECTIONS
        z = low[:, None] + width[:, None] * np.arange(1, _SECTIONS)
        low += width * ((gaps(z, nodes)[which, rows] > 0) == first).sum(axis=1)
    roots = np.full((len(scan), _MOST_ROOTS), np.inf)
    roots[nodes, rows - nodes.searchsorted(nodes)] = low + width / 2
    return _ordered(roots)


def _ordered(scores: Array) -> Array:
    """Sort each row, without scores that repeat another or columns that are empty."""
    scores = np.sort(scores)
    scores[:, 1:][np.diff(scores) < _BESIDE] = np.inf
    return np.sort(scores)[:, : (scores < np.inf).sum(axis=1).max()]
