"""Points of the parameters, and the weights that readings give them."""

from dataclasses import dataclass
from functools import cached_property
from math import inf, log
from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.likelihood.parameter_batch import ParameterBatch

REPLICATES = 8


class Weights(NamedTuple):
    values: Array  # they sum to 1, or are all 0 if no point is possible
    effective_size: float
    log_evidence: float
    undefined: float  # the probability left out, of parameters that give no valid distribution


@dataclass(frozen=True, eq=False)
class Points:
    """They come in independent replicates, whose scatter gives the integration error."""

    batch: ParameterBatch
    log_prior: Array  # the log weights with no reading
    replicate: Indices
    defined: Mask | None = None  # whether every variable has a distribution there; None if all do

    @property
    def theta(self) -> Array:
        return self.batch.theta

    def weights(self, log_likelihood: Array) -> Weights:
        values = self.log_prior + log_likelihood
        if not (top := float(values.max(initial=-inf))) > -inf:
            return Weights(np.zeros(len(values)), 0.0, -inf, 0.0)
        values -= top
        total = inside = float(np.exp(values, out=values).sum())
        if self.defined is not None:
            values *= self.defined
            inside = float(values.sum())
        values *= 1 / inside if inside else 0
        values.flags.writeable = False
        size = 1 / float(values @ values) if inside else 0.0
        return Weights(values, size, top + log(total), 1 - inside / total)

    def moments(self, weights: Array) -> tuple[list[float], list[float]]:
        """Return each parameter's mean and standard deviation."""
        centre, powers = self._powers
        sums = (powers @ weights).tolist()
        gaps, squares = sums[: len(centre)], sums[len(centre) :]
        return (
            [origin + gap for origin, gap in zip(centre, gaps, strict=True)],
            [max(square - gap * gap, 0) ** 0.5 for gap, square in zip(gaps, squares, strict=True)],
        )

    @cached_property
    def _powers(self) -> tuple[list[float], Array]:
        """The values and their squares, about a centre so that no digits are lost."""
        centre = np.median(self.theta[:: max(len(self.theta) // 256, 1)], axis=0)
        gaps = np.clip(self.theta - centre, -1e150, 1e150).T
        return centre.tolist(), np.ascontiguousarray(np.concatenate([gaps, gaps * gaps]))
