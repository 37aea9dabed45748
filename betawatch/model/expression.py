"""Formulas from the site file, parsed into a short program of NumPy calls.

The grammar is Python's, but the only operations that exist are those in ``operations``. Python's
own parser is not used, since it gives up on a sum of three thousand terms.

A scalar has up to ``depth`` axes, over the points at which it is evaluated. A vector has one more,
in front, so that NumPy combines the two kinds as an engineer would.
"""

import keyword
import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np

from betawatch.arrays import Array
from betawatch.model import operations
from betawatch.model.operations import (
    COMPARISONS,
    FUNCTIONS,
    OPERATORS,
    SIGNS,
    OnVectors,
    Operation,
)
from betawatch.settings import suggest

MAX_LENGTH = 500_000  # Characters.
MAX_NESTING = 100  # Of brackets, signs and powers.

# A name, a number, or a call and its arity.
Step = str | np.float64 | tuple[Operation | OnVectors, int]

_CONSTANTS = {"pi": np.float64(np.pi)}
_DIGITS = "[0-9]++(?:_[0-9]++)*+"
_NUMBER = re.compile(rf"(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][+-]?{_DIGITS})?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|\*\*|//|[<>=!]=|[^ -/:-@\[-^`{{-~]++|\S|$")
_TYPESET = str.maketrans(  # as a word processor writes them
    {"−": "-", "–": "-", "×": "*", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
)
_ADVICE = {
    "^": 'write "**" for a power, not "^"',
    ",": "a comma stands outside a function. Decimals take a point",
    "if": 'write "where(test, yes, no)" for a choice',
    "&": 'write "and"',
    "|": 'write "or", or "abs(x)" for a magnitude',
    "!": 'write "not", or "gamma(n + 1)" for a factorial',
    "~": 'write "not"',
    "=": 'write only the right side of an equation, and "==" for a test',
    ".": 'a point stands outside a number. Write "exp(x)", not "np.exp(x)"',
    "//": 'write "floor(a / b)" for a whole quotient',
    "%": 'write "mod(a, b)" for a remainder, and 0.05 for 5%',
    "(": 'write "*" for a product',
    "not": 'put "not" and its test in brackets',
    "True": "write 1 for true",
    "False": "write 0 for false",
    "": "it ends too soon",
}
_ADVICE["?"] = _ADVICE["if"]


@dataclass(frozen=True)
class Expression:
    """A parsed formula. Where it is undefined it gives NaN, without a warning."""

    names: tuple[str, ...]
    is_comparison: bool
    steps: tuple[Step, ...]
    branches: tuple[str, ...]  # ("min", "a", "b") for "min(a, b)", and so for max; else empty

    def __call__(self, scope: Mapping[str, Array]) -> Array:
        stack: list[Any] = []
        depth = getattr(scope, "depth", 0)
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, tuple):
                    operation, arity = step
                    if isinstance(operation, OnVectors):
                        stack[-arity:] = [operation.apply(depth, *stack[-arity:])]
                    else:
                        stack[-arity:] = [operation(*stack[-arity:])]
                else:
                    stack.append(scope[step] if isinstance(step, str) else step)
        return np.asarray(stack[0])


@lru_cache(maxsize=4096)
def parse(source: str | float) -> Expression:
    """Parse a formula or a plain number, or raise ``ValueError`` with the reason."""
    if len(text := str(source)) > MAX_LENGTH:
        raise ValueError(
            f"the expression has over {MAX_LENGTH:,} characters. Split it into named expressions."
        )
    if not (text := " ".join(re.sub(r"#.*", "", text).translate(_TYPESET).split())):
        raise ValueError("the expression is empty.")
    return _Parser(text).expression()


def _falls(points: Expression) -> bool:
    return not points.names and bool((np.diff(points({}).ravel()) < 0).any())


class _Parser:
    """Writes the steps as it reads. It loops along a sum, and recurses only into what is nested."""

    def __init__(self, text: str) -> None:
        self._text, self._tokens = text, _TOKEN.finditer(text)
        self._next = next(self._tokens)
        self._steps: list[Step] = []
        self._depth = 0

    def expression(self) -> Expression:
        self._logic()
        self._expect("")
        names = tuple(dict.fromkeys(step for step in self._steps if isinstance(step, str)))
        return Expression(names, self._compares, tuple(self._steps), self._branches)

    def _logic(self) -> None:
        waiting: list[str] = []  # words whose right side is still being read, the weakest first
        while True:
            while self._takes("not"):
                waiting.append("not")
            self._comparison()
            word = self._take() if self._next[0] in ("and", "or") else None
            while waiting and (word, waiting[-1]) != ("and", "or"):
                self._write(operations.LOGIC[waiting.pop()], compares=True)
            if not word:
                return
            waiting.append(word)

    def _comparison(self) -> None:
        tests = []
        self._arithmetic()
        while self._next[0] in COMPARISONS:
            tests.append(COMPARISONS[self._take()])
            self._arithmetic()
        if tests:
            self._write((operations.chain(tests), len(tests) + 1), compares=True)

    def _arithmetic(self, weakest: int = 1) -> None:
        self._operand()
        while self._next[0] in OPERATORS and OPERATORS[self._next[0]][1] >= weakest:
            operation, strength = OPERATORS[self._take()]
            if operation is np.power:
                self._power()  # Powers alone group from the right.
            else:
                self._arithmetic(strength + 1)
            self._write((operation, 2))

    def _power(self) -> None:
        with self._nested():
            self._arithmetic(OPERATORS["**"][1])

    def _operand(self) -> None:
        if self._next[0] in SIGNS:
            sign = SIGNS[self._take()]
            self._power()
            self._write((sign, 1))
            return
        if self._takes("("):
            with self._nested():
                self._logic()
            self._expect(")")
        elif self._takes("["):
            self._write((operations.VECTOR, len(self._entries("]"))))
        elif _NUMBER.fullmatch(self._next[0]):
            if (number := np.float64(float(self._take()))) > 1e308:
                raise ValueError("a number in the expression is too large.")
            self._write(number)
        elif self._next[0].isidentifier() and not keyword.iskeyword(self._next[0]):
            self._name_or_call()
        else:
            self._refuse("a number, a name or a bracket should come here")
        while self._takes("["):
            if not re.fullmatch("[0-9]{1,9}", self._next[0]):
                self._refuse("an entry is chosen by a whole number, from 0")
            self._write((operations.entry(int(self._take())), 1))
            self._expect("]")

    def _name_or_call(self) -> None:
        name = unicodedata.normalize("NFKC", self._take())
        if not self._takes("("):
            self._write(_CONSTANTS.get(name, name))
            return
        if name not in FUNCTIONS:
            hint = suggest(operations.MISTAKEN_NAMES.get(name.lower(), name[:60]), FUNCTIONS)
            hint = hint or f' For a product, write "{name[:60]} * (".'
            raise ValueError(f'"{name[:60]}" is not a function.{hint}')
        function, arity = FUNCTIONS[name]
        arguments = [] if self._takes(")") else self._entries(")")
        if not arguments or arity not in (None, len(arguments)):
            wanted = {None: "at least 1 argument", 1: "1 argument"}.get(arity, f"{arity} arguments")
            usage = f' Write "{operations.USAGE[name]}".' if name in operations.USAGE else ""
            raise ValueError(f"{name}() takes {wanted}, not {len(arguments)}.{usage}")
        if name == "interp" and _falls(parse(arguments[1])):
            raise ValueError("the points in the first list of interp() must rise.")
        if arity:
            self._write((function, arity))
        elif len(arguments) == 1:
            self._write((operations.over_entries(np.min if name == "min" else np.max), 1))
        else:
            self._write((function, len(arguments)), branches=(name, *arguments))

    def _entries(self, closing: str) -> list[str]:
        """Read a comma-separated list up to a closing bracket, and return each entry's text."""
        texts: list[str] = []
        while not texts or (self._takes(",") and self._next[0] != closing):
            start = self._next.start()
            with self._nested():
                self._logic()
            texts.append(self._text[start : self._next.start()].strip())
        self._expect(closing)
        return texts

    @contextmanager
    def _nested(self) -> Iterator[None]:
        if self._depth == MAX_NESTING:
            raise ValueError(
                f"the expression nests over {MAX_NESTING} deep. Split it into named expressions."
            )
        self._depth += 1
        yield
        self._depth -= 1

    def _write(self, step: Step, *, compares: bool = False, branches: tuple[str, ...] = ()) -> None:
        self._steps.append(step)
        self._compares, self._branches = compares, branches  # The last step is the outermost.

    def _take(self) -> str:
        token, self._next = self._next, next(self._tokens, self._next)
        return token[0]

    def _takes(self, token: str) -> bool:
        if found := self._next[0] == token:
            self._take()
        return found

    def _expect(self, token: str) -> None:
        if not self._takes(token):
            closing = f', or "{token}",' if token else ""
            self._refuse(f"one of + - * / ** or a comparison{closing} should come here")

    def _refuse(self, reason: str) -> NoReturn:
        at, token = self._next.start(), self._next[0]
        if re.search("[²³]", token):
            reason = 'write "**" for a power'
        reason = _ADVICE.get(token, f"{reason}, not {token[:30]!r}")
        near = self._text[max(at - 15, 0) : at + 15]
        raise ValueError(f'cannot read the expression near "{near}": {reason}.')


def check_name(name: str) -> str:
    """Return the name, or raise ``ValueError`` if an expression could not refer to it."""
    if not name.isidentifier() or name != unicodedata.normalize("NFKC", name):
        raise ValueError("a name has letters, digits and underscores, and starts with a letter.")
    if keyword.iskeyword(name) or name in _CONSTANTS:
        raise ValueError(f'"{name}" is a reserved word. Call it "{name}_".')
    return name


def check_expression(source: object) -> str:
    """Return a formula that parses, or raise ``ValueError``."""
    if not isinstance(source, str):
        raise ValueError("should be an expression in quotes.")
    parse(source)
    return source


def check_formula(source: object) -> str | float:
    """Return a finite number or a formula that parses, or raise ``ValueError``."""
    if isinstance(source, list | tuple | np.ndarray):
        if any(isinstance(entry, list | tuple | np.ndarray) for entry in source):
            raise ValueError("the entries of a list are single numbers.")
        source = f"[{', '.join(str(check_formula(entry)) for entry in source)}]"
    if isinstance(source, str):
        return check_expression(source)
    if isinstance(source, int | float | np.number) and not isinstance(source, bool):
        if not -1e308 < source < 1e308:
            raise ValueError("should be a finite number.")
        return float(source)
    raise ValueError("should be a number, or an expression in quotes.")
