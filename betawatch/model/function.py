"""A limit state or a response that is a black box, such as a finite-element model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pydantic import Field, PlainValidator, StrictBool

from betawatch.arrays import Array
from betawatch.errors import AnalysisError
from betawatch.settings import Settings

Points = Mapping[str, Array]  # a row for each point; a vector's entries are its columns

_NUMBERS_IN_A_CALL = 2**18  # in and out; a solver's own arrays are some tens of times larger


class Function(Settings):
    """``call(**variables)`` returns a number. As a limit state, it fails at or below zero.

    It gets floats or, if ``vectorised``, arrays with a row for each point. The methods try
    extreme values on purpose, so NaN or an exception marks a point as undefined. Only
    ``AnalysisError`` stops the computation. ``name`` and ``version`` stand for the function in
    a fingerprint.
    """

    call: Callable[..., Any] = Field(exclude=True)
    vectorised: StrictBool = False
    name: str = ""
    version: str = ""

    def at(self, variables: Mapping[str, Array], depth: int) -> Array:
        """Evaluate at the values of a scope, where a vector has more than ``depth`` axes."""
        shape = np.broadcast_shapes(*(x.shape[-depth:] for x in variables.values()))
        points = {}
        for name, x in variables.items():
            entries = x.shape[:1] if x.ndim > depth else ()
            points[name] = np.broadcast_to(x, entries + shape).reshape(*entries, -1).T
        return self.outputs(points, 1).reshape(shape)

    def outputs(self, points: Points, size: int, inputs: Points | None = None) -> Array:
        """Return ``size`` numbers for each point. ``inputs`` are the same for all."""
        finite = [np.isfinite(x).reshape(len(x), -1).all(axis=1) for x in points.values()]
        rows = np.flatnonzero(np.all(finite, axis=0))
        found = np.full((np.size(finite[0]), size), np.nan)
        numbers = size + sum(x[:1].size for x in points.values())
        stride = max(_NUMBERS_IN_A_CALL // numbers, 1) if self.vectorised else 1
        waiting = [rows[start : start + stride] for start in range(0, len(rows), stride)]
        while waiting:
            part = waiting.pop()
            try:
                found[part] = self._evaluate({k: x[part] for k, x in points.items()}, size, inputs)
            except AnalysisError:
                raise
            except Exception:  # one bad point must not cost the others
                waiting += np.array_split(part, 2) if len(part) > 1 else []
        return found

    def complaint(self, point: Points, size: int = 1, inputs: Points | None = None) -> str:
        """Describe the exception that the function raises at one point, or return ""."""
        try:
            self._evaluate(point, size, inputs)
        except Exception as error:
            return f"{self.name or 'the function'} raised {type(error).__name__}: {error}"
        return ""

    def _evaluate(self, points: Points, size: int, inputs: Points | None) -> Array:
        count = len(next(iter(points.values())))
        given: Mapping[str, Any] = points
        if not self.vectorised:
            given = {name: x[0] if x.ndim > 1 else float(x[0]) for name, x in points.items()}
        with np.errstate(all="ignore"):
            returned = self.call(**given, **(inputs or {}))
        found = np.ravel(returned)
        if found.dtype.kind == "c":  # Python's own root of a negative number
            found = np.where(found.imag == 0, found.real, np.nan)
        if found.dtype.kind not in "fiu" or len(found) != count * size:
            raise AnalysisError(
                f"{self.name or 'the function'} should return {size} number(s) for each of "
                f"{count} point(s), but returned {repr(returned)[:60]}"
            )
        return found.astype(float).reshape(count, size)


def function_or(check: Callable[[object], str]) -> PlainValidator:
    """Validate an optional key that is a Python function, or an expression that passes a check."""

    def validate(source: object) -> str | Function | None:
        if source is None or isinstance(source, Function):
            return source
        return Function(call=source) if callable(source) else check(source)

    return PlainValidator(validate)
