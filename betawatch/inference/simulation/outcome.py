"""What a simulation leaves behind: weighted points, which later readings can weight anew."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr

from betawatch.arrays import Array, Indices
from betawatch.inference.risk import clear_gap
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.compiled import CompiledModel
from betawatch.reliability.result import BETA_LIMIT, beta_error, beta_of, tolerance_scale
from betawatch.sampling.weights import log_sum, normalise


class Structure(NamedTuple):
    """See ``Points.structure``. It has no model, since a user's function cannot leave a worker."""

    chosen: Indices
    theta: Array
    scores: Mapping[str, Array]
    responses: dict[str, Array]

    def of(self, model: CompiledModel) -> tuple[Indices, ParameterBatch]:
        batch = ParameterBatch(model, self.theta, self.scores)
        batch.responses = self.responses
        return self.chosen, batch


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

    @property
    def theta(self) -> Array:
        """That of each nested row."""
        return self.posterior.theta[:: self.posterior.log_weights.shape[1]]

    def betas(self, age: int) -> Array:
        with np.errstate(invalid="ignore"):
            return self.sides[age] * beta_of(self.events[age].log_mass - self.posterior.log_mass)

    def mean(self, age: int) -> tuple[float, float]:
        """Return β of the ratio of the means, and its standard error from the replicates."""
        weights, errors = (
            normalise(self.posterior.log_mass + self.log_shares),
            self.events[age].error,
        )
        beta = np.where(weights > 0, self.betas(age), 0)
        side = 1.0 if weights @ np.exp(log_ndtr(-beta)) <= 0.5 else -1.0
        with np.errstate(divide="ignore"):
            logs = np.log(weights) + log_ndtr(-side * beta)
        log_mean, risk = float(log_sum(logs)), normalise(logs)
        if beta_of(log_mean) > BETA_LIMIT - 1:
            return side * BETA_LIMIT, np.inf if np.isinf(errors).any() else 0.0
        residuals = np.bincount(self.replicate, risk - weights)
        scatter = np.sqrt((residuals**2).sum() * len(residuals) / (len(residuals) - 1))
        # A few replicates may agree by luck, so their own errors are a floor.
        counts = (self.sides[age] == side) & (risk > 0)
        floor = 0.7 * np.linalg.norm(risk[counts] * np.minimum(errors[counts], 1e3))
        error = beta_error(log_mean, max(scatter, floor)) / tolerance_scale(beta_of(log_mean))
        return side * float(beta_of(log_mean)), float(error)

    def disagreement(self, other: "Rows", age: int) -> float:
        """Rows that disagree on the mean have missed something that their scatter does not show."""
        (first, error), (second, its_error) = self.mean(age), other.mean(age)
        return clear_gap(first, second, float(np.hypot(error, its_error)))


@dataclass(frozen=True)
class Outcome:
    augmented: Rows
    nested: list[Rows]  # none with no parameters; a second set is larger, and only for the present
    method: str
    details: Array  # the variables' importance, then the modes' shares
    undefined: float  # the share of failures at which the limit state is undefined
    places: tuple[Array, Array] | None
    summaries: float  # the error that the summaries of readings bring
    structure: Structure | None

    def nested_at(self, age: int) -> Rows | None:
        return self.nested[0 if age else -1] if self.nested else None

    def given(self, evidence: Evidence) -> tuple[Self, float]:
        moved = (each.given(evidence) for each in (self.augmented, *self.nested))
        (augmented, *nested), shares = zip(*moved, strict=True)
        return replace(self, augmented=augmented, nested=nested), min(shares)
