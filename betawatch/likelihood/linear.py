"""Responses that are linear in functions of the unknowns, which have exact sufficient statistics.

Such a response is Σ feature(covariates) × coefficient(unknowns). For example,
``sqrt(k) * (1 + a * sin(t))`` has the features 1 and sin(t), and the coefficients √k and a √k.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array
from betawatch.model.compiled import CompiledModel
from betawatch.model.expression import Step, parse
from betawatch.model.scope import Scope

_MOST_FEATURES = 64  # a product of sums doubles them, and the summary grows as their square

Steps = tuple[Step, ...]
_ONE: Steps = (np.float64(1),)


class _Operand(NamedTuple):
    steps: Steps
    uses_covariates: bool
    uses_unknowns: bool
    products: dict[Steps, Steps] | None = None  # of one that uses both: coefficients by feature

    def expanded(self) -> dict[Steps, Steps] | None:
        if self.uses_covariates and self.uses_unknowns:
            return self.products
        return {self.steps: _ONE} if self.uses_covariates else {_ONE: self.steps}


class LinearForm:
    """A channel's response as features and coefficients; there are none if it is not linear."""

    def __init__(self, model: CompiledModel, channel: str) -> None:
        self._model, self._channel = model, channel
        source, place = model.channels[channel].measures, model.channels[channel].at
        self._features, self._coefficients = [], []
        if isinstance(source, str) and place is None:
            for feature, coefficient in (_separate(model, source) or {}).items():
                self._features.append(replace(parse(source), steps=feature))
                self._coefficients.append(replace(parse(source), steps=coefficient))

    def __len__(self) -> int:
        return len(self._features)

    def __reduce__(self) -> tuple[type, tuple[CompiledModel, str]]:
        return LinearForm, (self._model, self._channel)  # steps hold closures

    def features(self, covariates: Array) -> Array:
        """Map shape (readings, covariates) to (readings, features)."""
        names = self._model.covariates[self._channel]
        scope = Scope(self._model.expressions, 1, zip(names, covariates.T, strict=True))
        features = np.empty((len(covariates), len(self._features)))
        for column, feature in enumerate(self._features):
            features[:, column] = feature(scope)
        return features

    def coefficients(self, scope: Scope, points: int) -> Array:
        """Return them with shape (features, points)."""
        return np.array([np.broadcast_to(each(scope), points) for each in self._coefficients])


def _separate(model: CompiledModel, source: str) -> dict[Steps, Steps] | None:
    outside = set(model.outside_names)

    @cache
    def named(name: str) -> _Operand:
        if name in model.expressions:
            return run(model.expressions[name])._replace(steps=(name,))
        return _Operand((name,), bool(model.reach([name]) & outside), name not in outside)

    def run(formula: str | float) -> _Operand:
        stack: list[_Operand] = []
        for step in parse(formula).steps:
            if isinstance(step, tuple):
                operands = stack[-step[1] :]
                steps, covariates, unknowns, _ = zip(*operands, strict=True)
                result = _Operand((*sum(steps, ()), step), any(covariates), any(unknowns))
                if result.uses_covariates and result.uses_unknowns:
                    result = result._replace(products=_apply(step[0], operands))
                stack[-step[1] :] = [result]
            else:
                stack.append(
                    named(step) if isinstance(step, str) else _Operand((step,), False, False)
                )
        return stack[0]

    return run(source).expanded()


def _apply(operation: object, operands: list[_Operand]) -> dict[Steps, Steps] | None:
    """Multiply out an operation on sums of products, if its result is such a sum."""
    sums = [[*(each.expanded() or {}).items()] for each in operands]
    left, right = sums[0], sums[-1]
    if not all(sums) or not isinstance(operation, np.ufunc):
        return None
    if operation in (np.negative, np.positive):
        products = [(f, (*c, (operation, 1))) for f, c in left]
    elif operation in (np.add, np.subtract):
        sign = np.positive if operation is np.add else np.negative
        products = left + [(f, (*c, (sign, 1))) for f, c in right]
    elif operation is np.multiply or (operation is np.divide and len(right) == 1):
        products = [
            (_joined(f, g, operation), _joined(c, d, operation)) for f, c in left for g, d in right
        ]
    else:
        return None
    total: dict[Steps, Steps] = {}
    for f, c in products:
        total[f] = (*total[f], *c, (np.add, 2)) if f in total else c
    return total if len(total) <= _MOST_FEATURES else None


def _joined(left: Steps, right: Steps, operation: np.ufunc) -> Steps:
    if right is _ONE:
        return left
    return right if left is _ONE and operation is np.multiply else (*left, *right, (operation, 2))
