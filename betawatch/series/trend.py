"""The prediction of a channel's readings from its covariates, for the change test.

It is a regression on the curves that the model itself can give: the channel's response at many
draws from the priors. That needs no posterior, and is exact if the response is linear in the
unknowns.
"""

from functools import cached_property

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import appended
from betawatch.likelihood.unknowns import Unknowns
from betawatch.model.compiled import CompiledModel
from betawatch.model.function import Function
from betawatch.sampling import streams
from betawatch.series.rows import NO_ROWS

_DRAWS = 16


class Regressors:
    def __init__(self, model: CompiledModel, channel: str) -> None:
        self._model, self._channel = model, channel
        self._names = model.covariates[channel]

    def __call__(self, given: Array) -> Array:
        """Map covariates to shape (readings, regressors); the first regressor is 1."""
        ones, channel = np.ones((len(given), 1)), self._model.channels[self._channel]
        if isinstance(channel.quantity, Function):  # only a worker may call it
            return np.hstack([ones, given, given**2])
        at = self._draws.given(dict(zip(self._names, given.T[:, :, None], strict=True)))
        with np.errstate(all="ignore"):
            if channel.quantity:
                curves = at.response(self._channel)
            else:
                marginal = at.joint(channel.sampled).marginals[channel.sampled[0]]
                curves = marginal.from_standard(np.zeros(()))
        curves = np.where(np.abs(curves) < 1e100, curves, np.zeros((len(given), _DRAWS)))
        return np.concatenate((ones, curves), axis=1)

    @cached_property
    def _draws(self) -> ParameterBatch:
        unknowns = Unknowns(self._model, [self._channel])
        return unknowns.at(streams.TREND().standard_normal((_DRAWS, unknowns.dimension)))


class LeastSquares(Stored):
    """Least squares, kept as the triangular factor of the regressors and the values."""

    stored = ("_factor",)

    def __init__(self, factor: Array = NO_ROWS) -> None:
        self._factor = factor

    def add(self, regressors: Array, values: Array) -> "LeastSquares":
        rows = appended(self._factor, np.column_stack([regressors, values]))
        return LeastSquares(np.ascontiguousarray(np.linalg.qr(rows, mode="r")))

    def residuals(self, regressors: Array, values: Array) -> tuple[Array, Array]:
        """Return what the earlier readings do not predict, and each prediction's leverage."""
        units, whitening, slopes = self._solution
        scores = regressors / units @ whitening
        return values - scores @ slopes, (scores * scores).sum(axis=1)

    @cached_property
    def _solution(self) -> tuple[Array, Array, Array]:
        known, units = self._factor[:, :-1], np.linalg.norm(self._factor[:, :-1], axis=0) + 1e-300
        u, sizes, axes = np.linalg.svd(known / units, full_matrices=False)
        # A direction that has not been seen yet gives no prediction, but a great leverage.
        whitening = axes.T / np.maximum(sizes, 1e-7)
        return units, whitening, np.where(sizes > 1e-7, u.T @ self._factor[:, -1], 0)
