"""The mathematics of each family of distributions, in the family's natural constants.

Every constant is an array with one entry for each node, or a single number. Transforms go through
log probabilities or through the nearer tail, so they keep their precision far from the median.
Constants that describe no distribution are NaN, and so is all that follows from them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from betawatch.arrays import Array, Indices, Mask

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_SCORES, _WEIGHTS = special.roots_hermitenorm(24)


class States(NamedTuple):
    """A discrete quantity's values, in rising order. Both have shape (..., states)."""

    values: Array
    probabilities: Array


@dataclass(frozen=True)
class Marginal(ABC):
    """One quantity's distribution, and its map to a standard normal one."""

    @abstractmethod
    def from_standard(self, u: Array) -> Array: ...

    @abstractmethod
    def to_standard(self, x: Array) -> Array: ...

    @abstractmethod
    def log_density(self, x: Array) -> Array:
        """Return the log density; outside the support it is -inf or NaN."""

    def log_chance(self, low: Array, high: Array | None) -> Array:
        """Return the log probability of a range or, with no ``high``, the log density."""
        if high is None:
            return self.log_density(low)
        return log_mass(self.score(low), self.score(high))

    def score(self, x: Array) -> Array:
        """As ``to_standard``, but infinite beyond the support."""
        beyond = (x - self.from_standard(np.zeros(()))) * np.inf
        return np.where(self.log_density(x) > -np.inf, self.to_standard(x), beyond)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the standard deviation, which a heavy tail makes infinite."""
        x = np.moveaxis(self.from_standard(_SCORES.reshape(-1, *[1] * self.axes)), 0, -1)
        mean = _expectation(x)
        return mean, np.sqrt(_expectation((x - mean[..., None]) ** 2))

    def at(self, nodes: Indices) -> Self:
        """Return the marginal with its constants taken from the given nodes, in their shape."""
        return type(self)(
            *(
                c.at(nodes) if isinstance(c, Marginal) else c[nodes] if np.ndim(c) else c
                for c in vars(self).values()
            )
        )

    @property
    def axes(self) -> int:
        """How many axes the constants have; none if they are the same at every node."""
        return max(c.axes if isinstance(c, Marginal) else np.ndim(c) for c in vars(self).values())

    @property
    def states(self) -> States | None:
        """The states at each node, if the quantity is discrete."""
        return None


def _expectation(x: Array) -> Array:
    """Integrate values at ``_SCORES``. If the outermost ones count, it does not converge."""
    ends = np.abs(x[..., 0]) + np.abs(x[..., -1])
    diverges = ends * _WEIGHTS[0] > 1e-3 * (np.abs(x) @ _WEIGHTS)
    return np.where(diverges, np.inf, x @ _WEIGHTS / _WEIGHTS.sum())


def _from_tails(below: Array, above: Array) -> Array:
    return np.where(below < above, ndtri(below), -ndtri(above))


def _beta_quantile(a: Array, b: Array, level: Array) -> Array:
    y: Array = special.betaincinv(a, b, level)
    if np.isnan(y).any():  # SciPy gives up at tiny levels, where the first term of a series will do
        y = np.where(np.isnan(y), np.exp((np.log(level * a) + special.betaln(a, b)) / a), y)
    return y


def log_mass(a: Array, b: Array, log_below: Callable[[Array], Array] = log_ndtr) -> Array:
    """Return log(F(b) − F(a)) for a symmetric distribution, from the tail where F is small."""
    upper = a > -b
    smaller, larger = log_below(np.where(upper, -b, a)), log_below(np.where(upper, -a, b))
    return np.where(larger == -np.inf, larger, larger + np.log(-np.expm1(smaller - larger)))


@dataclass(frozen=True)
class NormalMarginal(Marginal):
    location: Array
    scale: Array

    def from_standard(self, u: Array) -> Array:
        return self.location + self.scale * u

    def to_standard(self, x: Array) -> Array:
        return (x - self.location) / self.scale

    def log_density(self, x: Array) -> Array:
        z = (x - self.location) / self.scale
        return np.asarray(-0.5 * z**2 - np.log(self.scale) - LOG_ROOT_TWO_PI)

    def moments(self) -> tuple[Array, Array]:
        return self.location, self.scale


class _InLogs(Marginal):
    """Turns the marginal that follows it among a class's bases into that of its exponential."""

    def from_standard(self, u: Array) -> Array:
        return np.exp(super().from_standard(u))  # type: ignore[safe-super]

    def to_standard(self, x: Array) -> Array:
        return super().to_standard(np.log(x))  # type: ignore[safe-super]

    def log_density(self, x: Array) -> Array:
        return super().log_density(logs := np.log(x)) - logs  # type: ignore[safe-super]


@dataclass(frozen=True)
class LognormalMarginal(_InLogs, NormalMarginal):
    """The exponential of a normal quantity with this location and scale."""

    def moments(self) -> tuple[Array, Array]:
        mean = np.exp(self.location + self.scale**2 / 2)
        return mean, mean * np.sqrt(np.expm1(self.scale**2))


@dataclass(frozen=True)
class ExtremeMarginal(Marginal):
    """The generalised extreme value family, which is Gumbel's at shape 0."""

    location: Array
    scale: Array
    shape: Array

    def from_standard(self, u: Array) -> Array:
        return self.location - self.scale * special.boxcox(-log_ndtr(u), -self.shape)

    def to_standard(self, x: Array) -> Array:
        return ndtri_exp(-np.exp(-_reduced((x - self.location) / self.scale, self.shape)))

    def log_density(self, x: Array) -> Array:
        reduced = _reduced((x - self.location) / self.scale, self.shape)
        return -(1 + self.shape) * reduced - np.exp(-reduced) - np.log(self.scale)

    def moments(self) -> tuple[Array, Array]:
        mean, std = _moments_of_power(-self.shape)
        near_gumbel = np.abs(self.shape) < 1e-5  # where the general formulas cancel
        offset = np.where(near_gumbel, np.euler_gamma, (mean - 1) / self.shape)
        spread = np.where(near_gumbel, np.pi / np.sqrt(6), std / np.abs(self.shape))
        return self.location + self.scale * offset, self.scale * spread


def _reduced(y: Array, shape: Array) -> Array:
    return np.where(shape == 0, y, np.log1p(shape * y) / shape) if shape.any() else y


def _moments_of_power(power: Array) -> tuple[Array, Array]:
    """Return the mean and standard deviation of a power of a standard exponential quantity."""
    first, second = (special.gammaln(np.maximum(1 + k * power, 0)) for k in (1, 2))
    variation = np.where(np.isinf(second), np.inf, np.sqrt(np.expm1(second - 2 * first)))
    return np.exp(first), np.exp(first) * variation


@dataclass(frozen=True)
class WeibullMarginal(Marginal):
    """Weibull's distribution above ``lower``, which is the exponential one at shape 1."""

    lower: Array
    scale: Array
    shape: Array

    def from_standard(self, u: Array) -> Array:
        return self.lower + self.scale * (-log_ndtr(-u)) ** (1 / self.shape)

    def to_standard(self, x: Array) -> Array:
        return -ndtri_exp(-(((x - self.lower) / self.scale) ** self.shape))

    def log_density(self, x: Array) -> Array:
        y = (x - self.lower) / self.scale
        inside = np.log(self.shape / self.scale) + special.xlogy(self.shape - 1, y) - y**self.shape
        return np.where(y < 0, -np.inf, inside)

    def moments(self) -> tuple[Array, Array]:
        mean, std = _moments_of_power(1 / self.shape)
        return self.lower + self.scale * mean, self.scale * std


@dataclass(frozen=True)
class GammaMarginal(Marginal):
    scale: Array
    shape: Array

    def from_standard(self, u: Array) -> Array:
        shape, u = np.broadcast_arrays(self.shape, u)
        x, low = np.empty(u.shape), u < 0
        x[low] = special.gammaincinv(shape[low], ndtr(u[low]))
        x[~low] = special.gammainccinv(shape[~low], ndtr(-u[~low]))
        return self.scale * x

    def to_standard(self, x: Array) -> Array:
        y = x / self.scale
        return _from_tails(special.gammainc(self.shape, y), special.gammaincc(self.shape, y))

    def log_density(self, x: Array) -> Array:
        y = x / self.scale
        return (self.shape - 1) * np.log(y) - y - special.gammaln(self.shape) - np.log(self.scale)

    def moments(self) -> tuple[Array, Array]:
        return self.scale * self.shape, self.scale * np.sqrt(self.shape)


@dataclass(frozen=True)
class UniformMarginal(Marginal):
    lower: Array
    width: Array

    def from_standard(self, u: Array) -> Array:
        inset = self.width * ndtr(-np.abs(u))
        return np.where(u < 0, self.lower + inset, self.lower + self.width - inset)

    def to_standard(self, x: Array) -> Array:
        upper = self.lower + self.width
        return _from_tails((x - self.lower) / self.width, (upper - x) / self.width)

    def log_density(self, x: Array) -> Array:
        outside = (x < self.lower) | (x - self.lower > self.width)
        return np.where(outside, -np.inf, -np.log(self.width))

    def moments(self) -> tuple[Array, Array]:
        return self.lower + self.width / 2, self.width / np.sqrt(12)


@dataclass(frozen=True)
class BetaMarginal(Marginal):
    lower: Array
    width: Array
    a: Array
    b: Array

    def from_standard(self, u: Array) -> Array:
        near, far = np.where(u < 0, self.a, self.b), np.where(u < 0, self.b, self.a)
        inset = self.width * _beta_quantile(near, far, ndtr(-np.abs(u)))
        return np.where(u < 0, self.lower + inset, self.lower + self.width - inset)

    def to_standard(self, x: Array) -> Array:
        y, rest = (x - self.lower) / self.width, (self.lower + self.width - x) / self.width
        below, above = special.betainc(self.a, self.b, y), special.betainc(self.b, self.a, rest)
        return _from_tails(below, above)

    def log_density(self, x: Array) -> Array:
        y = (x - self.lower) / self.width
        kernel = (self.a - 1) * np.log(y) + (self.b - 1) * np.log1p(-y)
        return np.asarray(kernel - special.betaln(self.a, self.b) - np.log(self.width))

    def moments(self) -> tuple[Array, Array]:
        total = self.a + self.b
        spread = np.sqrt(self.a * self.b / (total + 1)) / total
        return self.lower + self.width * self.a / total, self.width * spread


@dataclass(frozen=True)
class TriangularMarginal(Marginal):
    lower: Array
    width: Array
    peak: Array  # as a share of the width

    def from_standard(self, u: Array) -> Array:
        tail, is_low = ndtr(-np.abs(u)), u < 0
        below, above = np.where(is_low, tail, 1 - tail), np.where(is_low, 1 - tail, tail)
        rising, falling = np.sqrt(below * self.peak), 1 - np.sqrt(above * (1 - self.peak))
        return self.lower + self.width * np.where(below < self.peak, rising, falling)

    def to_standard(self, x: Array) -> Array:
        y, rest = (x - self.lower) / self.width, (self.lower + self.width - x) / self.width
        below, above = y**2 / self.peak, rest**2 / (1 - self.peak)
        return np.where((y < self.peak) | (self.peak == 1), ndtri(below), -ndtri(above))

    def log_density(self, x: Array) -> Array:
        y = (x - self.lower) / self.width
        return np.asarray(
            np.log(2 * np.fmin(y / self.peak, (1 - y) / (1 - self.peak)) / self.width)
        )

    def moments(self) -> tuple[Array, Array]:
        spread = np.sqrt((1 - self.peak * (1 - self.peak)) / 18)
        return self.lower + self.width * (1 + self.peak) / 3, self.width * spread


@dataclass(frozen=True)
class LogUniformMarginal(_InLogs, UniformMarginal):
    """The exponential of a uniform quantity."""

    def moments(self) -> tuple[Array, Array]:
        mean, half = np.exp(self.lower) * special.exprel(self.width), self.width / 2
        return mean, mean * np.sqrt(half / np.tanh(half) - 1)


@dataclass(frozen=True)
class ParetoMarginal(Marginal):
    """The generalised Pareto family, which is the exponential one at shape 0."""

    location: Array
    scale: Array
    shape: Array

    def from_standard(self, u: Array) -> Array:
        hazard = -log_ndtr(-u)
        return self.location + self.scale * hazard * special.exprel(self.shape * hazard)

    def to_standard(self, x: Array) -> Array:
        return -ndtri_exp(-_reduced((x - self.location) / self.scale, self.shape))

    def log_density(self, x: Array) -> Array:
        hazard = _reduced((x - self.location) / self.scale, self.shape)
        return np.where(hazard < 0, -np.inf, -(1 + self.shape) * hazard - np.log(self.scale))

    def moments(self) -> tuple[Array, Array]:
        excess = self.scale / np.maximum(1 - self.shape, 0)
        return self.location + excess, excess / np.sqrt(np.maximum(1 - 2 * self.shape, 0))


@dataclass(frozen=True)
class StudentMarginal(Marginal):
    location: Array
    scale: Array
    freedom: Array

    def from_standard(self, u: Array) -> Array:
        # t² / (ν + t²) has a beta distribution. SciPy's own inverse fails in the far tails.
        far, half, size = np.abs(u) > 0.3, self.freedom / 2, np.abs(u) / np.sqrt(2)
        level = np.where(far, special.erfc(size), special.erf(size))
        y = _beta_quantile(np.where(far, half, 0.5), np.where(far, 0.5, half), level)
        t = np.sqrt(self.freedom * np.where(far, 1 - y, y) / np.where(far, y, 1 - y))
        return self.location + self.scale * np.copysign(t, u)

    def to_standard(self, x: Array) -> Array:
        t = (x - self.location) / self.scale
        return np.asarray(np.copysign(ndtri(special.stdtr(self.freedom, -np.abs(t))), t))

    def log_density(self, x: Array) -> Array:
        nu, t = self.freedom, (x - self.location) / self.scale
        constant = special.betaln(nu / 2, 0.5) + np.log(np.sqrt(nu) * self.scale)
        return np.asarray(-(nu + 1) / 2 * np.log1p(t**2 / nu) - constant)

    def moments(self) -> tuple[Array, Array]:
        std = self.scale * np.sqrt(self.freedom / np.maximum(self.freedom - 2, 0))
        return np.where(self.freedom > 1, self.location, np.nan), std


@dataclass(frozen=True)
class ShiftedMarginal(Marginal):
    """``shift`` plus another quantity or, with a ``sign`` of -1, less it."""

    parent: Marginal
    shift: Array
    sign: float = 1.0

    def from_standard(self, u: Array) -> Array:
        return self.shift + self.sign * self.parent.from_standard(self.sign * u)

    def to_standard(self, x: Array) -> Array:
        return self.sign * self.parent.to_standard(self.sign * (x - self.shift))

    def log_density(self, x: Array) -> Array:
        return self.parent.log_density(self.sign * (x - self.shift))

    def moments(self) -> tuple[Array, Array]:
        mean, std = self.parent.moments()
        return self.shift + self.sign * mean, std


@dataclass(frozen=True)
class TruncatedMarginal(Marginal):
    """Another distribution, cut off at the bounds, which have the scores ``a`` and ``b`` in it."""

    parent: Marginal
    lower: Array
    upper: Array
    a: Array
    b: Array

    @classmethod
    def of(cls, parent: Marginal, lower: Array, upper: Array) -> Self:
        a, b = parent.score(lower), parent.score(upper)
        return cls(parent, lower, upper, np.where(a < b, a, np.nan), b)

    def from_standard(self, u: Array) -> Array:
        below, above = log_ndtr(u), log_ndtr(-u)
        left = np.logaddexp(log_ndtr(self.a) + above, log_ndtr(self.b) + below)
        right = np.logaddexp(log_ndtr(-self.a) + above, log_ndtr(-self.b) + below)
        y = np.where(left < right, 1, -1) * ndtri_exp(np.minimum(left, right))
        return np.clip(self.parent.from_standard(y), self.lower, self.upper)

    def to_standard(self, x: Array) -> Array:
        y, whole = self.parent.to_standard(x), log_mass(self.a, self.b)
        below, above = log_mass(self.a, y), log_mass(y, self.b)
        return np.where(below < above, ndtri_exp(below - whole), -ndtri_exp(above - whole))

    def log_density(self, x: Array) -> Array:
        inside = self.parent.log_density(x) - log_mass(self.a, self.b)
        return np.where((x < self.lower) | (x > self.upper), -np.inf, inside)


@dataclass(frozen=True)
class DiscreteMarginal(Marginal):
    """A step function of the score. Its constants are ``States``, and its density is a mass."""

    values: Array
    probabilities: Array

    @cached_property
    def steps(self) -> Array:
        """The scores at which one state gives way to the next, shape (..., states - 1)."""
        below, above = self._tails()
        return _from_tails(below[..., :-1], above[..., 1:])

    def from_standard(self, u: Array) -> Array:
        x = self.values[..., 0] + 0 * np.clip(u, -1, 1)  # an undefined score stays so
        if not self.axes and len(self.values) > 4:
            return np.asarray(self.values[np.searchsorted(self.steps, u)] + 0 * x)
        for i in range(self.steps.shape[-1]):
            x = np.where(u > self.steps[..., i], self.values[..., i + 1], x)
        return x

    def to_standard(self, x: Array) -> Array:
        """Return the median score of the nearest state."""
        scores = _from_tails(*(tail - self.probabilities / 2 for tail in self._tails()))
        gaps, scores = np.broadcast_arrays(np.abs(x[..., None] - self.values), scores)
        return np.take_along_axis(scores, gaps.argmin(-1)[..., None], -1)[..., 0]

    def log_density(self, x: Array) -> Array:
        return self._log_total(self._matches(x))

    def log_chance(self, low: Array, high: Array | None) -> Array:
        """A range leaves out its ends, as "above" and "below" do."""
        if high is None:
            return self.log_density(low)
        inside = (self.values > low[..., None]) & (self.values < high[..., None])
        return self._log_total(inside & ~self._matches(low) & ~self._matches(high))

    def at(self, nodes: Indices) -> Self:
        return type(self)(self.values[nodes], self.probabilities[nodes]) if self.axes else self

    @property
    def axes(self) -> int:
        return self.values.ndim - 1

    @property
    def states(self) -> States:
        return States(self.values, self.probabilities)

    def _tails(self) -> tuple[Array, Array]:
        """Return the probabilities of each state or a lower one, and of each or a higher one."""
        p = self.probabilities
        return p.cumsum(-1), p[..., ::-1].cumsum(-1)[..., ::-1]

    def _matches(self, x: Array) -> Mask:
        return np.abs(np.asarray(x)[..., None] - self.values) <= 1e-9 * np.abs(self.values)

    def _log_total(self, chosen: Mask) -> Array:
        return np.asarray(np.log((self.probabilities * chosen).sum(-1)))
