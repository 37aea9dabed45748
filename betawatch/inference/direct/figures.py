"""From the direct method's points to the distribution of Pf, for its readings or for later ones."""

from collections.abc import Iterator
from math import hypot, sqrt

import numpy as np

from betawatch.arrays import Array
from betawatch.inference.direct.job import DirectOutcome
from betawatch.inference.direct.sampled import Sampled
from betawatch.inference.integrals import Integrals
from betawatch.inference.points import Failures
from betawatch.inference.posterior import Posterior
from betawatch.inference.risk import Estimate, Risk
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.reliability.result import beta_error, beta_of, tolerance_scale
from betawatch.sampling.weights import effective_size, log_mean, normalise
from betawatch.tolerances import REUSABLE_SHARE

_LEAPING = 0.2  # the error of a forecast's quantile, beyond which it is taken to leap


def posterior(evidence: Evidence, outcome: DirectOutcome) -> Posterior:
    now = _Weighted(evidence, outcome.now)
    future = _Weighted(evidence, outcome.future) if outcome.future else None
    modes = evidence.model.modes
    shares = outcome.now.means[0].shares
    is_series = evidence.model.system == "series"
    has_shares = is_series and len(modes) == len(shares) and np.isfinite(shares).all()

    def integrator(other: Evidence, _: Array, __: Risk | None) -> Risk | None:
        risk, later = now.risk(other), future.risk(other) if future else None
        if not risk or (future and not later):
            return None
        audit = hypot(outcome.disagreement, outcome.summaries)
        errors = risk.now.errors._replace(audit=audit, summaries=outcome.summaries)
        if has_shares:  # the points may be far from where the risk lies
            found = dict(zip(modes, shares.round(4).tolist(), strict=True))
            risk = risk._replace(shares=risk.shares._replace(modes=found))
        return risk._replace(
            now=risk.now._replace(errors=errors),
            future=[_dated(each, outcome.later_summaries) for each in (later.now, *later.future)]
            if later
            else [],
        )

    risk, reweights = integrator(evidence, now.weights.values, None), outcome.is_reusable
    return Posterior(
        evidence, outcome.now.points, now.weights, risk, integrator if reweights else None
    )


def _dated(estimate: Estimate, summaries: float) -> Estimate:
    """A quantile that leaps with age has no precise β, but is kept so that it has a date."""
    errors = estimate.errors._replace(audit=summaries, summaries=summaries)
    assert errors.sampling is not None
    most = max(2 * errors.sampling[0], _LEAPING)
    return estimate._replace(errors=errors._replace(integration=min(errors.integration, most)))


class _Weighted:
    """The points give the quantiles, and those of failure follow the readings for the mean."""

    def __init__(self, evidence: Evidence, sampled: Sampled) -> None:
        self._points, _, (first, *rest), self._means = sampled
        points = self._points
        self.weights = points.weights(evidence.log_likelihood(points.batch))
        self._integrals = Integrals(points, self.weights.values, first, has_mean=False)
        for each in rest:
            self._integrals.add_age(self.weights.values, each)
        self._failures = ParameterBatch(evidence.model, np.vstack([m.theta for m in self._means]))
        self._known = self._log_likelihood(evidence)
        self._earlier: Risk | None = None

    def risk(self, evidence: Evidence) -> Risk | None:
        """Return None if the readings have moved too far from the points."""
        weights = self._points.weights(evidence.log_likelihood(self._points.batch))
        if weights.effective_size < REUSABLE_SHARE * self.weights.effective_size:
            return None
        with np.errstate(invalid="ignore"):
            gains = np.fmax(self._log_likelihood(evidence) - self._known, -np.inf)
        gains -= weights.log_evidence - self.weights.log_evidence
        side, log_pf, _, theta, _ = self._means[0]
        batch, own = ParameterBatch(evidence.model, theta), gains[: len(theta)]
        failures = Failures(side, log_pf, batch, normalise(own)) if len(own) else None
        risk = self._earlier = self._integrals(evidence, weights.values, self._earlier, failures)
        estimates = list(self._with_means([risk.now, *risk.future], gains))
        if len(estimates) < len(self._means):
            return None
        return risk._replace(now=estimates[0], future=estimates[1:])

    def _with_means(self, estimates: list[Estimate], gains: Array) -> Iterator[Estimate]:
        """Stop at an age whose points of failure no longer serve."""
        ends = np.cumsum([len(each.theta) for each in self._means])
        for estimate, mean, own in zip(estimates, self._means, np.split(gains, ends), strict=False):
            (beta, *quantiles), landmarks, errors = estimate
            error = mean.error
            if len(own):  # or else failure is too rare to find, and the points' own mean stands
                if (share := effective_size(normalise(own)) / len(own)) < REUSABLE_SHARE:
                    return
                log_pf = mean.log_probability + log_mean(own)
                beta = mean.side * float(beta_of(log_pf))
                added = beta_error(log_pf, sqrt(3 * abs(1 / share - 1) / len(own)))
                error = hypot(error, added / tolerance_scale(beta))
            if not self._points.batch.model.acting_parameters:
                quantiles, landmarks = [beta] * len(quantiles), [beta] * len(landmarks)
                errors = errors._replace(integration=0, surface=0, reliability=0)
            errors = errors._replace(
                integration=max(2 * error, errors.integration),
                sampling=(error, errors.total / 2),
            )
            yield Estimate([beta, *quantiles], landmarks, errors)

    def _log_likelihood(self, evidence: Evidence) -> Array:
        return evidence.log_likelihood(self._failures) if self._failures.count else np.zeros(0)
