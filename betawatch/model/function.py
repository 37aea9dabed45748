"""A limit state that is a black box, such as a finite-element model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pydantic import Field, StrictBool

from betawatch.arrays import Array
from betawatch.errors import AnalysisError
from betawatch.settings import Settings


class Function(Settings):
    """``call(**variables)`` returns the margin, which fails at or below zero.

    It gets floats or, if ``vectorised``, one-dimensional arrays of equal length. The methods try
    extreme values on purpose, so NaN or an exception marks a point as undefined. Only
    ``AnalysisError`` stops the computation. ``name`` and ``version`` stand for the function in
    a grid's fingerprint.
    """

    call: Callable[..., Any] = Field(exclude=True)
    vectorised: StrictBool = False
    name: str = ""
    version: str = ""

    def margins(self, variables: Mapping[str, Array]) -> Array:
        """Evaluate at arrays of one shape."""
        arrays = np.broadcast_arrays(*variables.values())
        points = np.stack([array.ravel() for array in arrays], axis=1)
        defined = np.isfinite(points).all(axis=1)
        margins = np.full(len(points), np.nan)
        if defined.any():
            batches = [points[defined]] if self.vectorised else points[defined, None]
            margins[defined] = np.concatenate([self._try(list(variables), b) for b in batches])
        return margins.reshape(arrays[0].shape)

    def complaint(self, variables: Mapping[str, Array]) -> str:
        """Return what the function raises at one point, if anything."""
        try:
            self._evaluate(list(variables), np.stack(list(variables.values()), axis=1))
        except Exception as error:
            return f"the limit state raised {type(error).__name__}: {error}"
        return ""

    def _try(self, names: list[str], points: Array) -> Array:
        try:
            return self._evaluate(names, points)
        except AnalysisError:
            raise
        except Exception:
            if len(points) == 1:
                return np.full(1, np.nan)
        # One bad point must not cost the others.
        return np.concatenate([self._try(names, half) for half in np.array_split(points, 2)])

    def _evaluate(self, names: list[str], points: Array) -> Array:
        values = points.T.copy() if self.vectorised else points[0].tolist()
        with np.errstate(all="ignore"):
            returned = self.call(**dict(zip(names, values, strict=True)))
        margins = np.ravel(returned)
        if margins.dtype.kind == "c":  # Python's own root of a negative number
            margins = np.where(margins.imag == 0, margins.real, np.nan)
        if margins.dtype.kind not in "fiu" or len(margins) != len(points):
            raise AnalysisError(
                f"the limit state should return one number for each of {len(points)} point(s), "
                f"but returned {repr(returned)[:60]}"
            )
        return margins.astype(float)
