"""Formulas from the site file, parsed into a short program of NumPy calls.

Python's parser supplies the grammar, but nothing is executed: the only operations that exist are
those in the tables below.

A scalar has up to ``depth`` axes, over the points at which it is evaluated. A vector has one more,
in front, so that NumPy combines the two kinds as an engineer would.
"""

import ast
import keyword
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from scipy.special import ndtr

from betawatch.arrays import Array
from betawatch.settings import suggest

Operation = Callable[..., Any]
Step = (
    str | np.float64 | tuple["Operation | _OnVectors", int]
)  # a name, a number, or a call and its arity


def _where(condition: Array, yes: Array, no: Array) -> Array:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def _chain(tests: list[np.ufunc]) -> Operation:
    def compare(*terms: Array) -> Array:
        holds: Any = 1.0
        for test, left, right in zip(tests, terms, terms[1:], strict=False):
            # An undefined term must not pass for a false comparison.
            holds = holds * np.where(np.isnan(left) | np.isnan(right), np.nan, test(left, right))
        return np.asarray(holds)

    return compare


@dataclass(frozen=True)
class _OnVectors:
    """An operation that must be told the depth, before its operands."""

    apply: Operation


def _over_entries(total: Operation) -> _OnVectors:
    return _OnVectors(lambda depth, x: total(x, axis=0) if np.ndim(x) > depth else x)


def _vector(depth: int, *entries: Array) -> Array:
    if any(np.ndim(entry) > depth for entry in entries):
        raise ValueError("the entries of a list are single numbers.")
    return np.stack(np.broadcast_arrays(np.zeros((1,) * depth), *entries)[1:])


def _entry(index: int) -> _OnVectors:
    def take(depth: int, x: Array) -> Array:
        if np.ndim(x) <= depth or index >= len(x):
            raise ValueError(f"there is no entry [{index}]. A vector's entries count from 0.")
        return np.asarray(x[index])

    return _OnVectors(take)


_CONSTANTS = {"pi": np.float64(np.pi)}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_FUNCTIONS: dict[str, tuple[Operation | _OnVectors, int | None]] = {
    "sqrt": (np.sqrt, 1),
    "exp": (np.exp, 1),
    "log": (np.log, 1),
    "log10": (np.log10, 1),
    "sin": (np.sin, 1),
    "cos": (np.cos, 1),
    "tan": (np.tan, 1),
    "atan": (np.arctan, 1),
    "tanh": (np.tanh, 1),
    "abs": (np.abs, 1),
    "Phi": (ndtr, 1),
    "where": (_where, 3),
    "sum": (_over_entries(np.sum), 1),
    "mean": (_over_entries(np.mean), 1),
    "min": (lambda *terms: reduce(np.minimum, terms), None),
    "max": (lambda *terms: reduce(np.maximum, terms), None),
}


@dataclass(frozen=True)
class Expression:
    """A parsed formula. Where it is undefined it gives NaN, without a warning."""

    names: tuple[str, ...]
    is_comparison: bool
    steps: tuple[Step, ...]
    branches: tuple[str, ...]  # if the whole is a min or a max of several: its name, then them

    def __call__(self, scope: Mapping[str, Array]) -> Array:
        stack: list[Any] = []
        depth = getattr(scope, "depth", 0)
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, tuple):
                    operation, arity = step
                    if isinstance(operation, _OnVectors):
                        stack[-arity:] = [operation.apply(depth, *stack[-arity:])]
                    else:
                        stack[-arity:] = [operation(*stack[-arity:])]
                else:
                    stack.append(scope[step] if isinstance(step, str) else step)
        return np.asarray(stack[0])


@lru_cache(maxsize=4096)
def parse(source: str | float) -> Expression:
    """Parse a formula or a plain number, or raise ``ValueError`` with the reason."""
    text = " ".join(re.sub(r"#.*", "", str(source)).split())
    if not text:
        raise ValueError("the expression is empty.")
    try:
        with warnings.catch_warnings(action="ignore"):
            root = ast.parse(text, mode="eval").body
    except SyntaxError as error:
        at = (error.offset or len(text)) - 1
        near = text[max(at - 15, 0) : at + 15]
        raise ValueError(f'cannot read the expression near "{near}": {error.msg}.') from None
    except (RecursionError, MemoryError):
        raise ValueError("the expression is too long. Split it into named expressions.") from None

    # No recursion, since a sum of a thousand terms is a tree a thousand deep.
    steps, waiting = [], [root]
    while waiting:
        step, operands = _translate(waiting.pop())
        steps.append(step)
        waiting.extend(operands)
    steps.reverse()
    names = tuple(dict.fromkeys(step for step in steps if isinstance(step, str)))
    return Expression(names, isinstance(root, ast.Compare), tuple(steps), _branches(text, root))


def _branches(text: str, root: ast.expr) -> tuple[str, ...]:
    match root:
        case ast.Call(ast.Name(id="min" | "max" as name), [_, _, *_] as terms):
            source = text.encode()  # offsets are in bytes
            return name, *(source[term.col_offset : term.end_col_offset].decode() for term in terms)
    return ()


def _translate(node: ast.expr) -> tuple[Step, list[ast.expr]]:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            if number > 1e308:
                raise ValueError("a number in the expression is too large.")
            return np.float64(number), []
        case ast.Name(id=name):
            return _CONSTANTS.get(name, name), []
        case ast.BinOp(op=ast.BitXor()):
            raise ValueError('write "**" for a power, not "^".')
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return (_OPERATORS[type(operator)], 2), [left, right]
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return (_OPERATORS[type(sign)], 1), [operand]
        case ast.Compare(left, tests, rest) if all(type(test) in _COMPARISONS for test in tests):
            compare = _chain([_COMPARISONS[type(test)] for test in tests])
            return (compare, len(rest) + 1), [left, *rest]
        case ast.List([_, *_] as entries):
            return (_OnVectors(_vector), len(entries)), entries
        case ast.Subscript(vector, ast.Constant(value=int() as index)):
            return (_entry(index), 1), [vector]
        case ast.Call(ast.Name(id="min" | "max" as name), [only], []):
            return (_over_entries(np.min if name == "min" else np.max), 1), [only]
        case ast.Call(ast.Name(id=name), arguments, []):
            if name not in _FUNCTIONS:
                raise ValueError(f'"{name}" is not a function.{suggest(name, _FUNCTIONS)}')
            function, arity = _FUNCTIONS[name]
            if not arguments or arity not in (None, len(arguments)):
                wanted = {None: "at least 1 argument", 1: "1 argument"}.get(arity, "3 arguments")
                raise ValueError(f"{name}() takes {wanted}, not {len(arguments)}.")
            return (function, len(arguments)), arguments
        case ast.Tuple():
            raise ValueError("a comma stands outside a function. Decimals take a point.")
    raise ValueError(
        f'"{ast.unparse(node)[:60]}" is not allowed. An expression has numbers, names, '
        f"+ - * / **, comparisons and the functions {', '.join(_FUNCTIONS)}."
    )


def check_name(name: str) -> str:
    """Return the name, or raise ``ValueError`` if an expression could not refer to it."""
    if not name.isidentifier() or name != unicodedata.normalize("NFKC", name):
        raise ValueError("a name has letters, digits and underscores, and starts with a letter.")
    if keyword.iskeyword(name) or name in _CONSTANTS:
        raise ValueError(f'"{name}" is a reserved word. Call it "{name}_".')
    return name


def check_formula(source: object) -> str | float:
    """Return a finite number or a formula that parses, or raise ``ValueError``."""
    if isinstance(source, list | tuple | np.ndarray):
        source = f"[{', '.join(str(check_formula(entry)) for entry in source)}]"
    if isinstance(source, str):
        parse(source)
        return source
    if isinstance(source, int | float | np.number) and not isinstance(source, bool):
        if not -1e308 < source < 1e308:
            raise ValueError("should be a finite number.")
        return float(source)
    raise ValueError("should be a number, or an expression in quotes.")
