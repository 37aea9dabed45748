"""The second stage: the likelihood of the parameters, given data sets from one population."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from betawatch.arrays import Array
from betawatch.evidence.first_stage import Stage
from betawatch.model.joint import Joint
from betawatch.model.marginals import NormalMarginal
from betawatch.sampling.weights import log_sum

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_CHUNK = 2**16


class Population:
    """Throughout, the first axes are the variables' and the last are (components, points)."""

    def __init__(self, stages: Sequence[Stage] = ()) -> None:
        self.stages = tuple(stages)

    @cached_property
    def _components(self) -> tuple[Array, Array, Array]:
        shares, means, covariances = (np.concatenate([s[i] for s in self.stages]) for i in range(3))
        return (
            np.log(shares)[:, None],
            means.T[..., None],
            np.moveaxis(covariances, 0, 2)[..., None],
        )

    def log_likelihood(self, joint: Joint, points: int) -> Array:
        """Integrate each data set's own draw out (Jia, Hou and Papadimitriou, eqs. 12 and 21)."""
        log_shares, means, covariances = self._components
        centre, spread = _moments(joint, points)
        is_normal = all(type(marginal) is NormalMarginal for marginal in joint.marginals.values())
        logs, stride = np.empty((len(log_shares), points)), max(_CHUNK // spread.size, 1)
        for start in range(0, len(logs), stride):
            part = slice(start, start + stride)
            gap, own = means[:, part] - centre, covariances[:, :, part]
            logs[part] = log_shares[part] + _log_normal(gap, spread + own)
            if not is_normal:
                logs[part] += _correction(joint, centre, spread, gap, own)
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


def _correction(joint: Joint, centre: Array, spread: Array, gap: Array, own: Array) -> Array:
    """Return the log mean ratio of the population to its normal likeness, where the draw may be."""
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
        joint.log_density(centre + offset) - _log_normal(offset, spread)
        for offset in [middle, *(middle + steps), *(middle - steps)]
    ]
    return log_sum(np.fmax(ratios, -np.inf) + np.log(weights)[:, None, None], axis=0)
