"""Updating on points that follow the posterior, with β from the surface.

The points are kept from one update to the next and reweighted by the new readings alone. They
move when their effective number has halved, when the readings have doubled, or when the surface
or the age has changed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from betawatch.arrays import Array
from betawatch.inference.estimate import Estimate, difference
from betawatch.inference.fits import NO_CUBIC, cubic_normal, shifted_lognormal
from betawatch.inference.integrals import Integrals
from betawatch.inference.points import Points, log_posterior
from betawatch.likelihood.evidence import Evidence
from betawatch.model.analysis import Fit
from betawatch.model.compiled import CompiledModel
from betawatch.reliability.result import BETA_LIMIT
from betawatch.sampling.mixture import Mixture
from betawatch.sampling.proposal import Proposal, propose
from betawatch.sampling.weights import effective_size
from betawatch.surrogate.grid import Grid, SurfaceValues

_COUNTS = (4096, 16384, 65536)
_TARGET = 0.004  # for the integration error
_AGREEMENT = 0.002  # between a fit and the points
_FEWEST = 50  # effective points; with fewer, even the error cannot be estimated
_FAILED = -4.0  # a β
_LANDMARKS = ndtri(np.array([0.05, 0.5, 0.95]))


@dataclass(frozen=True)
class _Laid:
    points: Points
    integrals: Integrals
    size: float
    error: float


class Adaptive:
    def __init__(self, model: CompiledModel, grid: Grid) -> None:
        self._model, self._grid, self._evidence = model, grid, Evidence(model)
        self._proposal: Proposal | None = None
        self._proposed_at = 0.0  # the size of the evidence
        self._is_proposed = False  # for the evidence as it is
        self._laid: _Laid | None = None
        self._future: list[Integrals] = []
        self._ages: tuple[float, ...] = ()
        self._surface_revision = -1

    def update(
        self, evidence: Evidence, news: Evidence | None, ages: tuple[float, ...]
    ) -> list[Estimate]:
        """Return the estimate at each age, or none if the posterior is not found."""
        self._is_proposed &= news is not None and news.is_empty
        self._evidence, size = evidence, evidence.size
        is_current = (ages, self._grid.surface_revision) == (self._ages, self._surface_revision)
        self._ages, self._surface_revision = ages, self._grid.surface_revision
        if (
            self._laid
            and is_current
            and self._proposed_at / 2 - 2 <= size <= 2 * self._proposed_at + 8
        ):
            self._laid.points.reweight(evidence, news)
            estimates, effective = self._estimates(self._laid)
            allowed = 1.5 * max(self._laid.error, _TARGET)
            if (
                estimates
                and effective > self._laid.size / 2
                and estimates[0].integration_error < allowed
            ):
                return estimates
        if not self._is_proposed:
            self._proposal, self._proposed_at, self._is_proposed = self._propose(), size, True
        self._laid = self._lay(self._proposal.mixture) if self._proposal else None
        if not self._laid:
            return []
        self._future = [self._forecast(self._laid.points, age) for age in ages[1:]]
        return self._estimates(self._laid)[0]

    def refine(self, age: int, tolerance: float, *, urgent: bool) -> None:
        """Ask the grid for a patch where the surface's error counts, at one of the ages."""
        if self._laid:
            points, weights = self._laid.points, self._laid.points.weights()[0]
            blame = [self._laid.integrals, *self._future][age].blame(weights, tolerance)
            u = self._on_grid(points.u, points.theta, self._ages[age])[0]
            if self._model.ages:  # with no spread at all, patches would never count as alike
                u += 0.05 * np.cos(np.arange(u.size)).reshape(u.shape)
            self._grid.refine(u, weights, blame, urgent=urgent)

    def heights(self, u: Array, theta: Array, age: float) -> SurfaceValues:
        u, theta = self._on_grid(u, theta, age)
        heights, is_undefined = self._grid.surface_at(u, theta), np.isnan(theta).any(axis=1)
        # That counts as failure, as it does inside the limit state.
        heights.beta[is_undefined], heights.surface_error[is_undefined] = -BETA_LIMIT, 0
        heights.doubt[is_undefined] = np.inf
        return heights

    def _on_grid(self, u: Array, theta: Array, age: float) -> tuple[Array, Array]:
        if not self._grid.drivers:
            return u, theta
        values, priors = self._grid.drivers(theta, age), self._grid.model.prior.marginals.values()
        with np.errstate(all="ignore"):
            scores = [prior.to_standard(x) for prior, x in zip(priors, values.T, strict=True)]
        return np.clip(np.nan_to_num(np.column_stack(scores)), -1e3, 1e3), values

    def _integrals(self, points: Points, age: float) -> Integrals:
        heights = self.heights(points.u, points.theta, age)
        return Integrals(points, heights, self._model.analysis.quantiles)

    def _forecast(self, points: Points, age: float) -> Integrals:
        """Where failure is certain whatever the surface's error, a forecast need not know more."""
        heights = self.heights(points.u, points.theta, age)
        error = np.clip(heights.beta + heights.surface_error - _FAILED, 0, heights.surface_error)
        beta = np.maximum(heights.beta, _FAILED)
        heights = replace(heights, beta=beta, surface_error=error)
        return Integrals(points, heights, self._model.analysis.quantiles)

    def _propose(self) -> Proposal | None:
        dimension = len(self._model.parameters)
        if not dimension:
            return Proposal(Mixture.around(np.zeros((1, 0))), "single value")
        return propose(lambda u: log_posterior(self._evidence, u), dimension)

    def _estimates(self, laid: _Laid) -> tuple[list[Estimate], float]:
        weights, undefined = laid.points.weights()
        if (size := effective_size(weights)) < _FEWEST or not self._proposal:
            return [], size
        now, *future = (each.estimate(weights) for each in (laid.integrals, *self._future))
        return [replace(now, undefined=undefined, method=self._proposal.method), *future], size

    def _lay(self, posterior: Mixture) -> _Laid | None:
        """Lay points where the posterior and the risk are, more of them until they are enough."""
        laid = self._tabulate(posterior, _COUNTS[0])
        if laid is None or not self._model.parameters:
            return laid
        mixture = posterior = self._turned(posterior)
        for _ in range(4):
            weights = laid.points.weights()[0]
            risk = laid.integrals.risk(weights)
            if effective_size(risk) > 0.25 * laid.size or not risk.any():
                break
            # A small mean Pf comes from the posterior's far tail, which needs points of its own.
            shift = risk @ laid.points.u - weights @ laid.points.u
            mixture = posterior.blend(replace(posterior, means=posterior.means + shift), 0.4)
            laid = self._tabulate(mixture, _COUNTS[0]) or laid
        for count in _COUNTS:
            laid = self._tabulate(mixture, count) or laid
            # More points are wasted on a surface that is about to be replaced.
            surface_error = laid.integrals.estimate(laid.points.weights()[0]).surface_error
            if laid.size > 10 * _FEWEST and laid.error < max(_TARGET, surface_error / 2):
                break
        return laid

    def _tabulate(self, mixture: Mixture, count: int) -> _Laid | None:
        points = Points.lay(self._evidence, mixture, count, self._ages[0])
        weights = points.weights()[0]
        if not weights.any():
            return None
        integrals = self._integrals(points, self._ages[0])
        error = integrals.estimate(weights).integration_error
        return _Laid(points, integrals, effective_size(weights), error)

    def _turned(self, mixture: Mixture) -> Mixture:
        """Turn each component's first axis, along which a lattice is most even, up β's slope."""
        count, dimension = mixture.means.shape
        steps = mixture.factors.transpose(0, 2, 1)
        u = (mixture.means[:, None] + np.concatenate([steps, -steps], axis=1)).reshape(
            -1, dimension
        )
        beta = self.heights(u, self._model.theta(u), self._ages[0]).beta.reshape(count, 2, -1)
        slopes = np.nan_to_num(beta[:, 0] - beta[:, 1])
        turns = np.linalg.qr(slopes[:, :, None], mode="complete")[0]
        return replace(mixture, factors=mixture.factors @ turns)


def smoothed(estimate: Estimate, fit: Fit, quantiles: tuple[float, ...]) -> Estimate:
    """Take the quantiles from a fit: the one asked for, or else one that agrees with the points."""
    if fit == "points" or estimate.infinite > 1e-9 or not estimate.moments.std:
        return estimate
    scores: Array = -ndtri(np.array(quantiles))
    checked = np.concatenate([scores, _LANDMARKS])
    wanted, notes = estimate.curve.beta(checked), estimate.notes
    for family in (shifted_lognormal, cubic_normal):
        if fit not in ("auto", family.__name__):
            continue
        curve = family(estimate.moments)
        if curve is None:
            notes += (NO_CUBIC,) if fit != "auto" else ()
        elif (miss := difference(curve.beta(checked), wanted)) < _AGREEMENT or fit != "auto":
            figures = np.concatenate([estimate.figures[:1], curve.beta(scores)])
            miss = difference(figures, estimate.figures)
            error = estimate.integration_error + miss
            return replace(estimate, figures=figures, curve=curve, integration_error=error)
    return replace(estimate, notes=notes)
