"""β at thousands of points of the parameters, with no more solving than they need.

The parameters often act through one driver, such as a remaining thickness. Points are then solved
at a few hundred of its values, and a cubic through each stretch of those serves the rest, if it
fits them to within their noise. Steps and bands lie inside the driver, so none is passed over.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import ndtr

from betawatch.arrays import Array, Indices
from betawatch.model.analysis import Analysis, ReliabilityMethod
from betawatch.model.compiled import CompiledModel
from betawatch.reliability.effort import LESS_ROUGH, ROUGH
from betawatch.reliability.result import Reliability, tolerance_scale
from betawatch.reliability.solve import solve
from betawatch.surrogate.drivers import Drivers
from betawatch.tolerances import FIT_ERROR, ROUGH_ERROR

_FEW = 8  # distinct points that are solved precisely, or states of the other drivers
_KNOTS = (96, 384)  # the least and the most in one call
_STRETCH, _OVERLAP = 32, 8  # knots that a cubic serves, and further ones to each side
_NOISE = 1.6  # residuals over stated errors, up to which a cubic fits


class PointSolver:
    """A point that is solved by itself has an error of its own. Others have a ``cost`` of 0."""

    def __init__(self, model: CompiledModel, method: ReliabilityMethod = "auto") -> None:
        self._drivers = Drivers(model)
        analysis = Analysis(reliability=method, seed=model.analysis.seed)
        self._model = CompiledModel.of(self._drivers.on_grid, analysis=analysis)
        self._effort = ROUGH
        self._knots: dict[bytes, tuple[Array, Reliability]] = {}  # by the drivers that are fixed

    def less_rough(self) -> Self:
        twin = copy(self)
        twin._effort, twin._knots = LESS_ROUGH, {}
        return twin

    def __call__(self, theta: Array, age: float) -> Reliability:
        distinct, rows = np.unique(self._drivers(theta, age), axis=0, return_inverse=True)
        if len(distinct) <= _FEW:
            return solve(self._model, distinct).take(rows).changed(np.arange(len(rows)), cost=0)
        axis = int(np.argmax([len(np.unique(column)) for column in distinct.T]))
        states, state = np.unique(np.delete(distinct, axis, axis=1), axis=0, return_inverse=True)
        if len(states) > _FEW or not np.isfinite(distinct).all():
            return solve(self._model, distinct[rows], rough=self._effort)
        parts = (distinct[state == k] for k in range(len(states)))
        found = Reliability.joined([self._along(part, axis) for part in parts])
        return found.take(np.argsort(np.argsort(state, kind="stable"))[rows])

    def _along(self, values: Array, axis: int) -> Reliability:
        """``values`` differ only on this axis, along which they rise."""
        if len(values) < 2 * _KNOTS[0]:
            return solve(self._model, values, rough=self._effort)
        x, (at, known) = values[:, axis], self._solved_knots(values, axis)
        found = known.take(np.minimum(at.searchsorted(x), len(at) - 1))
        beta, error, unfitted = found.beta.copy(), found.error.copy(), np.zeros(len(x), dtype=bool)
        for own, knots in _stretches(x, at):
            if fit := _cubic(at[knots], known.take(knots)):
                beta[own], error[own] = fit[0](x[own]), fit[1]
            else:
                unfitted[own] = True
        found = replace(found, beta=beta, error=error, cost=0 * found.cost)
        return found.changed(
            unfitted, **solve(self._model, values[unfitted], rough=self._effort).columns()
        )

    def _solved_knots(self, values: Array, axis: int) -> tuple[Array, Reliability]:
        """Return knots, closer in the tails. Earlier calls' serve where they are close enough."""
        count, key = int(np.clip(len(values) // 4, *_KNOTS)), np.delete(values[0], axis).tobytes()
        levels = np.concatenate([[0], ndtr(np.linspace(-2.8, 2.8, count - 2)), [1]])
        wanted = values[np.unique((levels * (len(values) - 1)).round().astype(int))]
        at, known = self._knots.get(key, (np.zeros(0), Reliability.blank(self._model, 0)))
        is_new = np.diff(at.searchsorted(wanted[:, axis]), append=len(at)) == 0
        is_new[[0, -1]] = True  # so that no point lies beyond the knots
        at, first = np.unique(np.append(at, wanted[is_new, axis]), return_index=True)
        known = known.join(solve(self._model, wanted[is_new], rough=self._effort)).take(first)
        self._knots[key] = at, known
        return at, known


def _cubic(x: Array, known: Reliability) -> tuple[Polynomial, float] | None:
    """Return one that leaves only noise at the knots, with its standard error."""
    if len(x) <= 2 * _OVERLAP or not known.ok.all():
        return None
    if not np.ptp(known.beta):
        return Polynomial(known.beta[:1]), 0.0
    cubic = Polynomial.fit(x, known.beta, 3, full=True)[0]
    misses = (cubic(x) - known.beta) / tolerance_scale(known.beta)
    scatter, stated = (np.sqrt(np.mean(y**2)) for y in (misses, np.nan_to_num(known.error)))
    # A stated error can be low, but noise also shows in that neighbours do not miss alike.
    is_white = np.mean(np.diff(misses) ** 2) > 1.4 * scatter**2 and scatter < 3 * ROUGH_ERROR
    fits = is_white or scatter < _NOISE * stated + FIT_ERROR / 2
    # Knots that are far rougher than usual are biased too, which no smoothing takes out.
    error = stated if stated > 5 * ROUGH_ERROR else 2 * scatter / np.sqrt(len(x))
    return (cubic, error) if fits else None


def _stretches(x: Array, knots: Array) -> Iterator[tuple[slice, Indices]]:
    """Yield parts of the rising points, each with the knots among and beside them."""
    first, last = knots.searchsorted(x[[0, -1]])
    ends = np.linspace(first, last, max((last - first) // _STRETCH, 1) + 1).round().astype(int)
    cuts = [*x.searchsorted(knots[ends[:-1]]), len(x)]
    for k in range(len(ends) - 1):
        near = np.arange(max(ends[k] - _OVERLAP, first), min(ends[k + 1] + _OVERLAP, last) + 1)
        yield slice(cuts[k], cuts[k + 1]), near
