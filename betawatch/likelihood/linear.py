"""Normal errors about a mean that is linear in functions of the unknowns.

Such a mean is Σ feature(covariates) × coefficient(unknowns). For example,
``sqrt(k) * (1 + a * sin(t))`` has the features 1 and sin(t), and the coefficients √k and a √k. If
the standard deviation is one such product, the readings have exact sufficient statistics.
"""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from betawatch.arrays import Array
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.model.expression import Expression, Step, parse
from betawatch.model.scope import Scope

_MOST_FEATURES = 64  # a product of sums doubles them, and the summary grows as their square

Steps = tuple[Step, ...]
Products = list[tuple[Steps, Steps]]  # features, each with its coefficient; none if not linear
_ONE: Steps = (np.float64(1),)
_ZERO: Steps = (np.float64(0),)
_POWERS = [(np.float64(n),) for n in (2, 3, 4)]  # of a sum, which are multiplied out
_WHERE = parse("where(1, 1, 1)").steps[-1]


class LinearForm:
    """A channel's mean and standard deviation, or those of its logs. It is empty if not linear.

    Without the formulas, it is that of a channel with no covariates: its one feature is 1.
    """

    def __init__(
        self, model: CompiledModel, channel: str, formulas: tuple[str, str] | None, in_logs: bool
    ) -> None:
        self._model, self._channel, self._formulas, self._in_logs = (
            model,
            channel,
            formulas,
            in_logs,
        )
        means, spreads = map(_Separator(model), formulas) if formulas else [[(_ONE, _ONE)]] * 2
        products = means + spreads if means and len(spreads) == 1 else []
        self._features = [_expression(feature) for feature, _ in products]
        self._coefficients = [_expression(coefficient) for _, coefficient in products]

    def __len__(self) -> int:
        return max(len(self._features) - 1, 0)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:  # steps hold closures
        return LinearForm, (self._model, self._channel, self._formulas, self._in_logs)

    def __call__(self, readings: Array) -> Array:
        """Map rows of covariates and a value to rows of a log Jacobian, features and a value.

        They are scaled so that the standard deviation is the same in every row.
        """
        names = self._model.covariates[self._channel]
        scope = Scope(self._model.expressions, 1, zip(names, readings.T, strict=False))
        rows, (*features, spread) = np.zeros((len(readings), len(self) + 2)), self._features
        for column, feature in enumerate(features, start=1):
            rows[:, column] = 1 if feature.steps is _ONE else feature(scope)
        rows[:, -1] = np.log(readings[:, -1]) if self._in_logs else readings[:, -1]
        if self._in_logs:
            rows[:, 0] = -rows[:, -1]
        if spread.steps is not _ONE:
            scale = np.where((scale := spread(scope)) > 0, scale, np.nan)
            rows[:, 1:] /= np.reshape(scale, (-1, 1))
            rows[:, 0] -= np.log(scale)
        return rows

    def coefficients(self, scope: Scope) -> list[Array]:
        """Return those of the features, and then that of the standard deviation."""
        return [each(scope) for each in self._coefficients]


def _expression(steps: Steps) -> Expression:
    return replace(parse(1), steps=steps)


class _Operand(NamedTuple):
    steps: Steps
    uses_covariates: bool
    uses_unknowns: bool
    products: Products  # of one that uses both

    def expanded(self) -> Products:
        if self.uses_covariates and self.uses_unknowns:
            return self.products
        return [(self.steps, _ONE)] if self.uses_covariates else [(_ONE, self.steps)]


class _Separator:
    """Multiplies a formula out into a sum of products, if it is one."""

    def __init__(self, model: CompiledModel) -> None:
        self._model, self._outside = model, set(model.outside_names)
        self._named = cache(self._name)

    def __call__(self, formula: str) -> Products:
        return self._run(formula).expanded()

    def _name(self, name: str) -> _Operand:
        if name in self._model.expressions:
            return self._run(self._model.expressions[name])._replace(steps=(name,))
        varies = bool(self._model.reach([name]) & self._outside)
        return _Operand((name,), varies, name not in self._outside, [])

    def _run(self, formula: str | float) -> _Operand:
        stack: list[_Operand] = []
        for step in parse(formula).steps:
            if isinstance(step, str):
                stack.append(self._named(step))
            elif not isinstance(step, tuple):
                stack.append(_Operand((step,), False, False, []))
            else:
                operands = stack[-step[1] :]
                steps, covariates, unknowns, _ = zip(*operands, strict=True)
                is_mixed = any(covariates) and any(unknowns)
                products = _collected(self._apply(step, operands)) if is_mixed else []
                result = _Operand((*sum(steps, ()), step), any(covariates), any(unknowns), products)
                stack[-step[1] :] = [result]
        return stack[0]

    def _apply(self, step: tuple[Any, int], operands: list[_Operand]) -> Products:
        operation, sums = step[0], [each.expanded() for each in operands]
        left, right, first, last = sums[0], sums[-1], operands[0], operands[-1]
        if not all(sums):
            return []
        if step == _WHERE and not (first.uses_covariates and first.uses_unknowns):
            return _either(first, sums[1], sums[2])
        if operation in (np.negative, np.positive):
            return [(f, (*c, step)) for f, c in left]
        if operation in (np.add, np.subtract):
            return left + (right if operation is np.add else _negated(right))
        if operation is np.multiply or (operation is np.divide and len(right) == 1):
            return _multiplied(left, right, operation)
        if operation is np.power and last.steps in _POWERS:
            total = left
            for _ in range(int(_expression(last.steps)({})) - 1):
                total = _collected(_multiplied(total, left, np.multiply))
            return total
        if operation in (np.exp, np.sin, np.cos):
            return self._of_sum(operation, left)
        if len(left) == 1 and operation is np.abs:
            return [((*left[0][0], step), (*left[0][1], step))]
        if len(left) > 1 or not self._is_positive(left[0][0]):
            return []
        ((f, c),) = left
        if operation is np.sqrt or (operation is np.power and not any(last[1:3])):
            rest = (*last.steps, step) if operation is np.power else (step,)
            return [((*f, *rest), (*c, *rest))]
        return [((*f, step), _ONE), (_ONE, (*c, step))] if operation in (np.log, np.log10) else []

    def _of_sum(self, function: np.ufunc, terms: Products) -> Products:
        """Expand exp, sin or cos of x + u, where x has only covariates, and u only unknowns."""
        x, u = _ZERO, _ZERO
        for feature, coefficient in terms:
            if feature is _ONE:
                u = (*u, *coefficient, (np.add, 2))
            elif any(self._named(k).uses_unknowns for k in coefficient if isinstance(k, str)):
                return []
            else:
                x = (*x, *feature, *coefficient, (np.multiply, 2), (np.add, 2))
        if function is np.exp:
            return [((*x, (np.exp, 1)), (*u, (np.exp, 1)))]
        sin_x, cos_x, sin_u, cos_u = ((*a, (f, 1)) for a in (x, u) for f in (np.sin, np.cos))
        if function is np.sin:
            return [(sin_x, cos_u), (cos_x, sin_u)]
        return [(cos_x, cos_u), *_negated([(sin_x, sin_u)])]

    def _is_positive(self, feature: Steps) -> bool:
        """Whether it cannot be negative, so that a root or a log of its product has two factors."""
        if len(feature) == 1 and feature[0] in self._model.expressions:
            return self._is_positive(parse(self._model.expressions[str(feature[0])]).steps)
        last = feature[-1]
        if isinstance(last, tuple):
            return last[0] in (np.exp, np.abs, np.sqrt)
        return last == AGE if isinstance(last, str) else bool(last >= 0)


def _either(condition: _Operand, yes: Products, no: Products) -> Products:
    def chosen(steps: Steps, *, if_true: bool) -> Steps:
        return (*condition.steps, *((*steps, *_ZERO) if if_true else (*_ZERO, *steps)), _WHERE)

    return [
        (chosen(f, if_true=side), c) if condition.uses_covariates else (f, chosen(c, if_true=side))
        for side, products in ((True, yes), (False, no))
        for f, c in products
    ]


def _negated(products: Products) -> Products:
    return [(f, (*c, (np.negative, 1))) for f, c in products]


def _multiplied(left: Products, right: Products, operation: np.ufunc) -> Products:
    return [(_joined(f, g, operation), _joined(c, d, operation)) for f, c in left for g, d in right]


def _joined(left: Steps, right: Steps, operation: np.ufunc) -> Steps:
    if right is _ONE:
        return left
    return right if left is _ONE and operation is np.multiply else (*left, *right, (operation, 2))


def _collected(products: Products) -> Products:
    """Add up the coefficients of equal features."""
    total: dict[Steps, Steps] = {}
    for f, c in products:
        total[f] = (*total[f], *c, (np.add, 2)) if f in total else c
    return list(total.items()) if len(total) <= _MOST_FEATURES else []
