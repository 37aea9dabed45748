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
        median = self.from_standard(np.zeros(()))
        a, b = (
            np.where(self.log_density(x) > -np.inf, self.to_standard(x), (x - median) * np.inf)
            for x in (low, high)
        )
        return log_mass(a, b)

    def at(self, nodes: Indices) -> Self:
        """Return the marginal with its constants taken from the given nodes, in their shape."""
        return type(self)(*(c[nodes] if np.ndim(c) else c for c in vars(self).values()))

    @property
    def axes(self) -> int:
        """How many axes the constants have; none if they are the same at every node."""
        return max(np.ndim(constant) for constant in vars(self).values())

    @property
    def states(self) -> States | None:
        """The states at each node, if the quantity is discrete."""
        return None


def _from_tails(below: Array, above: Array) -> Array:
    return np.where(below < above, ndtri(below), -ndtri(above))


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
        return np.asarray(-0.5 * self.to_standard(x) ** 2 - np.log(self.scale) - LOG_ROOT_TWO_PI)


@dataclass(frozen=True)
class LognormalMarginal(NormalMarginal):
    """The exponential of a normal quantity with this location and scale."""

    def from_standard(self, u: Array) -> Array:
        return np.exp(super().from_standard(u))

    def to_standard(self, x: Array) -> Array:
        return super().to_standard(np.log(x))

    def log_density(self, x: Array) -> Array:
        return super().log_density(x) - np.log(x)


@dataclass(frozen=True)
class ExtremeMarginal(Marginal):
    """The generalised extreme value family, which is Gumbel's at shape 0."""

    location: Array
    scale: Array
    shape: Array

    def from_standard(self, u: Array) -> Array:
        return self.location - self.scale * special.boxcox(-log_ndtr(u), -self.shape)

    def to_standard(self, x: Array) -> Array:
        return ndtri_exp(-np.exp(-self._reduced(x)))

    def log_density(self, x: Array) -> Array:
        reduced = self._reduced(x)
        return -(1 + self.shape) * reduced - np.exp(-reduced) - np.log(self.scale)

    def _reduced(self, x: Array) -> Array:
        y = (x - self.location) / self.scale
        if not self.shape.any():
            return y
        return np.where(self.shape == 0, y, np.log1p(self.shape * y) / self.shape)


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


@dataclass(frozen=True)
class BetaMarginal(Marginal):
    lower: Array
    width: Array
    a: Array
    b: Array

    def from_standard(self, u: Array) -> Array:
        near, far = np.where(u < 0, self.a, self.b), np.where(u < 0, self.b, self.a)
        inset = self.width * special.betaincinv(near, far, ndtr(-np.abs(u)))
        return np.where(u < 0, self.lower + inset, self.lower + self.width - inset)

    def to_standard(self, x: Array) -> Array:
        y, rest = (x - self.lower) / self.width, (self.lower + self.width - x) / self.width
        below, above = special.betainc(self.a, self.b, y), special.betainc(self.b, self.a, rest)
        return _from_tails(below, above)

    def log_density(self, x: Array) -> Array:
        y = (x - self.lower) / self.width
        kernel = (self.a - 1) * np.log(y) + (self.b - 1) * np.log1p(-y)
        return np.asarray(kernel - special.betaln(self.a, self.b) - np.log(self.width))


@dataclass(frozen=True)
class TruncatedMarginal(Marginal):
    """A normal distribution with this location and scale, cut off at the bounds."""

    location: Array
    scale: Array
    lower: Array
    upper: Array

    def from_standard(self, u: Array) -> Array:
        a, b = self._reduced(self.lower), self._reduced(self.upper)
        below, above = log_ndtr(u), log_ndtr(-u)
        left = np.logaddexp(log_ndtr(a) + above, log_ndtr(b) + below)
        right = np.logaddexp(log_ndtr(-a) + above, log_ndtr(-b) + below)
        y = np.where(left < right, ndtri_exp(left), -ndtri_exp(right))
        return np.clip(self.location + self.scale * y, self.lower, self.upper)

    def to_standard(self, x: Array) -> Array:
        a, y, b = self._reduced(self.lower), self._reduced(x), self._reduced(self.upper)
        below, above, whole = log_mass(a, y), log_mass(y, b), log_mass(a, b)
        return np.where(below < above, ndtri_exp(below - whole), -ndtri_exp(above - whole))

    def log_density(self, x: Array) -> Array:
        whole = log_mass(self._reduced(self.lower), self._reduced(self.upper))
        inside = -0.5 * self._reduced(x) ** 2 - (np.log(self.scale) + LOG_ROOT_TWO_PI + whole)
        return np.where((x < self.lower) | (x > self.upper), -np.inf, inside)

    def _reduced(self, x: Array) -> Array:
        return (x - self.location) / self.scale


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
