"""Variables that are drawn many times in the reference period."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import Field
from scipy.special import log_ndtr, ndtri_exp

from betawatch.arrays import Array, Indices
from betawatch.model.marginals import Marginal
from betawatch.settings import Number

Repeats = Annotated[Number, Field(ge=1, le=1e12)] | None


def describe_repeats(repeats: Repeats) -> str:
    return f", the largest of {repeats:g} draws" if repeats else ""


@dataclass(frozen=True)
class LargestMarginal(Marginal):
    """The largest of ``count`` independent draws."""

    draw: Marginal
    count: float

    def from_standard(self, u: Array) -> Array:
        return self.draw.from_standard(ndtri_exp(log_ndtr(u) / self.count))

    def to_standard(self, x: Array) -> Array:
        return ndtri_exp(log_ndtr(self.draw.to_standard(x)) * self.count)

    def log_density(self, x: Array) -> Array:
        others = (self.count - 1) * log_ndtr(self.draw.to_standard(x))
        return np.asarray(self.draw.log_density(x) + others + np.log(self.count))

    def at(self, nodes: Indices) -> Self:
        return type(self)(self.draw.at(nodes), self.count)

    @property
    def axes(self) -> int:
        return self.draw.axes
