"""Updating on points that follow the posterior, with β from the surface.

The points are kept from one update to the next and reweighted by the new readings alone. They
move when their effective number has halved, when the readings have doubled, or when the surface
has changed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from betawatch.arrays import Array
from betawatch.evidence.evidence import Evidence
from betawatch.grid.grid import Grid
from betawatch.model.analysis import Fit
from betawatch.sampling.mixture import Mixture
from betawatch.sampling.proposal import Proposal, propose
from betawatch.sampling.weights import effective_size
from betawatch.updating.estimate import Estimate, difference
from betawatch.updating.fits import NO_CUBIC, cubic_normal, shifted_lognormal
from betawatch.updating.integrals import Integrals
from betawatch.updating.points import Points, log_posterior

_COUNTS = (4096, 16384, 65536)
_TARGET = 0.004  # for the integration error
_AGREEMENT = 0.002  # between a fit and the points
_FEWEST = 50  # effective points; with fewer, even the error cannot be estimated
_LANDMARKS = ndtri(np.array([0.05, 0.5, 0.95]))


@dataclass(frozen=True)
class _Laid:
    points: Points
    integrals: Integrals
    surface_revision: int
    size: float
    error: float


class Adaptive:
    def __init__(self, grid: Grid, evidence: Evidence) -> None:
        self._grid, self._evidence = grid, evidence
        self._proposal: Proposal | None = None
        self._proposed_at = -1  # the number of readings
        self._laid: _Laid | None = None

    def update(self, news: Evidence) -> Estimate | None:
        """Take the readings since the last update; return None if the posterior is not found."""
        readings = self._evidence.readings
        if self._laid and readings <= 2 * self._proposed_at + 8:
            self._laid.points.reweight(news)
            if self._laid.surface_revision == self._grid.surface_revision:
                estimate, size = self._estimate(self._laid)
                allowed = 1.5 * max(self._laid.error, _TARGET)
                if estimate and size > self._laid.size / 2 and estimate.integration_error < allowed:
                    return estimate
        if readings != self._proposed_at:
            self._proposal, self._proposed_at = self._propose(), readings
        self._laid = self._lay(self._proposal.mixture) if self._proposal else None
        return self._estimate(self._laid)[0] if self._laid else None

    def refine(self, tolerance: float) -> bool:
        """Ask the grid for a patch where the surface's error counts; return whether one came."""
        if not self._laid:
            return False
        points, weights = self._laid.points, self._laid.points.weights()[0]
        return self._grid.refine(points.u, weights, self._laid.integrals.blame(weights, tolerance))

    def _propose(self) -> Proposal | None:
        dimension = len(self._evidence.model.parameters)
        if not dimension:
            return Proposal(Mixture.around(np.zeros((1, 0))), "single value")
        return propose(lambda u: log_posterior(self._evidence, u), dimension)

    def _estimate(self, laid: _Laid) -> tuple[Estimate | None, float]:
        weights, undefined = laid.points.weights()
        if (size := effective_size(weights)) < _FEWEST or not self._proposal:
            return None, size
        estimate = laid.integrals.estimate(weights)
        return replace(estimate, undefined=undefined, method=self._proposal.method), size

    def _lay(self, posterior: Mixture) -> _Laid | None:
        """Lay points where the posterior and the risk are, more of them until they are enough."""
        laid = self._tabulate(posterior, _COUNTS[0])
        if laid is None or not self._evidence.model.parameters:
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
        points = Points.lay(self._evidence, mixture, count)
        weights = points.weights()[0]
        if not weights.any():
            return None
        heights = self._grid.heights(points.u, points.theta)
        integrals = Integrals(points, heights, self._evidence.model.analysis.quantiles)
        error = integrals.estimate(weights).integration_error
        return _Laid(points, integrals, self._grid.surface_revision, effective_size(weights), error)

    def _turned(self, mixture: Mixture) -> Mixture:
        """Turn each component's first axis, along which a lattice is most even, up β's slope."""
        count, dimension = mixture.means.shape
        steps = mixture.factors.transpose(0, 2, 1)
        u = (mixture.means[:, None] + np.concatenate([steps, -steps], axis=1)).reshape(
            -1, dimension
        )
        beta = self._grid.heights(u, self._evidence.model.theta(u)).beta.reshape(count, 2, -1)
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
