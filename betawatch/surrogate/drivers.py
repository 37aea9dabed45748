"""The few quantities through which age and the parameters act on β.

In ``R * (h - a * t**b) - S``, four numbers act only as one: the bracket. A grid over such drivers
serves every age, has fewer dimensions, and sees none of the kinks inside them.
"""

import ast
import re

import numpy as np

from betawatch.arrays import Array
from betawatch.durations import YEAR
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.model.discrepancy import AgeNames
from betawatch.model.distributions import Exponential, Lognormal, Normal, Uniform
from betawatch.model.expression import parse
from betawatch.model.family import Distribution
from betawatch.sampling import streams
from betawatch.sampling.lattice import normal_points


class Drivers:
    """``on_grid`` is the model with the drivers as its parameters."""

    def __init__(self, model: CompiledModel) -> None:
        self._model, self._varying = model, [*model.acting_parameters, AGE]
        self._names: dict[str, str] = {}  # by formula
        self._switches: set[str] = set()  # the names of those that are 0 or 1
        try:
            changes = self._rewritten()
            theta = model.theta(np.zeros((2, len(model.parameters))))
            is_usable = self(theta, 1.0).shape == (2, len(self._names))  # none is a vector
        except (SyntaxError, RecursionError, MemoryError, ValueError):  # also from Python's parser
            is_usable = False
        if not (is_usable and len(self._names) - len(self._switches) < len(self._varying)):
            ages = [AgeNames.of(name).age for name in model.discrepancy]
            self._names = {name: name for name in (*self._varying, *ages)}
            changes = {"expressions": {k: f for k, f in model.expressions.items() if k not in ages}}
            self._switches.clear()
        self.on_grid = CompiledModel.of(
            model,
            **changes,
            parameters=self._priors(),
            correlation=tuple(each for each in model.correlation if each[0] in model.variables),
            channels={},
            built=None,
            discrepancy={},
            learnt={},
        )

    def __call__(
        self, theta: Array, age: Array | float, model: CompiledModel | None = None
    ) -> Array:
        """Return their values, shape (points, drivers), in its own ``model`` or an evidence's."""
        scope = (model or self._model).scope(theta)
        scope[AGE] = np.maximum(np.broadcast_to(age, len(theta)), 1e-9)
        return np.column_stack([parse(formula)(scope) for formula in self._names])

    def _priors(self) -> dict[str, Distribution]:
        """Return distributions that serve only to place the nodes, densely at young ages."""
        model, age = self._model, Exponential(mean=self._model.horizon / YEAR)
        u = normal_points(1024, len(model.parameters) + 1, streams.DRIVER_PRIORS())
        values = self(model.theta(u[:, 1:]), age.marginal({}).from_standard(u[:, 0]))
        known = model.parameters | {AGE: age}
        known |= dict.fromkeys(self._switches, Uniform(lower=0, upper=1))
        columns = zip(self._names.values(), values.T, strict=True)
        return {name: known.get(name) or _spanning(column) for name, column in columns}

    def _rewritten(self) -> dict[str, object]:
        model, limit_state = self._model, self._model.limit_state
        used = model.limit_state_names
        if isinstance(limit_state, str):
            limit_state = str(self._rewrite(limit_state))
        modes = {name: self._rewrite(formula) for name, formula in model.modes.items()}
        expressions = {
            name: self._rewrite(each) if name in used and self._is_random(each) else each
            for name, each in model.expressions.items()
        }
        variables = dict(model.variables)
        for name in model.acting_variables:
            formulas = variables[name].formulas.items()
            numbers = {k: self._rewrite(f, f"{name}_{k}".replace(".", "_")) for k, f in formulas}
            variables[name] = variables[name].with_formulas(numbers)
            if rate := model.rates.get(name):
                update = {"repeats": self._rewrite(rate, f"{name}_repeats")}
                variables[name] = variables[name].model_copy(update=update)
        return {
            "limit_state": limit_state,
            "modes": modes,
            "expressions": {k: f for k, f in expressions.items() if k not in self._names.values()},
            "variables": variables,
        }

    def _is_random(self, formula: str | float) -> bool:
        return not self._model.names_in([formula]).isdisjoint(self._model.variables)

    def _varies(self, formula: str | float) -> bool:
        return not self._model.names_in([formula]).isdisjoint(self._varying)

    def _rewrite(self, formula: str | float, label: str = "term") -> str | float:
        if not self._varies(formula):
            return formula
        tree = ast.parse(" ".join(re.sub(r"#.*", "", str(formula)).split()), mode="eval")
        return ast.unparse(self._replaced(tree.body, label))

    def _replaced(self, node: ast.expr, label: str, guard: str = "{}") -> ast.expr:
        """Put a name for each largest part that is a number and has no variable in it.

        The ``guard`` keeps a part defined while the branch that it stands in is not taken.
        """
        text = ast.unparse(node)
        if not self._varies(text):
            return node
        if not self._is_random(text):
            text = guard.format(text)
            return ast.Name(self._names.setdefault(text, self._new_name(text, label)))

        def number(part: ast.expr, branch: str = "{}") -> ast.expr:
            return self._replaced(part, label, guard.format(branch))

        def truth(part: ast.expr) -> ast.expr:
            """No node is at exactly zero, so a truth value is told by the nearer of 0 and 1."""
            if not self._is_driver(part):
                return number(part)
            switch = number(ast.Compare(part, [ast.NotEq()], [ast.Constant(0)]))
            self._switches.add(ast.unparse(switch))
            return ast.Compare(switch, [ast.Gt()], [ast.Constant(0.5)])

        match node:
            case ast.Call(ast.Name("where"), [test, yes, no]) if self._is_driver(test):
                taken = (
                    f"where({ast.unparse(test)}, {{}}, 1)",
                    f"where({ast.unparse(test)}, 1, {{}})",
                )
                node.args = [truth(test), *map(number, (yes, no), taken)]
            case ast.Call(ast.Name("interp"), [x, ast.List(points), ast.List(values)]):
                node.args = [number(x), *(ast.List([*map(number, k)]) for k in (points, values))]
            case ast.BoolOp(_, tests):
                node.values = [*map(truth, tests)]
            case ast.Compare(left, [ast.Eq() | ast.NotEq()], [right]) if any(
                map(self._is_driver, (left, right))
            ):
                raise ValueError("a driver's nodes would miss the one value that matters")
            case _:
                for key, value in ast.iter_fields(node):
                    if isinstance(value, ast.expr) and key != "func":
                        setattr(node, key, number(value))
                    elif key in ("args", "elts", "comparators"):
                        setattr(node, key, [*map(number, value)])
        return node

    def _is_driver(self, node: ast.expr) -> bool:
        return self._varies(text := ast.unparse(node)) and not self._is_random(text)

    def _new_name(self, text: str, label: str) -> str:
        model = self._model
        taken = {*model.parameters, *model.variables, *model.expressions, *self._names.values()}
        while label in taken:
            label += "_"
        return text if text.isidentifier() else label


def _spanning(values: Array) -> Distribution:
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, median, high = np.quantile(values, [0.16, 0.5, 0.84])
    if values.min() > 0 and high > 1.001 * low:
        spread = min(np.log(high / low) / 2, 2)
        mean = median * np.exp(spread**2 / 2)
        return Lognormal(mean=_rounded(mean), std=_rounded(mean * np.sqrt(np.expm1(spread**2))))
    std = (high - low) / 2 or values.std() or abs(median) or 1.0
    return Normal(mean=float(np.round(median, 2 - int(np.log10(std)))), std=_rounded(std))


def _rounded(number: float) -> float:
    """The numbers are in the grid's fingerprint, which must be the same on every machine."""
    return float(f"{number:.3g}")
