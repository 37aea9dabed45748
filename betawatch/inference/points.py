"""Weighted points of the posterior. New readings only change the weights."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.sampling.mixture import Mixture, log_standard_normal
from betawatch.sampling.weights import normalise

REPLICATES = 8


def log_posterior(evidence: Evidence, u: Array) -> Array:
    """Return the log density in standard space, up to a constant."""
    hypotheses = ParameterBatch(evidence.model, evidence.model.theta(u))
    return log_standard_normal(u) + evidence.log_likelihood(hypotheses)


@dataclass
class Points:
    """The points come in independent replicates, whose scatter gives the integration error."""

    u: Array
    theta: Array
    replicate: Indices
    log_weights: Array
    defined: Mask  # whether every variable of the limit state has a distribution there
    hypotheses: ParameterBatch
    log_prior: Array | float = 0.0  # the weights without any reading

    @classmethod
    def lay(cls, evidence: Evidence, proposal: Mixture, count: int, age: float) -> Self:
        model, rng = evidence.model, np.random.default_rng(1)
        draws = [proposal.draw(count // REPLICATES, rng) for _ in range(REPLICATES)]
        u, log_proposal = (np.concatenate(parts) for parts in zip(*draws, strict=True))
        log_weights = log_posterior(evidence, u) - log_proposal
        # A point that has been ruled out stays so, unless readings are forgotten.
        forgets = any(channel.memory for channel in model.channels.values())
        kept = np.flatnonzero((log_weights > log_weights.max() - 200) | forgets)
        u, theta, replicate = u[kept], model.theta(u[kept]), kept // len(draws[0][0])
        at, log_prior = ParameterBatch(model, theta), log_standard_normal(u) - log_proposal[kept]
        return cls(
            u, theta, replicate, log_weights[kept], _defined(model, theta, age), at, log_prior
        )

    def reweight(self, evidence: Evidence, news: Evidence | None) -> None:
        """Use the news alone, if that is all the evidence has gained."""
        if news is None:
            self.log_weights = self.log_prior + evidence.log_likelihood(self.hypotheses)
        else:
            self.log_weights = self.log_weights + news.log_likelihood(self.hypotheses)

    def weights(self) -> tuple[Array, float]:
        """Return the defined points' weights, which sum to 1, and the share left out."""
        everywhere = normalise(self.log_weights) if len(self.u) else self.log_weights
        if self.defined.all():
            return everywhere, 0.0
        inside = float(everywhere @ self.defined)
        return everywhere * self.defined / (inside or 1), 1 - inside


def _defined(model: CompiledModel, theta: Array, age: float) -> Mask:
    given = {AGE: np.asarray(age)} if model.ages else {}
    joint = ParameterBatch(model, theta, given=given).joint(tuple(model.acting_variables))
    medians = joint.from_standard(np.zeros((1, len(joint.marginals))))
    return np.asarray(np.isfinite(sum(medians.values()) + theta.sum(axis=1)))
