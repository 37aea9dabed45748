"""Points that follow the posterior, with β from the surface.

They are kept from one update to the next, and only weighted anew. They are replaced when their
effective number has halved, when the readings have doubled, or when the surface or the age has
changed. A reading that tells of an effective age moves β at every point, and so replaces them too.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from betawatch.arrays import Array
from betawatch.durations import YEAR
from betawatch.inference.audit import Claim
from betawatch.inference.engine import Basis
from betawatch.inference.integrals import Integrals
from betawatch.inference.points import REPLICATES, Points, Weights, defined_at
from betawatch.inference.posterior import Posterior
from betawatch.inference.risk import Errors
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.compiled import CompiledModel
from betawatch.reliability.result import BETA_LIMIT
from betawatch.sampling import streams
from betawatch.sampling.mixture import Mixture, log_standard_normal
from betawatch.sampling.proposal import Proposal, propose
from betawatch.sampling.weights import effective_size, normalise, resample
from betawatch.surrogate.drivers import Drivers
from betawatch.surrogate.grid import Grid, SurfaceValues
from betawatch.tolerances import ACCEPTABLE_ERROR, FEWEST_EFFECTIVE_POINTS, INTEGRATION_ERROR

_COUNTS = (4096, 16384, 65536)
# With an effective age: the points of a forecast, and how many of its ages get some of their own.
_WANDERING, _TAILS = 16384, 4
_AGED = 0.02  # of the horizon, after which its risk may lie at other points
_CERTAIN_FAILURE = -4.0  # a β
_RULED_OUT = 200  # how far below the best a point's log weight must be for it to be dropped


class _Laid(NamedTuple):
    """Points, as they were for the readings that they were laid for."""

    u: Array
    points: Points
    weights: Weights
    integrals: Integrals
    errors: Errors
    drawn: tuple[Mixture, int]


class _Yardstick(NamedTuple):
    """How good the points were when they were last laid afresh, and at which age."""

    effective_size: float
    error: float
    age: float

    def admits(self, weights: Weights, errors: Errors) -> bool:
        most = 1.5 * max(self.error, INTEGRATION_ERROR)
        return weights.effective_size > self.effective_size / 2 and errors.integration < most


class AdaptivePoints:
    def __init__(self, model: CompiledModel, grid: Grid) -> None:
        self._model, self._grid = model, grid
        # Its own, since assets whose parameters differ may share a grid.
        self._drivers = Drivers(model) if model.ages else None
        self.proposal: Proposal | None = None
        self._proposed_for: tuple[Hashable, float] | None = None  # the evidence's revision and size
        self._laid: _Laid | None = None
        self._yardstick = _Yardstick(np.inf, 0.0, np.inf)
        self._laid_for: tuple[tuple[float, ...], int] = (), 0  # the ages, the surface's revision
        self._posterior: Posterior | None = None
        self._revision: Hashable = None

    @property
    def count(self) -> int:
        return len(self._laid.u) if self._laid else 0

    @property
    def nbytes(self) -> int:
        """A point has some twenty numbers, and five for each parameter."""
        if not (laid := self._laid):
            return 0
        in_forecast = len(laid.u[laid.integrals.in_forecast]) * (len(laid.integrals.tables) - 1)
        return 8 * ((20 + 5 * len(self._model.parameters)) * len(laid.u) + 5 * in_forecast)

    def posterior(self, evidence: Evidence, basis: Basis) -> Posterior | None:
        """Return None if it cannot be found."""
        surface = basis.ages, self._grid.surface_revision
        if surface != self._laid_for or basis.revision != self._revision:
            self._posterior = self._reweighted(evidence) if surface == self._laid_for else None
            self._revision, self._laid_for = basis.revision, surface
            self._posterior = self._posterior or self._replaced(evidence, basis)
        return self._posterior

    def refine(self, age: int, tolerance: float, *, urgent: bool) -> None:
        """Ask the grid for a patch where the surface's error counts, at one of the ages."""
        if (laid := self._laid) and self._posterior:
            rows = laid.integrals.in_forecast if age else slice(None)
            weights = laid.integrals.at_age(age, self._posterior.weights.values)
            shares = laid.integrals.tables[age].error_shares(weights, tolerance)
            u = self._on_grid(laid.u[rows], laid.points.theta[rows], self._laid_for[0][age])[0]
            if self._model.ages:  # with no spread at all, patches would never count as alike
                u += 0.05 * np.cos(np.arange(u.size)).reshape(u.shape)
            self._grid.refine(u, weights, shares, urgent=urgent)

    def claim(self) -> Claim:
        """Return a sample of the present points, for an audit."""
        assert self._laid
        assert self._posterior
        weights, theta = self._posterior.weights.values, self._laid.points.theta
        table = self._laid.integrals.tables[0]
        bulk, tail = resample(weights, 768), resample(table.pf_shares(weights), 256)
        return Claim(theta[bulk], table.beta[bulk], table.surface_error[bulk], theta[tail])

    def on_grid(self, theta: Array) -> tuple[Array, Array]:
        """Return the grid's own scores and values for parameters, at the present age."""
        return self._on_grid(self._model.scores(theta.T).T, theta, self._laid_for[0][0])

    def surface(self, u: Array, theta: Array, age: float) -> SurfaceValues:
        u, theta = self._on_grid(u, theta, age)
        values, is_undefined = self._grid.surface_at(u, theta), np.isnan(theta).any(axis=1)
        # That counts as failure, as it does inside the limit state.
        values.beta[is_undefined], values.surface_error[is_undefined] = -BETA_LIMIT, 0
        values.doubt[is_undefined] = np.inf
        return values

    def _on_grid(self, u: Array, theta: Array, age: float) -> tuple[Array, Array]:
        if not self._drivers:
            return u, theta
        values = self._drivers(theta, age, self._model)
        priors = self._grid.model.prior.marginals.values()
        with np.errstate(all="ignore"):
            scores = [prior.to_standard(x) for prior, x in zip(priors, values.T, strict=True)]
        return np.clip(np.nan_to_num(np.column_stack(scores)), -1e3, 1e3), values

    def _is_near(self, evidence: Evidence) -> bool:
        size = self._proposed_for[1] if self._proposed_for else np.nan
        return size / 2 - 2 <= evidence.size <= 2 * size + 8

    def _reweighted(self, evidence: Evidence) -> Posterior | None:
        """Return the posterior on the present points, if they still serve."""
        last = self._posterior
        if not (last and self._is_near(evidence) and evidence.ages_like(last.evidence)):
            return None
        risk = (found := last.given(evidence)).risk
        return found if risk and self._yardstick.admits(found.weights, risk.now.errors) else None

    def _replaced(self, evidence: Evidence, basis: Basis) -> Posterior | None:
        self._model, (now, *later) = evidence.model, basis.ages
        if not (laid := self._laid_again(evidence, now)):
            if self._proposed_for != (basis.revision, evidence.size):
                self.proposal = _propose(evidence)
                self._proposed_for = basis.revision, evidence.size
            laid = self._lay(evidence, self.proposal.mixture, now, later) if self.proposal else None
            if laid:
                self._yardstick = _Yardstick(
                    laid.weights.effective_size, laid.errors.integration, now
                )
        if not laid or laid.weights.effective_size < FEWEST_EFFECTIVE_POINTS:
            return None
        self._laid, weights = laid, laid.weights.values
        if self._model.discrepancy:
            laid.integrals.in_forecast = slice(None, None, -(-len(weights) // _WANDERING))
        for age in later:
            laid.integrals.add_age(weights, self._forecast(laid, age))
        risk = laid.integrals(evidence, weights, None)
        return Posterior(evidence, laid.points, laid.weights, risk, laid.integrals)

    def _laid_again(self, evidence: Evidence, age: float) -> _Laid | None:
        """Return the same points with a new β, if they still serve. That saves most filtering."""
        # A rough surface may have misled the search for the risk.
        is_kept = self._laid and self._laid.errors.surface < ACCEPTABLE_ERROR
        drawn, self._laid = self._laid.drawn if self._laid and is_kept else None, None
        is_fresh = abs(age - self._yardstick.age) < _AGED * self._model.horizon / YEAR
        if not (drawn and self._model.discrepancy and is_fresh and self._is_near(evidence)):
            return None
        laid = self._tabulate(evidence, age, *drawn)
        return laid if laid and self._yardstick.admits(laid.weights, laid.errors) else None

    def _forecast(self, laid: _Laid, age: float) -> SurfaceValues:
        """Where failure is certain whatever the surface's error, a forecast need not know more."""
        rows = laid.integrals.in_forecast
        values = self.surface(laid.u[rows], laid.points.theta[rows], age)
        error = np.clip(
            values.beta + values.surface_error - _CERTAIN_FAILURE, 0, values.surface_error
        )
        beta = np.maximum(values.beta, _CERTAIN_FAILURE).astype(np.float32)
        return replace(values, beta=beta, surface_error=error)

    def _lay(
        self, evidence: Evidence, posterior: Mixture, age: float, later: Sequence[float]
    ) -> _Laid | None:
        """Lay points where the posterior and the risk are, more of them until they are enough."""
        tabulate = partial(self._tabulate, evidence, age)
        laid = tabulate(posterior, _COUNTS[0])
        if laid is None or not self._model.parameters:
            return laid
        mixture = posterior = self._turned(posterior, age)
        for _ in range(4):
            weights = laid.weights.values
            shares = laid.integrals.tables[0].pf_shares(weights)
            if effective_size(shares) > 0.25 * laid.weights.effective_size or not shares.any():
                break
            # A small mean Pf comes from the posterior's far tail, which needs points of its own.
            shift = (shares - weights) @ laid.u
            mixture = posterior.blend(replace(posterior, means=posterior.means + shift), 0.4)
            laid = tabulate(mixture, _COUNTS[0]) or laid
        counts: Sequence[int] = _COUNTS
        if self._model.discrepancy and later:
            mixture, counts = self._with_later_risk(tabulate, laid, mixture, later), _COUNTS[1:]
        for count in counts:
            laid = tabulate(mixture, count) or laid
            # More points are wasted on a surface that is about to be replaced.
            aim = max(INTEGRATION_ERROR, laid.errors.surface / 2)
            if (
                laid.weights.effective_size > 10 * FEWEST_EFFECTIVE_POINTS
                and laid.errors.integration < aim
            ):
                break
        return laid

    def _with_later_risk(
        self,
        tabulate: Callable[[Mixture, int], _Laid | None],
        laid: _Laid,
        mixture: Mixture,
        ages: Sequence[float],
    ) -> Mixture:
        """Add points for the far tail of an effective age, which holds a small Pf's forecast."""
        centred = laid.u - laid.weights.values @ laid.u
        covariance = (centred.T * laid.weights.values) @ centred
        factor = np.linalg.cholesky(
            covariance + 1e-9 * np.diag(np.diag(covariance)) + 1e-30 * np.eye(len(covariance))
        )
        wider, ages = mixture, ages[:: -max(len(ages) // _TAILS, 1)]
        for _ in range(3):
            with np.errstate(divide="ignore"):
                logs = np.log(laid.weights.values)
            betas = (self.surface(laid.u, laid.points.theta, age).beta for age in ages)
            means = np.array([normalise(logs + log_ndtr(-beta)) @ laid.u for beta in betas])
            tails = replace(Mixture.around(means), factors=np.tile(factor, (len(means), 1, 1)))
            wider = mixture.blend(tails, 0.4)
            laid = tabulate(wider, _COUNTS[0]) or laid
        return wider

    def _tabulate(
        self, evidence: Evidence, age: float, mixture: Mixture, count: int
    ) -> _Laid | None:
        model, rng = self._model, streams.INTEGRATION_POINTS()
        draws = [mixture.draw(count // REPLICATES, rng) for _ in range(REPLICATES)]
        u, log_proposal = (np.concatenate(parts) for parts in zip(*draws, strict=True))
        log_prior = log_standard_normal(u) - log_proposal - np.log(len(u))
        theta = model.theta(u)
        log_likelihood = evidence.log_likelihood(ParameterBatch(model, theta))
        logs = log_prior + log_likelihood
        # A point that has been ruled out stays so, unless readings are forgotten.
        if not len(kept := np.flatnonzero((logs > logs.max() - _RULED_OUT) | model.forgets)):
            return None
        surface = self.surface(u[kept], theta[kept], age)
        order = np.argsort(surface.beta)  # so that quantiles need only a running sum
        surface = SurfaceValues(*(each[order] for each in vars(surface).values()))
        kept = kept[order]
        u, theta, replicate = u[kept], theta[kept], (kept // len(draws[0][0])).astype(np.uint8)
        batch = ParameterBatch(model, theta)
        points = Points(batch, log_prior[kept], replicate, defined_at(batch, age))
        if not (weights := points.weights(log_likelihood[kept])).effective_size:
            return None
        integrals = Integrals(points, weights.values, surface)
        errors = integrals.tables[0].errors(weights.values)
        return _Laid(u, points, weights, integrals, errors, (mixture, count))

    def _turned(self, mixture: Mixture, age: float) -> Mixture:
        """Turn each component's first axis, along which a lattice is most even, up β's slope."""
        count, dimension = mixture.means.shape
        steps = mixture.factors.transpose(0, 2, 1)
        u = (mixture.means[:, None] + np.concatenate([steps, -steps], axis=1)).reshape(
            -1, dimension
        )
        beta = self.surface(u, self._model.theta(u), age).beta.reshape(count, 2, -1)
        slopes = np.nan_to_num(beta[:, 0] - beta[:, 1])
        turns = np.linalg.qr(slopes[:, :, None], mode="complete")[0]
        return replace(mixture, factors=mixture.factors @ turns)


def _propose(evidence: Evidence) -> Proposal | None:
    def log_posterior(u: Array) -> Array:
        return log_standard_normal(u) + evidence.log_likelihood(
            ParameterBatch(model, model.theta(u))
        )

    if not (model := evidence.model).parameters:
        return Proposal(Mixture.around(np.zeros((1, 0))), "single value")
    return propose(log_posterior, len(model.parameters))
