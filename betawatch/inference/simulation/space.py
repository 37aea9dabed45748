"""The posterior over this very structure, in the standard normal space of all that is unknown.

In the augmented form the parameters are the first axes. In the nested form they are fixed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Self

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.responses import Responses
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.model.worst_draw import ready_to_solve
from betawatch.sampling import streams
from betawatch.sampling.mixture import log_standard_normal
from betawatch.sampling.proposal import propose
from betawatch.sampling.weights import normalise

_BOUND_PENALTY = 1e9  # the log-likelihood lost by breaking a sharp bound by its own size


def log_structure_likelihood(evidence: Evidence, at: ParameterBatch) -> Array:
    """Beyond a sharp bound it is not -inf but a steep slope, down which a search can come."""
    total: Array = np.zeros(at.count)
    for term in _responses(evidence):
        total += -_BOUND_PENALTY * term.violation(at) if term.is_sharp else term.log_likelihood(at)
    return total


def _responses(evidence: Evidence) -> list[Responses]:
    terms = evidence.terms.values()
    return [term for term in terms if isinstance(term, Responses) and term.on_structure]


@dataclass(frozen=True)
class Space:
    evidence: Evidence
    model: CompiledModel
    centre: Array  # the parameters' scores are centre + factor @ (their axes)
    factor: Array
    age: float = 0.0
    fixed: Array | None = None  # each run's parameters, in the nested form

    @classmethod
    def of(cls, evidence: Evidence, age: float) -> Self:
        """Return the augmented space, scaled to what is known of the parameters by themselves."""
        model = ready_to_solve(evidence.model)
        count = len(model.parameters)
        space = cls(evidence, model, np.zeros(count), np.eye(count), age)

        def log_density(u: Array) -> Array:
            at = ParameterBatch(model, model.theta(u))
            with np.errstate(all="ignore"):
                scatter = sum(term.log_scatter(at) for term in space.measurements)
            return np.fmax(log_standard_normal(u) + evidence.log_likelihood(at) + scatter, -np.inf)

        if not count or not (proposal := propose(log_density, count)):
            return space
        u, log_proposal = proposal.mixture.draw(8192, streams.PARAMETER_SCALING())
        weights = normalise(log_density(u) - log_proposal)
        covariance = np.atleast_2d(np.cov(u.T, aweights=weights, ddof=0))
        if np.abs(weights @ u).max() < 0.05 and np.abs(covariance - np.eye(count)).max() < 0.1:
            return space
        return cls(evidence, model, weights @ u, np.linalg.cholesky(covariance), age)

    @property
    def free(self) -> int:
        """How many of the axes are parameters."""
        return len(self.centre) if self.fixed is None else 0

    @cached_property
    def axes(self) -> dict[str, slice]:
        """Those of each variable that the limit state or a channel uses."""
        model = self.model
        seen = model.variables_in(model.channels[k].quantity for k in model.structure_channels)
        names = [name for name in model.variables if name in {*seen, *model.acting_variables}]
        factors = model.field_factors
        sizes = [factors[k].shape[1] if k in factors else model.entries(k) or 1 for k in names]
        ends = list(accumulate(sizes, initial=self.free))
        return dict(zip(names, map(slice, ends, ends[1:]), strict=False))

    @property
    def dimension(self) -> int:
        return max((int(axes.stop) for axes in self.axes.values()), default=max(self.free, 1))

    @cached_property
    def measurements(self) -> list[Responses]:
        terms = _responses(self.evidence)
        return [term for term in terms if term.relation == "equal" and term.channel.measures]

    def take(self, part: slice | Indices) -> Self:
        return self if self.fixed is None else replace(self, fixed=self.fixed[part])

    def parameter_scores(self, u: Array) -> Array:
        return np.asarray(self.centre + u[..., : len(self.centre)] @ self.factor.T)

    def at(self, u: Array) -> ParameterBatch:
        """Return the parameters and variables at the points of all runs, one run after another."""
        model, flat = self.model, u.reshape(-1, u.shape[-1])
        if self.fixed is None:
            theta = model.theta(self.parameter_scores(flat))
        else:
            theta = self.fixed.repeat(u.shape[1], axis=0)
        scores, factors = {}, model.field_factors
        for name, axes in self.axes.items():
            score = flat[:, axes].T if model.entries(name) else flat[:, axes.start]
            scores[name] = factors[name] @ score if name in factors else score
        given = {AGE: np.asarray(self.age)} if AGE in model.outside_names else {}
        return ParameterBatch(model, theta, scores, given)

    def log_weight(self, u: Array, at: ParameterBatch) -> Array:
        """Return the log of the posterior's density over the standard normal one."""
        with np.errstate(all="ignore"):
            total = log_structure_likelihood(self.evidence, at)
            for name in self.axes:  # parameters that give a variable no distribution are left out
                total += 0 * at.scope[name].reshape(-1, at.count)[0]
        total = total.reshape(u.shape[:2])
        if self.free:
            total += self.evidence.log_likelihood(at).reshape(total.shape)
            scores, axes = self.parameter_scores(u), u[..., : self.free]
            total += log_standard_normal(scores) - log_standard_normal(axes)
            total += np.log(np.diag(self.factor)).sum()  # so that the weights sum to the evidence
        return np.where(np.isfinite(total), total, -np.inf)

    def residuals(self, u: Array) -> Array:
        """Return the measurements' standardised residuals, shape (runs, points, residuals)."""
        at = self.at(u)
        with np.errstate(all="ignore"):
            residuals = np.concatenate([term.residuals(at) for term in self.measurements])
        return residuals.T.reshape(*u.shape[:2], -1)
