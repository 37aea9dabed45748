"""Points of the parameters, and the weights that readings give them."""

from dataclasses import dataclass
from math import inf, log
from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.ageing import AGE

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
    # Some of the points, with the variables of this very structure, if a channel reads those.
    structure: tuple[Indices, ParameterBatch] | None = None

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
        size = 1 / float(values.dot(values)) if inside else 0.0
        return Weights(values, size, top + log(total), 1 - inside / total)


class Failures(NamedTuple):
    """The posterior given failure or, where that is the rarer event, given survival.

    Multiplying the posterior by h multiplies that event's probability by the ratio of h's mean
    over these points to its mean over the posterior's own.
    """

    side: float  # 1 for failure, and -1 for survival
    log_probability: float  # of that event
    batch: ParameterBatch  # with what the channels read of this structure, if the posterior has it
    weights: Array  # they sum to 1


def scatter(residuals: Array) -> Array:
    """Return the standard error of a sum over replicates, whose parts add up to 0."""
    return np.asarray(np.sqrt((residuals**2).sum(axis=-1) * REPLICATES / (REPLICATES - 1)))


def defined_at(batch: ParameterBatch, age: float) -> Mask | None:
    """Return where every variable has a distribution, or None if that is everywhere."""
    model, theta = batch.model, batch.theta
    given = {AGE: np.asarray(age)} if model.ages else {}
    joint = ParameterBatch(model, theta, given=given).joint(tuple(model.acting_variables))
    medians = joint.from_standard(np.zeros((1, len(joint.marginals))))
    defined = np.isfinite(sum(medians.values()) + theta.sum(axis=1))
    return None if defined.all() else defined
