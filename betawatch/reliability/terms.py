"""The limit state's formulas as trees, which can be taken apart and evaluated piece by piece."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import or_
from typing import Any

import numpy as np

from betawatch.arrays import Array
from betawatch.model.compiled import CompiledModel
from betawatch.model.expression import Expression, Step, parse
from betawatch.model.scope import Scope


def operation_of(formula: str) -> Any:
    """Return the operation that a formula does last."""
    return Term(parse(formula).steps[-1]).operation


@dataclass(frozen=True, eq=False)
class Term:
    """A name, a number, or an operation on other terms."""

    step: Step
    arguments: tuple["Term", ...] = ()
    variables: int = 0  # a bit for each of the model's acting variables that it depends on
    name: str = ""  # of the named expression that it is, whose value a scope keeps

    @property
    def operation(self) -> Any:
        return self.step[0] if isinstance(self.step, tuple) else None

    def with_argument(self, position: int, argument: "Term") -> "Term":
        arguments = (*self.arguments[:position], argument, *self.arguments[position + 1 :])
        return applied(self.step, arguments)

    def __call__(self, scope: Mapping[str, Array]) -> Array:
        return self._expression(scope)

    def first_entry(self, scope: Scope) -> Array:
        """Return the value, or a list's first."""
        return np.asarray(value[0] if (value := self(scope)).ndim > scope.depth else value)

    @cached_property
    def _expression(self) -> Expression:
        steps, waiting = [], [self]
        while waiting:
            steps.append((term := waiting.pop()).name or term.step)
            waiting += () if term.name else term.arguments
        return replace(parse(0), steps=tuple(reversed(steps)))


def applied(step: Step, arguments: Iterable[Term]) -> Term:
    arguments = tuple(arguments)
    return Term(step, arguments, reduce(or_, (each.variables for each in arguments), 0))


def margin_terms(model: CompiledModel) -> list[Term]:
    """Return each mode's margin, with the named expressions in it opened up."""
    bits = {name: 1 << i for i, name in enumerate(model.acting_variables)}
    for second, first in model.opposites.items():  # two extremes of the same draws go together
        bits[first] = bits[second] = bits[first] | bits[second]
    named = {name: Term(name, (), variables) for name, variables in bits.items()}

    def build(formula: str | float) -> Term:
        stack: list[Term] = []
        for step in parse(formula).steps:
            if isinstance(step, tuple):
                stack[-step[1] :] = [_without_list(applied(step, stack[-step[1] :]))]
            elif isinstance(step, str):
                if step not in named and step in model.expressions:
                    named[step] = replace(build(model.expressions[step]), name=step)
                stack.append(named.get(step) or Term(step))
            else:
                stack.append(Term(step))
        return stack[0]

    return [build(formula) for formula in model.margins.values()]


def _without_list(term: Term) -> Term:
    """Write ``min([a, b])`` as ``min(a, b)``, and so for ``max``."""
    entries, *others = term.arguments
    if others or entries.operation != operation_of("[a]"):
        return term
    # The operation has no name, but these two alone give such a value in either order.
    probe, values = applied(term.step, [Term("a")]), np.arange(2.0, len(entries.arguments) + 4)
    for name, value in (("min", values[0]), ("max", values[-1])):
        if all(np.array_equal(probe({"a": each}), value) for each in (values, values[::-1])):
            step = operation_of(f"{name}(a, b)"), len(entries.arguments)
            return applied(step, entries.arguments)
    return term


def random_terms(roots: Iterable[Term]) -> Iterator[Term]:
    """Yield once each term in these that depends on a variable, the inner ones first."""
    seen, waiting = set(), [(root, False) for root in roots]
    while waiting:
        term, is_opened = waiting.pop()
        if is_opened:
            yield term
        elif term.variables and term not in seen:
            seen.add(term)
            waiting += [(term, True), *((each, False) for each in term.arguments)]


def columns_of(terms: Iterable[Term]) -> list[int]:
    """Return the positions, among the acting variables, of those that the terms depend on."""
    bits = reduce(or_, (term.variables for term in terms), 0)
    return [i for i in range(bits.bit_length()) if bits >> i & 1]


def constant(value: float) -> Term:
    return Term(np.float64(value))
