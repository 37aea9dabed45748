"""What is kept of the readings of a variable, or of correlated variables that are read together.

Each kind takes values of shape (readings, variables), and gives the log-likelihood, up to a
constant, at every node of a joint distribution.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.special import expit, logit

from betawatch.arrays import Array, Indices
from betawatch.model.distributions import Beta, Distribution, Gamma, Lognormal, Normal, Weibull
from betawatch.model.joint import Joint
from betawatch.model.marginals import NormalMarginal

_CHUNK = 2**16


class Summary(Protocol):
    state: Array  # all that is kept, as a table of numbers

    def add(self, values: Array) -> None: ...

    def log_likelihood(self, joint: Joint, nodes: int) -> Array: ...


def summary_for(variables: Sequence[Distribution]) -> Summary:
    if all(isinstance(variable, Normal | Lognormal) for variable in variables):
        return Moments(variables)
    (first, *others), bounds_move = variables, not np.isfinite(variables[0].support).all()
    if others or (isinstance(first, Beta) and bounds_move):
        return Rows(len(variables))
    return Condensed(first)


def _copula_terms(joint: Joint, scatter: Array, count: float) -> Array:
    """Return Σ log of the correlated normal density, from Σ z zᵀ of shape (..., k, k)."""
    usable = np.isfinite(joint.factor).all(axis=(-2, -1))
    inverse = np.linalg.inv(np.nan_to_num(joint.factor, nan=1.0))
    precision = np.swapaxes(inverse, -1, -2) @ inverse
    log_root = np.log(np.diagonal(joint.factor, axis1=-2, axis2=-1)).sum(-1)
    terms = -0.5 * np.einsum("...ij,...ij", precision, scatter) - count * log_root
    return np.where(usable, terms, np.nan)


class Moments:
    """Count, mean and scatter: sufficient for normal and, in logs, lognormal variables."""

    def __init__(self, variables: Sequence[Distribution]) -> None:
        self.in_logs = [isinstance(variable, Lognormal) for variable in variables]
        self.state: Array = np.zeros((2 + len(variables), len(variables)))

    def add(self, values: Array) -> None:
        values = np.log(values, out=values.copy(), where=self.in_logs)
        count, mean, scatter = self.state[0], self.state[1], self.state[2:]
        # Chan's merge of centred sums loses nothing to cancellation.
        own = values.mean(axis=0)
        centred, gap, total = values - own, own - mean, count + len(values)
        scatter += centred.T @ centred + np.outer(gap, gap) * count * len(values) / total
        mean += gap * len(values) / total
        count += len(values)

    def log_likelihood(self, joint: Joint, nodes: int) -> Array:
        count, mean, scatter = self.state[0, 0], self.state[1], self.state[2:]
        location, scale = np.empty((2, len(mean), nodes))
        for row, marginal in enumerate(joint.marginals.values()):
            assert isinstance(marginal, NormalMarginal)
            location[row], scale[row] = marginal.location, marginal.scale
        gap = mean[:, None] - location
        scores = (scatter[:, :, None] + count * gap * gap[:, None]) / (scale * scale[:, None])
        spreads = -count * np.log(scale).sum(axis=0)
        if not joint.correlated:
            return np.asarray(spreads - 0.5 * scores[0, 0])
        return np.asarray(spreads + _copula_terms(joint, np.moveaxis(scores, 2, 0), count))


class Condensed:
    """A few hundred weighted values that stand for any number of readings of one variable.

    Readings are binned, and each bin is replaced by the two points with the same first three
    moments: a Gauss rule for the sum of log densities. Bins are nested powers of two, so the
    order of the readings does not matter. The extremes are kept too, since they bound the support.
    """

    BINS = 256

    def __init__(self, variable: Distribution) -> None:
        self.variable = variable
        self.state: Array = np.zeros((0, 2))  # value, weight

    def add(self, values: Array) -> None:
        self.state = np.concatenate([self.state, np.column_stack([values, np.ones(len(values))])])
        if len(self.state) > 3 * self.BINS:
            x, weights = self.state[np.argsort(self.state[:, 0])].T
            y, merged = _condense(self._smooth(x)[weights > 0], weights[weights > 0], self.BINS)
            points = np.column_stack([np.clip(self._natural(y), x[0], x[-1]), merged])
            self.state = np.concatenate([[[x[0], 0], [x[-1], 0]], points])

    def _smooth(self, x: Array) -> Array:
        """Return a scale on which the log density has no singularity."""
        lower, upper = self.variable.support
        if isinstance(self.variable, Beta):
            return np.asarray(logit((x - lower) / (upper - lower)))
        return np.log(x) if isinstance(self.variable, Gamma | Weibull) else x

    def _natural(self, y: Array) -> Array:
        lower, upper = self.variable.support
        if isinstance(self.variable, Beta):
            return np.asarray(lower + (upper - lower) * expit(y))
        return np.exp(y) if isinstance(self.variable, Gamma | Weibull) else y

    def log_likelihood(self, joint: Joint, nodes: int) -> Array:
        (marginal,), total = joint.marginals.values(), np.zeros(nodes)
        for part in np.array_split(self.state, len(self.state) * nodes // _CHUNK + 1):
            total += part[:, 1] @ marginal.log_density(part[:, :1])
        return total


def _condense(y: Array, weights: Array, bins: int) -> tuple[Array, Array]:
    """Return at most two points a bin, for sorted values."""

    def starts(exponent: int) -> Indices:
        return np.flatnonzero(np.diff(np.floor(np.ldexp(y, -exponent)), prepend=-np.inf))

    coarse = int(np.frexp(max(abs(y[0]), abs(y[-1])))[1])
    fine = max(coarse - 1000, -1000)
    while coarse - fine > 1:  # the finest width at which few enough bins are occupied
        middle = (coarse + fine) // 2
        coarse, fine = (middle, fine) if len(starts(middle)) <= bins else (coarse, middle)
    first = starts(coarse)
    count = np.add.reduceat(weights, first)
    mean = np.add.reduceat(weights * y, first) / count
    gap = y - np.repeat(mean, np.diff(first, append=len(y)))
    variance, third = (np.add.reduceat(weights * gap**k, first) / count for k in (2, 3))
    lean = np.divide(third, 2 * variance, out=np.zeros_like(third), where=variance > 0)
    half = np.sqrt(variance + lean**2)
    tilt = np.divide(lean, half, out=np.ones_like(half), where=half > 0)
    points = np.concatenate([mean + lean - half, mean + lean + half])
    shares = np.concatenate([count * (1 + tilt), count * (1 - tilt)]) / 2
    return points[shares > 0], shares[shares > 0]


class Rows:
    """The readings themselves, for the few cases that nothing shorter can stand for."""

    def __init__(self, variables: int) -> None:
        self.state: Array = np.zeros((0, variables))

    def add(self, values: Array) -> None:
        self.state = np.concatenate([self.state, values])

    def log_likelihood(self, joint: Joint, nodes: int) -> Array:
        size = self.state.shape[1]
        total, scatter = np.zeros(nodes), np.zeros((nodes, size, size))
        for part in np.array_split(self.state, len(self.state) * nodes // _CHUNK + 1):
            z = np.empty((nodes, size, len(part)))
            for column, marginal in enumerate(joint.marginals.values()):
                total += marginal.log_density(part[:, column, None]).sum(axis=0)
                z[:, column] = marginal.to_standard(part[:, column, None]).T
            # A reading on the very edge of a bounded variable has an infinite score.
            z = np.clip(z, -37, 37)
            scatter += z @ z.transpose(0, 2, 1)
        if joint.correlated:
            total += _copula_terms(joint, scatter, len(self.state))
            total += 0.5 * np.trace(scatter, axis1=1, axis2=2)
        return total
