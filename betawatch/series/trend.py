"""The prediction of a channel's readings from its covariates, for the change test.

It is a regression on the curves that the model itself can give: the channel's response at many
draws from the priors. That needs no posterior, and is exact if the response is linear in the
unknowns. If it is not, as with a kink at an unknown place, the true curve may lie outside their
span. So before an alarm is given, the unknowns are searched for a curve that explains the misfit.
"""

from functools import cached_property

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.linear import LinearForm
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import appended
from betawatch.likelihood.unknowns import Unknowns
from betawatch.model.compiled import CompiledModel
from betawatch.sampling import streams
from betawatch.series.rows import GIVEN, LOW, NO_ROWS
from betawatch.series.thinning import ThinnedRuns

_DRAWS = 16
_UNSEEN = 1e-7  # a singular value of the scaled regressors
_FOUND = 2  # curves from a search that are kept
_REACH = 3.5  # of a search, in the priors' standard deviations
_RADII = (1, 1, 0.3, 0.3, 0.1, 0.1, 0.03, 0.01, 0.003, 0.001)
# In variances: what a curve must explain, and how much more a plain step may explain.
_LEAST_GAIN, _STEP_MARGIN = 9.0, 5.0


class Regressors:
    def __init__(self, model: CompiledModel, channel: str) -> None:
        self._model, self._channel = model, channel
        self._names = model.covariates[channel]
        self._unknowns = Unknowns(model, [channel])
        self.draws = streams.TREND().standard_normal((_DRAWS, self._unknowns.dimension))

    def __call__(self, given: Array) -> Array:
        """Map covariates to shape (readings, regressors); the first regressor is 1."""
        ones = np.ones((len(given), 1))
        if not self._unknowns.is_cheap:  # only a worker may call the response
            return np.hstack([ones, given, given**2])
        return np.concatenate((ones, self._curves(given, self._at_draws)), axis=1)

    def curves(self, given: Array, points: Array) -> Array:
        """Return the responses at these standard normal points, shape (readings, points)."""
        return self._curves(given, self._unknowns.at(points))

    @cached_property
    def is_complete(self) -> bool:
        """Whether they span every curve that can be had, or else cannot be searched."""
        model, channel = self._model, self._model.channels[self._channel]
        if not self._unknowns.is_cheap:
            return True
        own = model.variables[channel.sampled[0]].formulas.values() if channel.sampled else ()
        forms = (
            LinearForm(model, self._channel, (str(x), "1"), False)
            for x in own or [channel.quantity]
        )
        return all(0 < len(each) <= _DRAWS for each in forms)

    def _curves(self, given: Array, unknowns: ParameterBatch) -> Array:
        channel = self._model.channels[self._channel]
        at = unknowns.given(dict(zip(self._names, given.T[:, :, None], strict=True)))
        with np.errstate(all="ignore"):
            if channel.quantity:
                curves = at.response(self._channel)
            else:
                marginal = at.joint(channel.sampled).marginals[channel.sampled[0]]
                curves = marginal.from_standard(np.zeros(()))
        return np.where(np.abs(curves) < 1e100, curves, np.zeros((len(given), len(unknowns.theta))))

    @cached_property
    def _at_draws(self) -> ParameterBatch:
        return self._unknowns.at(self.draws)


class Trend(Stored):
    """What the earlier readings predict. With no regressors, the values are their own residuals."""

    stored = ("_fit", "_sample", "_found")

    def __init__(self, regressors: Regressors | None) -> None:
        self._regressors, self._fit = regressors, LeastSquares()
        self._sample = ThinnedRuns(1, 192)  # kept only where a search may need it
        self._found = NO_ROWS  # the points of the curves that searches have added

    def __bool__(self) -> bool:
        return self._regressors is not None

    def add(self, rows: Array) -> "Trend":
        if not self._regressors:
            return self
        sample = self._sample if self._regressors.is_complete else self._sample.add(rows)
        fit = self._fit.add(self._design(rows, self._found), rows[:, LOW])
        return self.copy(_fit=fit, _sample=sample)

    def residuals(self, rows: Array) -> tuple[Array, Array]:
        """Return what is not predicted, and each prediction's leverage."""
        if not self._regressors:
            return rows[:, LOW], np.zeros(len(rows))
        return self._fit.residuals(self._design(rows, self._found), rows[:, LOW])

    def explaining(self, rows: Array, std: float) -> "Trend | None":
        """Return it with these rows, if one of the model's curves fits them as well as a step."""
        if not self._regressors or self._regressors.is_complete:
            return None
        both = appended(self._sample.rows, rows)
        kept = self._found[1 - _FOUND :]
        design = self._design(both, kept)
        axes, sizes, _ = np.linalg.svd(design / (np.linalg.norm(design, axis=0) + 1e-300), False)
        axes = axes[:, sizes > _UNSEEN]
        misfit = (both[:, LOW] - axes @ (axes.T @ both[:, LOW])) / std

        def gains(curves: Array, low: float, high: float) -> Array:
            curves = curves - axes @ (axes.T @ curves)
            along, squares = misfit @ curves, (curves * curves).sum(axis=0) + 1e-9
            weights = np.clip(along / squares, low, high)
            return np.asarray(weights * (2 * along - weights * squares))

        rng, best = streams.TREND(), np.zeros(self._regressors.draws.shape[1])
        for radius in _RADII:
            points = (best + radius * rng.standard_normal((128, len(best)))).clip(-_REACH, _REACH)
            points[0] = best
            found = gains(self._regressors.curves(both[:, GIVEN:], points) / std, 0, 2)
            best, gain = points[found.argmax()], found.max()
        lengths = np.unique(np.geomspace(1, len(rows), 64).round())
        steps = np.arange(len(both), 0, -1)[:, None] <= lengths
        if gain < max(_LEAST_GAIN, gains(1.0 * steps, -np.inf, np.inf).max() - _STEP_MARGIN):
            return None
        points = appended(kept, best[None])
        fit = LeastSquares().add(self._design(both, points), both[:, LOW])
        return self.copy(_fit=fit, _sample=self._sample.add(rows), _found=points)

    def _design(self, rows: Array, found: Array) -> Array:
        assert self._regressors
        design = self._regressors(given := rows[:, GIVEN:])
        return np.hstack([design, self._regressors.curves(given, found)]) if len(found) else design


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
        whitening = axes.T / np.maximum(sizes, _UNSEEN)
        return units, whitening, np.where(sizes > _UNSEEN, u.T @ self._factor[:, -1], 0)
