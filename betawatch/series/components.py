"""Turns frames of several channels into uncorrelated first-order series, for the joint test.

Each channel's trend is taken out, and then any slow wander that channels share, such as that of a
temperature which nobody measures. What is left is split into maximum autocorrelation factors
(Switzer and Green), which are uncorrelated both in their levels and in their steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.series.correlation import PairMoments, growth, independent_share
from betawatch.series.declared import DeclaredWander
from betawatch.series.frames import VALUES
from betawatch.series.rows import TIME
from betawatch.series.steps import Observed, innovation_model, strays
from betawatch.series.trend import LeastSquares, Regressors

_SLOW = 0.6  # the least lag-1 correlation of a wander
_SHARED = 1.3  # the least variance of one, in channels' variances
_PART = 0.25  # the least share of a channel's variance that makes it one of those that wander
# Beyond so many standard deviations, each channel's response to a wander may bend by this share.
_STRAIGHT, _BEND = 2.0, 0.25
_ABRUPT = 4  # usual steps of a wander; a larger one that comes unannounced is not the weather
_FURTHER = 1.5  # times the deepest fall so far, by which the next may go
_DEEPEST = 4.0  # standard deviations by which a healthy wander may lower all its channels
# A channel carries a change if it has this share of the largest shift, or so large a shift.
_CARRIER, _PLAIN = 0.4, 3.0
_ALONE = 0.85  # the share of a change that one channel must explain, to be blamed alone
_FAR = 5  # the lag at which a factor's lasting correlation is measured


class ChannelTrend(NamedTuple):
    regressors: Regressors
    columns: list[int]  # of its covariates in a frame
    fit: LeastSquares = LeastSquares()


class Displacement(NamedTuple):
    shifts: Array  # of each member that carries it, in its standard deviations; 0 for the others
    direction: Array  # the weights of the levels that measure it
    size: float  # by those


class Components:
    """Fitted to a healthy sample of frames, in which all ``members`` have a value."""

    def __init__(
        self,
        frames: Array,
        runs: Array,
        members: Indices,
        trends: Sequence[ChannelTrend | None],
        wanders: Sequence[DeclaredWander],
    ) -> None:
        """``runs`` is the same for frames that follow each other."""
        self.members, self._trends = members, [trends[each] for each in members]
        kept = self._fit_trends(frames)
        values, gaps = self._residuals(frames[kept])[0], np.diff(frames[kept, TIME])
        is_pair = np.diff(runs[kept]) == 0
        self._gap = float(np.median(gaps[is_pair])) if is_pair.any() else 0.0
        is_pair &= gaps <= 3 * self._gap
        # Rounded readings may seldom move, and then by a whole unit.
        differences = np.abs(np.diff(frames[:, VALUES + members], axis=0))
        least = np.where(differences > 0, differences, np.inf).min(axis=0) ** 2 / 4
        self.count = count = max(int(is_pair.sum()), 1)
        rounding = np.maximum(least - (np.diff(values, axis=0)[is_pair] ** 2).sum(0) / count, 0)
        self._mean, self._std = values.mean(axis=0), np.sqrt(values.var(axis=0) + rounding / 2)
        levels = (values - self._mean) / self._std
        steps, floor = np.diff(levels, axis=0)[is_pair], np.diag(rounding / self._std**2 + 1e-10)
        of_levels, of_steps = levels.T @ levels / len(levels) + floor / 2, steps.T @ steps / count
        of_steps += floor
        self._rho = np.clip(1 - of_steps.diagonal() / 2, 0, 1)  # of each channel
        middles = (levels[1:] + levels[:-1])[is_pair] / 2
        self._growth = growth((steps**2 * middles).sum(0) / count / of_steps.diagonal(), count)

        self._scores, self._loadings = _wander(of_levels, of_steps, count)
        rises = self._scores * np.sign(self._loadings.sum(axis=0))
        rises = rises[:, np.abs(self._loadings.sum(0)) > 0.8 * np.abs(self._loadings).sum(0)]
        deepest = np.minimum(_FURTHER * (levels @ rises).min(axis=0), -_DEEPEST * (1 + 30 / count))
        self._downward = rises / deepest
        self.wanders: Mask = (self._loadings**2).sum(axis=1) > _PART
        axes = np.linalg.svd(self._loadings)[0][:, self._loadings.shape[1] :]
        variances, turn = np.linalg.eigh(axes.T @ of_levels @ axes)
        axes = axes @ turn / np.sqrt(variances)
        squares, turn = np.linalg.eigh(axes.T @ of_steps @ axes)
        factors = levels @ (axes := axes @ turn)
        far = (factors[_FAR:] - factors[:-_FAR])[runs[kept][_FAR:] == runs[kept][:-_FAR]]
        far_rho = 1 - (far**2).mean(axis=0) / 2 if len(far) else np.zeros(len(squares))
        models = []
        for step, far_one in zip(squares.tolist(), far_rho.tolist(), strict=True):
            moments = PairMoments(count / len(squares), variance=1, step=max(step, 1e-6))
            models.append(innovation_model(moments, max(far_one - moments.rho**_FAR, 0)))
        units, self.factor_rho, self.offsets = np.array(models).T
        # Factors that were chosen on a sample vary more outside it.
        self._units = units * np.sqrt(count / max(count - 2 * len(members), count / 4))
        self.weights = axes / self._units  # shape (members, factors)
        # A declared wander is learnt like any other, once the record is much longer than it lasts.
        std, seconds = np.array([wanders[each] for each in members]).T
        unseen = 2 * (std / self._std) ** 2 * np.exp(-np.ptp(frames[:, TIME]) / seconds / 4)
        self.offsets += unseen @ (self.weights * (1 - self.factor_rho)) ** 2
        self._wander_steps = (self._scores * (of_steps @ self._scores)).sum(axis=0) ** 0.5

    def levels(self, frames: Array) -> Array:
        """Return each member's residuals, in its standard deviations."""
        return np.asarray((self._residuals(frames)[0] - self._mean) / self._std)

    def allow_fall(self, frames: Array) -> None:
        """Take these frames as healthy too, for how deep a fall may be."""
        depths = (self.levels(frames) @ self._downward).max(axis=0, initial=0)
        self._downward = self._downward / np.maximum(_FURTHER * depths, 1)

    def fall(self, levels: Array) -> Array:
        """Return how far the channels have fallen together, as a share of what weather can do.

        Frost stiffens a structure far beyond any earlier record, but no weather softens it so.
        """
        return np.asarray((levels @ self._downward).max(axis=-1, initial=0))

    def shared(self, levels: Array) -> Array:
        """Return the part of the levels that the wander explains."""
        return levels @ self._scores @ self._loadings.T

    def stepped(self, before: Array, after: Array) -> Displacement:
        """Describe a step between these levels.

        If one channel alone would explain nearly all of it, the others are not blamed.
        """
        signatures = self.weights * self._units
        shift = after @ signatures - self.factor_rho * (before @ signatures)
        size = float(np.linalg.norm(shift)) + 1e-300
        alone = (signatures @ shift / size) ** 2 / ((signatures**2).sum(axis=1) + 1e-300)
        shifts = after - np.where(self.wanders, self.shared(before), self._rho * before)
        blame = np.abs(shifts) * (alone > _ALONE if alone.max() > _ALONE else 1)
        carries = (blame >= _CARRIER * blame.max()) | (np.abs(shifts) > _PLAIN)
        return Displacement(shifts * carries, signatures @ shift / size, size)

    def fallen(self, levels: Array) -> Displacement:
        """Describe a fall to these levels."""
        direction = self._downward[:, (levels @ self._downward).argmax()]
        carries = self.wanders | (levels == levels.min())
        return Displacement(levels * carries, _DEEPEST * direction, _DEEPEST)

    def observed(self, frames: Array) -> tuple[Observed, Array]:
        """Return the factors, for the step test, and the levels."""
        residuals, leverage = self._residuals(frames)
        levels = (residuals - self._mean) / self._std
        wander = levels @ self._scores
        bend = (_BEND * np.maximum(np.abs(wander) - _STRAIGHT, 0)) ** 2 @ self._loadings.T**2
        doubt = bend @ (self.weights * (1 - self.factor_rho)) ** 2
        doubt += 4 * (leverage + (wander**2).sum(axis=1) / self.count)[:, None]
        lags = np.diff(frames[:, TIME], prepend=frames[0, TIME]) / (self._gap or np.inf)
        scatter = np.maximum(1 + (self._growth * ~self.wanders * levels).max(axis=1), 1)
        moves = np.abs(np.diff(wander, axis=0, prepend=wander[:1])) / self._wander_steps
        is_abrupt = (moves > np.maximum(_ABRUPT, 3 * np.roll(moves, 1, axis=0))).any(axis=1)
        return Observed(levels @ self.weights, lags, scatter, doubt, is_abrupt), levels

    def _fit_trends(self, frames: Array) -> Mask:
        """Return which frames hold no stray reading."""
        kept = ~strays(frames[:, VALUES + self.members], 0.0)
        for index, trend in enumerate(self._trends):
            if trend:
                design = trend.regressors(frames[kept][:, trend.columns])
                fit = LeastSquares().add(design, frames[kept, VALUES + self.members[index]])
                self._trends[index] = trend._replace(fit=fit)
        return kept

    def _residuals(self, frames: Array) -> tuple[Array, Array]:
        """Return them, and the largest leverage of each frame."""
        values, most = frames[:, VALUES + self.members], np.zeros(len(frames))
        for index, trend in enumerate(self._trends):
            if trend:
                design = trend.regressors(frames[:, trend.columns])
                values[:, index], leverage = trend.fit.residuals(design, values[:, index])
                most = np.maximum(most, leverage)
        return values, most


def _wander(of_levels: Array, of_steps: Array, count: int) -> tuple[Array, Array]:
    """Return the weights that give each shared wander, and the channels' responses to it.

    Both have the shape (channels, wanders). The arguments are covariances of unit channels.
    """
    variances, axes = np.linalg.eigh(of_levels)
    rho = np.clip(1 - (axes * (of_steps @ axes)).sum(axis=0) / variances / 2, 0, 1)
    # Slow series look correlated by chance, unless their differences are fast or their steps agree.
    independent = count * independent_share(float(np.median(rho[: len(rho) // 2]))) + 1e-9
    by_levels = variances > (1 + np.sqrt(3 * len(rho) / independent)) ** 2
    scaled = axes / np.sqrt(of_steps.diagonal())[:, None]
    by_steps = (scaled * (of_steps @ scaled)).sum(axis=0) > max(1 + 6 / count**0.5, _SHARED)
    is_wander = (variances > _SHARED) & (rho > _SLOW) & (by_levels | by_steps)
    scores = axes[:, is_wander] / np.sqrt(variances[is_wander])
    # The covariance at lag 1 is free of the channels' own noise.
    return scores, (of_levels - of_steps / 2) @ scores / rho[is_wander]
