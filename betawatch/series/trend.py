"""The prediction of a channel's readings from its covariates, for the change test.

It is a regression on the shapes that the model itself can give: the channel's response at many
draws from the priors. That needs no posterior, and is exact if the response is linear in the
unknowns.
"""

from functools import cached_property

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.compiled import CompiledModel
from betawatch.model.function import Function
from betawatch.series.rows import joined

_DRAWS = 16


class Shapes:
    def __init__(self, model: CompiledModel, channel: str) -> None:
        self._model, self._channel = model, channel
        self._names = model.covariates[channel]

    def __reduce__(self) -> tuple[type, tuple[CompiledModel, str]]:
        return Shapes, (self._model, self._channel)

    def __call__(self, given: Array) -> Array:
        """Return the regressors, shape (readings, regressors); the first is 1."""
        ones, channel = np.ones((len(given), 1)), self._model.channels[self._channel]
        if not self._names:
            return ones
        if isinstance(channel.quantity, Function):  # only a worker may call it
            return np.hstack([ones, given, given**2])
        at = self._draws.given(dict(zip(self._names, given.T[:, :, None], strict=True)))
        with np.errstate(all="ignore"):
            if channel.quantity:
                shapes = at.response(self._channel)
            else:
                shapes = (
                    at.joint(channel.sampled)
                    .marginals[channel.sampled[0]]
                    .from_standard(np.zeros(()))
                )
        shapes = np.broadcast_to(shapes, (len(given), _DRAWS))
        return np.hstack([ones, np.where(np.abs(shapes) < 1e100, shapes, 0)])

    @cached_property
    def _draws(self) -> ParameterBatch:
        model, rng = self._model, np.random.default_rng(0)
        scores = {}
        for name in model.variables_in([model.channels[self._channel].quantity]):
            if name in model.field_factors:
                factor = model.field_factors[name]
                scores[name] = factor @ rng.standard_normal((factor.shape[1], _DRAWS))
            else:
                scores[name] = rng.standard_normal(
                    (model.entries(name), _DRAWS) if model.entries(name) else _DRAWS
                )
        return ParameterBatch(
            model, model.theta(rng.standard_normal((_DRAWS, len(model.parameters)))), scores
        )


class Trend:
    """Least squares, kept as the triangular factor of the regressors and the values."""

    def __init__(self) -> None:
        self._factor: Array | None = None
        self._count = 0

    def add(self, shapes: Array, values: Array) -> None:
        rows = joined(self._factor, np.column_stack([shapes, values]))
        self._factor, self._count = np.linalg.qr(rows).R, self._count + len(values)

    def residuals(self, shapes: Array, values: Array) -> tuple[Array, Array]:
        """Return what the earlier readings do not predict, and each prediction's leverage."""
        assert self._factor is not None
        known, units = self._factor[:, :-1], np.linalg.norm(self._factor[:, :-1], axis=0) + 1e-300
        u, sizes, axes = np.linalg.svd(known / units, full_matrices=False)
        # A shape that has not been seen yet gives no prediction, but a great leverage.
        scores = shapes / units @ axes.T / np.maximum(sizes, 1e-7)
        predicted = scores @ np.where(sizes > 1e-7, u.T @ self._factor[:, -1], 0)
        return values - predicted, (scores**2).sum(axis=1)
