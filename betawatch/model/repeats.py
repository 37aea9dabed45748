"""Variables that are drawn many times in the reference period, and their extreme draws.

A number of 1 or more is a fixed count n, and the largest draw has the distribution Fⁿ. A formula,
or a number below 1, is the mean count n of a Poisson process, and it has exp(−n (1 − F)).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import PlainValidator
from scipy.special import log_ndtr, ndtri, ndtri_exp

from betawatch.arrays import Array, Indices, Mask
from betawatch.model.expression import check_formula, parse
from betawatch.model.joint import Correlation, Joint
from betawatch.model.marginals import Marginal

MOST_REPEATS = 1e12


def _check_repeats(given: object) -> str | float | None:
    repeats = None if given is None else check_formula(given)
    if isinstance(repeats, float) and not 0 < repeats <= MOST_REPEATS:
        raise ValueError(f"should be above 0, and at most {MOST_REPEATS:g}.")
    return repeats


Repeats = Annotated[str | float | None, PlainValidator(_check_repeats)]


def is_rate(repeats: Repeats) -> bool:
    return repeats is not None and (isinstance(repeats, str) or repeats < 1)


def describe_repeats(repeats: Repeats) -> str:
    if repeats in (None, 1):
        return ", drawn once" if repeats else ""
    count = repeats if isinstance(repeats, str) else f"{repeats:g}"
    if is_rate(repeats):
        return f", the worst of a Poisson number of draws with the mean {count}"
    return f", the worst of {count} draws"


class Extreme(NamedTuple):
    """Which draw of a repeated variable the limit state sees."""

    sign: int | tuple[int, ...] = 1  # 1 for the largest and -1 for the smallest, or one an entry
    quiet_score: float | None = None  # of its value in a period with no event; None if that is 0
    opposite_of: str = ""  # the variable that is the other extreme of the same draws

    def marginal(
        self, draw: Marginal, repeats: str | float, scope: Mapping[str, Array]
    ) -> Marginal:
        sign, count = np.array(self.sign, dtype=float), parse(repeats)(scope)
        if sign.ndim:
            sign = sign.reshape(-1, *[1] * getattr(scope, "depth", 0))
        if is_rate(repeats):
            return PoissonExtreme(draw, np.maximum(count, 1e-300), sign, self.quiet_score)
        return ExtremeDraw(draw, count, sign)


@dataclass(frozen=True)
class ExtremeDraw(Marginal):
    """The largest or, with the ``sign`` -1, the smallest of ``count`` independent draws.

    A draw's level is the chance that another is less extreme. Levels are uniform, and kept as logs.
    """

    draw: Marginal
    count: Array
    sign: Array

    def from_standard(self, u: Array) -> Array:
        return self._value(self._log_level(u))

    def with_opposite(self, u: Array, v: Array) -> tuple[Array, Array]:
        """Return this extreme and the other. The other levels lie evenly below this one's."""
        level = self._log_level(u)
        share = -np.expm1(log_ndtr(-self.sign * v) / (self.count - 1))
        return self._value(level), self._value(level + np.log(share))

    def to_standard(self, x: Array) -> Array:
        return self.sign * ndtri_exp(self._log_none_beyond(x))

    def log_density(self, x: Array) -> Array:
        others = (self.count - 1) / self.count * self._log_none_beyond(x)
        return np.asarray(self.draw.log_density(x) + others + np.log(self.count))

    def at(self, nodes: Indices) -> Self:
        count = self.count[nodes] if self.count.ndim else self.count
        return replace(self, draw=self.draw.at(nodes), count=count)

    @property
    def axes(self) -> int:
        return max(self.draw.axes, self.count.ndim)

    def _log_level(self, u: Array) -> Array:
        return np.asarray(log_ndtr(self.sign * u) / self.count)

    def _log_none_beyond(self, x: Array) -> Array:
        return np.asarray(log_ndtr(self.sign * self.draw.to_standard(x)) * self.count)

    def _value(self, log_level: Array) -> Array:
        return self.draw.from_standard(self.sign * ndtri_exp(log_level))


@dataclass(frozen=True)
class PoissonExtreme(ExtremeDraw):
    """The same for a Poisson number of draws, whose levels leave an exponential gap at each end.

    If the gap at the top is over 1, the period has no event.
    """

    quiet_score: float | None

    def from_standard(self, u: Array) -> Array:
        gap = -self._log_level(u)
        return self._unless(gap >= 1, -ndtri(gap))

    def with_opposite(self, u: Array, v: Array) -> tuple[Array, Array]:
        """Each half of the levels is searched from its own end, so each score has its own tail.

        If one half is empty, its search goes on into the other, as far as the draw found there.
        """
        top, bottom = -self._log_level(u), -self._log_level(-v)
        first, second = -ndtri(np.minimum(top, 1)), ndtri(np.minimum(bottom, 1))
        is_quiet = (top >= 0.5) & (bottom >= 0.5)
        own = np.where(top < 0.5, first, np.maximum(first, second))
        other = np.where(bottom < 0.5, second, np.minimum(first, second))
        return self._unless(is_quiet, own), self._unless(is_quiet, other)

    def log_density(self, x: Array) -> Array:
        return np.asarray(self.draw.log_density(x) + self._log_none_beyond(x) + np.log(self.count))

    def _log_none_beyond(self, x: Array) -> Array:
        return np.asarray(self.count * np.expm1(log_ndtr(self.sign * self.draw.to_standard(x))))

    def _unless(self, is_quiet: Mask, score: Array) -> Array:
        x = self.draw.from_standard(self.sign * np.where(is_quiet, self.quiet_score or 0.0, score))
        return np.where(is_quiet & (self.quiet_score is None), 0 * x, x)


class JointExtremes(Joint):
    """Quantities among which some are the two extremes of the same draws."""

    def __init__(
        self,
        marginals: Mapping[str, Marginal],
        correlation: Sequence[Correlation],
        opposites: Mapping[str, str],
    ) -> None:
        super().__init__(marginals, correlation)
        self._pairs = [(a, b) for a, b in opposites.items() if a in marginals and b in marginals]

    def from_standard(self, u: Array, nodes: Indices | None = None) -> dict[str, Array]:
        values = super().from_standard(u, nodes)
        scores = dict(zip(self.marginals, np.moveaxis(u, -1, 0), strict=True))
        for second, first in self._pairs:
            extreme = self.marginals[first] if nodes is None else self.marginals[first].at(nodes)
            assert isinstance(extreme, ExtremeDraw)
            with np.errstate(all="ignore"):
                values[first], values[second] = extreme.with_opposite(scores[first], scores[second])
        return values
