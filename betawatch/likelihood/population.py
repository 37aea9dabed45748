"""The second stage: the likelihood of the parameters, given data sets from one population."""

from collections.abc import Callable
from functools import cached_property, partial
from operator import is_not

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.first_stage import Stage
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.joint import Joint
from betawatch.model.marginals import LOG_ROOT_TWO_PI, Marginal, NormalMarginal
from betawatch.sampling.weights import log_sum

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_ACROSS, _SPANS = np.polynomial.legendre.leggauss(32)
_CHUNK = 2**16


class Population:
    """Throughout, the first axes are the variables' and the last are (components, points)."""

    def __init__(self, stages: tuple[Stage, ...]) -> None:
        self.stages = stages

    @cached_property
    def _components(self) -> tuple[Array, Array, Array]:
        shares, means, covariances = (np.concatenate([s[i] for s in self.stages]) for i in range(3))
        return (
            np.log(shares)[:, None],
            means.T[..., None],
            np.moveaxis(covariances, 0, 2)[..., None],
        )

    def log_likelihood(self, at: ParameterBatch, channel: str) -> Array:
        """Evaluate only the data sets that follow those which the batch has seen."""
        known, total = at.cache.get((channel,), ((), 0.0))
        if len(known) > len(self.stages) or any(map(is_not, known, self.stages)):
            known, total = (), 0.0
        if rest := self.stages[len(known) :]:
            joint = at.joint(at.model.channels[channel].sampled)
            total = total + (Population(rest) if known else self)._integrate(joint, at.count)
        at.cache[channel,] = self.stages, total
        return np.array(total)

    def _integrate(self, joint: Joint, points: int) -> Array:
        """Integrate each data set's own draw out (Jia, Hou and Papadimitriou, eqs. 12 and 21)."""
        log_shares, means, covariances = self._components
        centre, spread = _moments(joint, points)
        is_normal = all(type(marginal) is NormalMarginal for marginal in joint.marginals.values())
        logs, stride = np.empty((len(log_shares), points)), max(_CHUNK // spread.size, 1)
        for start in range(0, len(logs), stride):
            part = slice(start, start + stride)
            gap, own = means[:, part] - centre, covariances[:, :, part]
            logs[part] = log_shares[part] + (
                _log_normal(gap, spread + own)
                if is_normal
                else _log_skewed(joint, centre, spread, gap, own)
            )
        if len(logs) > len(self.stages):
            starts = np.cumsum([0, *(len(stage.shares) for stage in self.stages[:-1])])
            logs = np.logaddexp.reduceat(logs, starts)
        return np.asarray(logs.sum(axis=0))


def _moments(joint: Joint, points: int) -> tuple[Array, Array]:
    """Return the mean and covariance of a normal distribution that is like the population."""
    size, weights = len(joint.marginals), _WEIGHTS / _WEIGHTS.sum()
    values = np.empty((size, len(_SCORES), points))
    for row, marginal in enumerate(joint.marginals.values()):
        values[row] = marginal.from_standard(_SCORES[:, None])
    mean = weights @ values
    std = np.sqrt(weights @ (values - mean[:, None]) ** 2)
    correlation = np.tile(np.eye(size)[..., None], points)
    if joint.correlated:
        block = np.array(joint.factor @ np.swapaxes(joint.factor, -1, -2), ndmin=3)
        correlation[np.ix_(joint.correlated, joint.correlated)] = np.moveaxis(block, 0, 2)
    return mean[:, None], (correlation * std * std[:, None])[:, :, None]


def _log_normal(gap: Array, covariance: Array) -> Array:
    """Return the log density by elimination, which is quick for many small matrices."""
    total = np.zeros(1)
    while len(gap):
        pivot = covariance[0, 0]
        total = total - (gap[0] ** 2 / pivot + np.log(2 * np.pi * pivot)) / 2
        ratio = covariance[1:, 0] / pivot
        gap = gap[1:] - ratio * gap[0]
        covariance = covariance[1:, 1:] - ratio[:, None] * covariance[0, 1:]
    return total


def _log_skewed(joint: Joint, centre: Array, spread: Array, gap: Array, own: Array) -> Array:
    """Integrate along each variable by itself, and by sigma points for what ties them together."""
    size, marginals = len(gap), list(joint.marginals.values())
    alone = [
        _log_convolved(each, centre[i] + gap[i], np.sqrt(own[i, i]))
        for i, each in enumerate(marginals)
    ]
    if not joint.correlated and not own[~np.eye(size, dtype=bool)].any():
        return np.asarray(sum(alone))
    total = _by_sigma_points(joint.log_density, centre, spread, gap, own)
    for i, each in enumerate(marginals):
        one = slice(i, i + 1)
        rough = _by_sigma_points(
            partial(_first, each), centre[one], spread[one, one], gap[one], own[one, one]
        )
        with np.errstate(invalid="ignore"):
            total += np.where(np.isfinite(alone[i] - rough), alone[i] - rough, 0)
    return total


def _first(marginal: Marginal, values: Array) -> Array:
    return marginal.log_density(values[0])


def _log_convolved(marginal: Marginal, estimate: Array, std: Array) -> Array:
    """Return the log density of the estimate, by quadrature where both factors are large."""
    first, low, high, last = (marginal.from_standard(np.array([[z]])) for z in (-30, -6, 6, 30.0))
    # An estimate beyond the population's bulk takes the range with it, as far as the support goes.
    near = np.clip(estimate, first, last)
    start = np.maximum(near - 6 * std, np.where(near > low, low, first))
    end = np.minimum(near + 6 * std, np.where(near < high, high, last))
    start = np.maximum(np.minimum(start, near - np.minimum(6 * std, high - low) / 4), first)
    end = np.minimum(np.maximum(end, near + np.minimum(6 * std, high - low) / 4), last)
    x = start + (end - start) * (_ACROSS[:, None, None] + 1) / 2
    with np.errstate(all="ignore"):
        logs = marginal.log_density(x) - ((x - estimate) / std) ** 2 / 2
        total = log_sum(np.fmax(logs, -np.inf) + np.log(_SPANS)[:, None, None], axis=0)
        return np.asarray(total + np.log((end - start) / 2 / std) - LOG_ROOT_TWO_PI)


def _by_sigma_points(
    log_density: Callable[[Array], Array], centre: Array, spread: Array, gap: Array, own: Array
) -> Array:
    """Correct the normal answer by the mean ratio of the population's density to the normal one.

    The mean is over where the data set's own draw may be.
    """
    size = len(gap)
    usable = np.isfinite(spread).all(axis=(0, 1))
    safe = np.where(usable, spread, np.eye(size)[..., None, None])
    wide, narrow = (np.moveaxis(matrix, (0, 1), (2, 3)) for matrix in (safe, own))
    gain = wide @ np.linalg.inv(wide + narrow)
    middle = np.einsum("cpij,jcp->icp", gain, gap)
    variances, axes = np.linalg.eigh(gain @ narrow)
    reach = max(size, 3)
    steps = np.moveaxis(axes * np.sqrt(reach * np.abs(variances))[..., None, :], (3, 2), (0, 1))
    weights = np.array([1 - size / reach, *[0.5 / reach] * (2 * size)])
    ratios = [
        log_density(centre + offset) - _log_normal(offset, spread)
        for offset in [middle, *(middle + steps), *(middle - steps)]
    ]
    mean = log_sum(np.fmax(ratios, -np.inf) + np.log(weights)[:, None, None], axis=0)
    return _log_normal(gap, spread + own) + mean
