"""Checks of a grid's figures that share none of its approximations."""

from dataclasses import dataclass
from math import hypot
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from betawatch.arrays import Array
from betawatch.inference.direct.groups import Groups
from betawatch.inference.direct.joint import JointSimulation
from betawatch.inference.direct.solver import PointSolver
from betawatch.inference.risk import Estimate, clear_gap, compressed
from betawatch.inference.summary_audit import forecast_summary_error, summary_error
from betawatch.likelihood.evidence import Evidence
from betawatch.model.analysis import ReliabilityMethod
from betawatch.reliability.result import beta_error, beta_of
from betawatch.sampling import streams
from betawatch.sampling.weights import log_mean
from betawatch.tolerances import (
    AUDIT_ERROR,
    AUDIT_FORECAST_ERROR,
    FULL_ACCURACY_BETA,
    POSTERIOR_SURFACE_ERROR,
)

_SPOTS = 256
_FORECAST_STRIDE = 6  # between the ages that are audited, counted back from the horizon
_LIKELY = -3.0  # a forecast's β, below which it matters little
_DENSITY = 0.1  # of a standard normal score at its 95% quantile


class Claim(NamedTuple):
    """What the surface says."""

    theta: Array  # equally weighted points of the posterior
    beta: Array
    error: Array  # of each β
    failures: Array  # points in proportion to their share of the mean Pf


class AuditFindings(NamedTuple):
    """Each on the β scale, and 0 where nothing was found beyond the check's own noise."""

    surface: float = 0.0  # and the points on it
    summaries: float = 0.0
    approximation: float = 0.0  # of FORM or SORM, if the model asks for one
    forecast: float = 0.0
    noise: float = 0.0  # no finding, but the joint simulation's standard error
    is_remote: bool = False  # whether part of the risk lies apart from the rest

    @property
    def total(self) -> float:
        return hypot(self.surface, self.summaries, self.approximation)


@dataclass(frozen=True, eq=False)
class Audit:
    """For a limit state that is a program, it checks only the summaries."""

    evidence: Evidence
    ages: tuple[float, ...]
    estimates: list[Estimate]  # at each age
    claim: Claim

    def __call__(self) -> AuditFindings:
        model, claim, mean = self.evidence.model, self.claim, self.estimates[0].figures[0]
        summaries = summary_error(self.evidence, claim.theta, claim.beta, claim.failures, mean)
        if not model.margins:
            return AuditFindings(summaries=summaries)
        joint = JointSimulation(model, Groups.of(self.evidence), streams.AUDIT(model.analysis.seed))
        now, (bias, noise) = joint.mean_pf(self.ages[0], AUDIT_ERROR), self._approximation()
        # A finding rests on more points, so that chance seldom makes one.
        if clear_gap(mean - bias, now.beta, hypot(now.error, noise)):
            now = joint.sharpened(AUDIT_ERROR / 2)
        forecast, is_remote = 0.0, joint.has_remote_parts
        for age in range(len(self.ages) - 1, 0, -_FORECAST_STRIDE):
            then = joint.mean_pf(self.ages[age], AUDIT_FORECAST_ERROR, thorough=False)
            said, found = (max(x, _LIKELY) for x in (self.estimates[age].figures[0], then.beta))
            forecast = max(forecast, clear_gap(said, found, then.error))
        if model.learnt:
            later = self.ages[1:], [each.figures[0] for each in self.estimates[1:]]
            filtered = forecast_summary_error(
                self.evidence, claim.theta, PointSolver(model), *later
            )
            forecast = hypot(forecast, filtered)
        gap = clear_gap(mean - bias, now.beta, hypot(now.error, noise))
        of_method = clear_gap(mean, now.beta, now.error) if bias else 0.0
        return AuditFindings(
            max(gap, self._spot_check()), summaries, of_method, forecast, now.error, is_remote
        )

    @property
    def _method(self) -> ReliabilityMethod:
        named = self.evidence.model.analysis.reliability
        return named if named in ("form", "sorm") else "auto"

    def _approximation(self) -> tuple[float, float]:
        """Return how much FORM or SORM raises β of the mean Pf, with a standard error."""
        if self._method == "auto":
            return 0.0, 0.0
        model, theta, beta = self.evidence.model, self.claim.failures, self.estimates[0].figures[0]
        side = 1.0 if beta > 0 else -1.0
        named, exact = (
            PointSolver(model, m)(theta, self.ages[0]).beta for m in (self._method, "auto")
        )
        logs = np.nan_to_num(log_ndtr(-side * exact) - log_ndtr(-side * named))
        log_pf = float(log_ndtr(-abs(beta))) + log_mean(logs)
        scatter = np.std(np.exp(logs - log_mean(logs))) / np.sqrt(len(logs))
        return beta - side * float(beta_of(log_pf)), float(beta_error(log_pf, scatter))

    def _spot_check(self) -> float:
        """The mean may rest on the tail alone, so β is also computed afresh in the bulk."""
        if not (model := self.evidence.model).acting_parameters:
            return 0.0
        theta, beta, error, _ = (each[:: len(self.claim.theta) // _SPOTS] for each in self.claim)
        found = PointSolver(model, self._method)(theta, self.ages[0])
        noise = np.nan_to_num(found.error)  # from so few lines that one point's may be far too low
        allowed = 2 * error + 5 * np.maximum(noise, np.median(noise)) + POSTERIOR_SURFACE_ERROR
        return quantile_gap(beta, found.beta, allowed)


def quantile_gap(surface: Array, beta: Array, allowed: Array) -> float:
    """Return how far a quantile may be off, from β at random points of the posterior.

    A wrong share of the points moves a quantile by that share over the density there, and by no
    more than they are wrong.
    """
    surface, beta = (np.clip(x, -FULL_ACCURACY_BETA, FULL_ACCURACY_BETA) for x in (surface, beta))
    gaps = np.sqrt(np.fmax((surface - beta) ** 2 - allowed**2, 0))
    spread = float(np.std(compressed(surface)))
    return float(min(gaps.max(initial=0), np.minimum(gaps, spread + gaps / 10).mean() / _DENSITY))
