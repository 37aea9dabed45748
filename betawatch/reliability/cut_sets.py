"""The limit state as cut sets of simple margins, however the model writes its system.

Modes may be named, or stand in a ``min`` or a ``max`` anywhere under operations that keep their
order: ``min(R1, R2) - S`` is the series system of ``R1 - S`` and ``R2 - S``.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from betawatch.model.compiled import CompiledModel
from betawatch.model.scope import Scope
from betawatch.reliability.terms import (
    Term,
    applied,
    constant,
    margin_terms,
    operation_of,
    random_terms,
)
from betawatch.sampling import streams

_MOST_CUT_SETS = 512  # that a product of alternatives may give; a plain list may be longer
_EXTREMES = {operation_of("min(a, b)"): 1, operation_of("max(a, b)"): -1}
_SIGNS = {np.add: (1, 1), np.subtract: (1, -1), np.negative: (-1,), np.positive: (1,), np.exp: (1,)}
_OF_POSITIVE = (np.sqrt, np.log, np.log10)

Split = dict[int, list[Term]]  # at 1, terms whose least is the term; at -1, whose greatest is


@dataclass(frozen=True)
class CutSet:
    """It fails when all its margins do."""

    margins: list[Term]
    modes: list[int]  # the mode that each margin is part of


def find_cut_sets(model: CompiledModel) -> list[CutSet]:
    """Return the cut sets, of which any one fails the structure; none for a function."""
    if not (modes := margin_terms(model)):
        return []
    series, parallel = _Splitter(model, opens_abs=True), _Splitter(model, opens_abs=False)
    found = []
    for cut in model.cut_sets:
        choices = [series.split(modes[mode])[1] for mode in cut]
        if len(cut) > 1 and prod(map(len, choices)) > _MOST_CUT_SETS:
            choices = [[modes[mode]] for mode in cut]
        for chosen in product(*choices):
            parts = [parallel.split(term)[-1] for term in chosen]
            owners = [mode for mode, terms in zip(cut, parts, strict=True) for _ in terms]
            found.append(CutSet([term for terms in parts for term in terms], owners))
    return found


class _Splitter:
    """An ``abs`` is the greater of two margins, but a band is better kept whole than as a wedge."""

    def __init__(self, model: CompiledModel, *, opens_abs: bool) -> None:
        self._model, self._opens_abs = model, opens_abs
        self._splits: dict[Term, Split] = {}

    def split(self, term: Term) -> Split:
        if term not in self._splits:
            for inner in random_terms([term]):
                if inner not in self._splits:
                    self._splits[inner] = {
                        side: self._alternatives(inner, side) for side in (1, -1)
                    }
        return self._known(term)

    def _known(self, term: Term) -> Split:
        return self._splits.get(term) or {1: [term], -1: [term]}

    def _alternatives(self, term: Term, side: int) -> list[Term]:
        splits = [self._known(each) for each in term.arguments]
        if _EXTREMES.get(term.operation) == side:
            return [each for split in splits for each in split[side]]
        if term.operation is np.abs and side == -1 and self._opens_abs:
            return [term.arguments[0], applied((np.negative, 1), term.arguments)]

        found = [term]
        for position, split in enumerate(splits):
            if len(split[1] + split[-1]) == 2 or not (sign := self._slope(term, position)):
                continue
            choices = split[side * sign]
            if len(choices) == 1 or (len(found) > 1 and len(found) * len(choices) > _MOST_CUT_SETS):
                continue
            if side * sign == -1 and _needs_positive(term, position):  # only the greatest is so
                choices = [applied((np.maximum, 2), [each, constant(1e-100)]) for each in choices]
            found = [each.with_argument(position, choice) for each in found for choice in choices]
            if term.operation is np.multiply or term.operation is np.divide:
                break  # two alternatives that are both negative would change the product's sign
        return found

    def _slope(self, term: Term, position: int) -> int:
        """Return 1 if the term rises with this argument, -1 if it falls, and 0 if it is unsure."""
        operation, arguments = term.operation, term.arguments
        if operation in _EXTREMES:
            return 1
        if isinstance(operation, np.ufunc) and operation in _SIGNS:
            return _SIGNS[operation][position]
        if _needs_positive(term, position) and self._sign(arguments[position]) != 1:
            return 0
        if operation in _OF_POSITIVE:
            return 1
        if operation is np.multiply or (operation is np.power and position == 0):
            return self._sign(arguments[1 - position])
        if operation is np.divide:
            return self._sign(arguments[1 - position]) * (1 - 2 * position)
        return 0

    def _sign(self, term: Term) -> int:
        """Return the sign that the term has all over the prior, or 0."""
        values = term(self._probes)
        return int((values > 0).all()) - int((values < 0).all())

    @cached_property
    def _probes(self) -> Scope:
        model, rng = self._model, streams.SIGN_PROBES()
        scope = model.scope(model.theta(rng.standard_normal((256, len(model.parameters)))))
        joint = model.joint(model.acting_variables, scope, largest=True)
        values = joint.from_standard(rng.standard_normal((256, len(model.acting_variables))))
        valid = np.isfinite(list(values.values())).all(axis=0)
        scope = Scope(scope.expressions, 1, ((k, scope[k][valid]) for k in model.parameters))
        scope.update((name, x[valid]) for name, x in values.items())
        return scope


def _needs_positive(term: Term, position: int) -> bool:
    """Whether the term keeps the order of this argument only while that is positive."""
    operation = term.operation
    return operation in _OF_POSITIVE or (operation, position) in ((np.power, 0), (np.divide, 1))
