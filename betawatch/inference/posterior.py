"""What is known of the parameters and of failure, given the readings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from betawatch.arrays import Array
from betawatch.errors import AnalysisError, ReadingError
from betawatch.inference.points import Points, Weights
from betawatch.inference.risk import Risk
from betawatch.likelihood.columns import read_columns
from betawatch.likelihood.evidence import Evidence
from betawatch.model.compiled import CompiledModel
from betawatch.model.values import Value
from betawatch.sampling.weights import weighted_quantiles
from betawatch.tolerances import FEWEST_EFFECTIVE_POINTS

Quantity = Callable[[Mapping[str, Array]], ArrayLike]  # of the parameters and expressions by name
# From the evidence, the weights that it gives, and the risk at earlier weights.
Integrator = Callable[[Evidence, Array, Risk | None], Risk | None]


@dataclass(frozen=True, eq=False)
class Posterior:
    """Weighted points of the parameters, whichever engine made them. It never changes."""

    evidence: Evidence
    points: Points
    weights: Weights
    risk: Risk | None  # None if these points cannot say
    integrator: Integrator | None  # None if the points serve only the readings they were made for

    @property
    def model(self) -> CompiledModel:
        return self.points.batch.model

    @property
    def log_evidence(self) -> float:
        """The log probability density of the readings under the model."""
        return self.weights.log_evidence + self.evidence.log_constant

    def given(self, evidence: Evidence) -> Self:
        """Return the posterior for other readings, which are all that count, on the same points.

        The further they move it, the smaller ``weights.effective_size`` is.
        """
        if not self.integrator:
            raise AnalysisError("these points cannot be weighted for other readings.")
        weights = self.points.weights(self._log_likelihood(evidence))
        is_enough = weights.effective_size >= FEWEST_EFFECTIVE_POINTS
        is_enough &= evidence.ages_like(self.evidence)  # or else β has moved at every point
        risk = self.integrator(evidence, weights.values, self.risk) if is_enough else None
        return type(self)(evidence, self.points, weights, risk, self.integrator)

    def with_risk(self, risk: Risk | None) -> Self:
        return type(self)(self.evidence, self.points, self.weights, risk, self.integrator)

    def expectation(self, quantity: Quantity) -> float:
        values, weights = self._values(quantity)
        return float(weights @ values)

    def quantiles(self, quantity: Quantity, levels: ArrayLike) -> Array:
        return weighted_quantiles(*self._values(quantity), np.asarray(levels, dtype=float))

    def predict(self, channel: str, reading: Value, **covariates: float) -> float:
        """Return the probability that a channel's next reading is this, or a number's density.

        So a bound gives the predictive distribution function, as in ``{"below": 40}``.
        """
        model, batch = self.model, self.points.batch
        if channel in model.structure_channels and channel not in batch.responses:
            raise AnalysisError(f'these points do not hold what "{channel}" reads.')
        if channel in model.wandering:
            raise AnalysisError(f'a reading on "{channel}" depends on those before it.')
        if missing := [
            each for each in model.covariates.get(channel, ()) if each not in covariates
        ]:
            raise ReadingError(f"{channel}: give the value of {' and '.join(missing)} too.")
        given = {name: np.array([value]) for name, value in covariates.items()}
        evidence = Evidence(model)
        evidence.add(read_columns(model, {channel: [reading]}), given)
        if evidence.waiting:
            raise AnalysisError("this data set needs its first stage before it can be predicted.")
        if evidence.impossible:
            return 0.0
        logs = self._log_likelihood(evidence) + evidence.log_constant
        return float(self.weights.values @ np.exp(logs))

    def _values(self, quantity: Quantity) -> tuple[Array, Array]:
        """Leave out the points with no weight, at which a quantity may have no value."""
        weights = self.weights.values
        values = np.broadcast_to(quantity(self.points.batch.scope), weights.shape)
        return values[weights > 0], weights[weights > 0]

    def _log_likelihood(self, evidence: Evidence) -> Array:
        batch = self.points.batch
        total = evidence.log_likelihood(batch)
        return (
            total + evidence.log_likelihood(batch, on_structure=True) if batch.responses else total
        )
