"""The likelihood of normal and lognormal draws, as one matrix product.

Their log density is a quadratic form in v = (1, y − centre), where y are the readings or their
logs. So the log-likelihood is that form's coefficients (the natural parameters) times Σ v vᵀ (the
sufficient statistics). With a centre among the readings, the sums lose no digits to cancellation.
"""

from collections.abc import Iterable

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.summaries import Moments
from betawatch.model.joint import Joint
from betawatch.model.marginals import LOG_ROOT_TWO_PI, LognormalMarginal, NormalMarginal


class NaturalParameters:
    def __init__(self, joint: Joint, mean: Array, points: int) -> None:
        size, centre = len(mean), mean.copy()
        inverse = np.linalg.inv(joint.factor) if joint.correlated else np.eye(size)
        whitening = np.zeros((size, size + 1, points))  # maps v to independent standard scores
        linear = np.zeros((size + 1, points))  # the normalising constant, and the logs' Jacobian
        for j, marginal in enumerate(joint.marginals.values()):
            assert isinstance(marginal, NormalMarginal)
            # Later readings use this table too, so a wild one must not take the centre far away.
            least, greatest = (end.reduce(marginal.location, None) for end in (np.fmin, np.fmax))
            centre[j] = min(max(mean[j], least), greatest)
            whitening[:, j + 1] = np.atleast_2d(inverse[..., j]).T / marginal.scale
            whitening[:, 0] += whitening[:, j + 1] * (centre[j] - marginal.location)
            linear[0] += np.log(whitening[j, j + 1]) - LOG_ROOT_TWO_PI
            if isinstance(marginal, LognormalMarginal):
                linear[0], linear[j + 1] = linear[0] - centre[j], -1
        pairs = [(i, j) for i in range(size + 1) for j in range(i, size + 1)]
        self._table = np.empty((len(pairs), points))
        for row, (i, j) in zip(self._table, pairs, strict=True):
            np.einsum("kp,kp->p", whitening[:, i], whitening[:, j], out=row)
            row *= -0.5 if i == j else -1
        self._table[: size + 1] += linear
        self._entries = np.array([i * (size + 1) + j for i, j in pairs])
        self._centre = centre

    def log_likelihood(self, pieces: Iterable[tuple[float, Moments]]) -> Array:
        sums: Array | float = 0.0
        for weight, summary in pieces:
            v = np.empty((len(self._centre) + 1, len(summary.weights)))
            v[0], v[1:] = 1, (summary.normal_rows - self._centre).T
            sums = sums + weight * (v * summary.weights).dot(v.T).take(self._entries)
        return np.asarray(np.dot(sums, self._table))
