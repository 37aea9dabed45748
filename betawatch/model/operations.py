"""All that an expression can do. Whatever is undefined is NaN, and so is all that it enters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from betawatch.arrays import Array

Operation = Callable[..., Any]


@dataclass(frozen=True)
class OnVectors:
    """An operation whose first argument is the depth, by which it tells vectors from scalars."""

    apply: Operation


def _where(condition: Array, yes: Array, no: Array) -> Array:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def chain(tests: list[np.ufunc]) -> Operation:
    def compare(*terms: Array) -> Array:
        holds: Any = 1.0
        for test, left, right in zip(tests, terms, terms[1:], strict=False):
            # An undefined term must not pass for a false comparison.
            holds = holds * np.where(np.isnan(left) | np.isnan(right), np.nan, test(left, right))
        return np.asarray(holds)

    return compare


def over_entries(total: Operation) -> OnVectors:
    return OnVectors(lambda depth, x: total(x, axis=0) if np.ndim(x) > depth else x)


def _vector(depth: int, *entries: Array) -> Array:
    if any(np.ndim(each) > depth for each in entries):
        raise ValueError("the entries of a list are single numbers.")
    return np.stack(np.broadcast_arrays(np.zeros((1,) * depth), *entries)[1:])


def entry(index: int) -> OnVectors:
    def take(depth: int, x: Array) -> Array:
        if np.ndim(x) <= depth or index >= len(x):
            raise ValueError(f"there is no entry [{index}]. A vector's entries count from 0.")
        return np.asarray(x[index])

    return OnVectors(take)


def _interpolate(depth: int, x: Array, points: Array, values: Array) -> Array:
    """Join the table's points by straight lines, and keep its end values beyond them."""
    if min(np.ndim(points), np.ndim(values)) <= depth or len(points) != len(values):
        raise ValueError(f'interp() takes two lists of one length, as in "{USAGE["interp"]}".')
    if points.size == values.size == len(points):
        y: Array = np.interp(x, points.ravel(), values.ravel())
    else:
        y = _where(x, values[0], values[0])
        for a, b, low, high in zip(points, points[1:], values, values[1:], strict=False):
            y = np.where(x >= b, high, np.where(x > a, low + (high - low) * (x - a) / (b - a), y))
    return np.where((np.diff(points, axis=0) >= 0).all(axis=0), y, np.nan)


VECTOR = OnVectors(_vector)
SIGNS = {"-": np.negative, "+": np.positive}
OPERATORS: dict[str, tuple[np.ufunc, int]] = {  # with how tightly each binds
    "+": (np.add, 1),
    "-": (np.subtract, 1),
    "*": (np.multiply, 2),
    "/": (np.divide, 2),
    "**": (np.power, 3),
}
COMPARISONS: dict[str, np.ufunc] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
LOGIC: dict[str, tuple[Operation, int]] = {  # with how many operands each takes
    "and": (chain([np.logical_and]), 2),
    "or": (chain([np.logical_or]), 2),
    "not": (lambda x: 1 - np.abs(np.sign(x)), 1),
}
_ANGLES = "sin", "cos", "tan", "sinh", "cosh", "tanh"
_AS_IN_NUMPY = (
    *("sqrt", "cbrt", "exp", "expm1", "log", "log10", "log2", "log1p"),
    *("abs", "sign", "floor", "ceil", "radians", "degrees", *_ANGLES),
)
FUNCTIONS: dict[str, tuple[Operation | OnVectors, int | None]] = {
    **{name: (getattr(np, name), 1) for name in _AS_IN_NUMPY},
    **{arc + name: (getattr(np, f"arc{name}"), 1) for name in _ANGLES for arc in ("a", "arc")},
    **dict.fromkeys(("atan2", "arctan2"), (np.arctan2, 2)),
    **dict.fromkeys(("Phi_inv", "Phiinv", "invPhi", "probit"), (special.ndtri, 1)),
    "Phi": (special.ndtr, 1),
    "ln": (np.log, 1),
    "erf": (special.erf, 1),
    "erfc": (special.erfc, 1),
    "gamma": (special.gamma, 1),
    "lgamma": (special.gammaln, 1),
    "pow": (np.power, 2),
    "mod": (np.mod, 2),
    "hypot": (np.hypot, 2),
    "clip": (np.clip, 3),
    "where": (_where, 3),
    "interp": (OnVectors(_interpolate), 3),
    "sum": (over_entries(np.sum), 1),
    "prod": (over_entries(np.prod), 1),
    "mean": (over_entries(np.mean), 1),
    "min": (lambda *terms: reduce(np.minimum, terms), None),
    "max": (lambda *terms: reduce(np.maximum, terms), None),
}
USAGE = {
    "interp": "interp(x, [0, 1, 2], [5, 7, 8])",
    "log": "log(x) / log(base)",
    **{name: f"{name}([a, b, c])" for name in ("sum", "prod", "mean")},
}
MISTAKEN_NAMES = {
    **dict.fromkeys(("ndtri", "norminv", "normsinv", "qnorm", "ppf", "inv_phi"), "Phi_inv"),
    **dict.fromkeys(("ndtr", "normcdf", "normsdist", "pnorm", "cdf", "φ"), "Phi"),
    **dict.fromkeys(("iif", "ifelse", "if"), "where"),
    **dict.fromkeys(("round", "int", "trunc"), "floor"),
    "lg": "log10",
}
