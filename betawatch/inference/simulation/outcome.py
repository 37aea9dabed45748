"""What a simulation leaves behind: weighted points, which later readings can weight anew."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.sampling.weights import log_sum


@dataclass(frozen=True)
class Cloud:
    """Points of an event, shape (rows, points), whose weights sum to each row's integral."""

    log_weights: Array
    error: Array  # of each row's integral, relative
    theta: Array  # (rows × points, parameters)
    responses: dict[str, Array]
    log_likelihood: Array  # of the readings that the weights allow for

    @property
    def log_mass(self) -> Array:
        return log_sum(self.log_weights)

    def given(self, evidence: Evidence) -> tuple[Self, float]:
        """Return the cloud for other readings, and the share of its points that still count."""
        at = ParameterBatch(evidence.model, self.theta)
        at.responses = self.responses
        now = log_likelihood(evidence, at).reshape(self.log_weights.shape)
        with np.errstate(invalid="ignore"):
            is_possible = np.isfinite(self.log_weights + self.log_likelihood)
            change = np.where(is_possible, now - self.log_likelihood, -np.inf)
            used = change[np.isfinite(self.log_mass)]
            size = np.exp(2 * log_sum(used) - log_sum(2 * used))
        share = float(np.nan_to_num(size).mean() / change.shape[1]) if len(used) else 1.0
        error = np.sqrt(self.error**2 + (1 / max(share, 1e-9) - 1) / change.shape[1] * 3)
        log_weights = self.log_weights + change
        return replace(self, log_weights=log_weights, error=error, log_likelihood=now), share


def log_likelihood(evidence: Evidence, at: ParameterBatch) -> Array:
    return evidence.log_likelihood(at) + evidence.log_likelihood(at, on_structure=True)


@dataclass(frozen=True)
class Rows:
    """The posterior of some rows, and their event at each age."""

    posterior: Cloud
    events: list[Cloud]
    sides: list[Array]
    log_shares: Array  # what each row's integrals are multiplied by
    replicate: Indices

    def given(self, evidence: Evidence) -> tuple[Self, float]:
        moved = (each.given(evidence) for each in (self.posterior, *self.events))
        (posterior, *events), shares = zip(*moved, strict=True)
        return replace(self, posterior=posterior, events=events), min(shares)


@dataclass(frozen=True)
class Outcome:
    augmented: Rows
    nested: Rows | None  # None if there are no parameters
    method: str
    details: Array  # the variables' importance, then the modes' shares
    undefined: float  # the share of failures at which the limit state is undefined
    places: tuple[Array, Array] | None

    def given(self, evidence: Evidence) -> tuple[Self, float]:
        augmented, share = self.augmented.given(evidence)
        nested, other = self.nested.given(evidence) if self.nested else (None, 1.0)
        return replace(self, augmented=augmented, nested=nested), min(share, other)
