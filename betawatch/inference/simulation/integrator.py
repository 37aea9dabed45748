"""Integrates the posterior and its failure event in every run, by the sampler that suits.

Subset simulation makes a pilot. Importance sampling takes over if it proves better and agrees.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.errors import AnalysisError
from betawatch.inference.simulation.integrand import (
    failure_integrand,
    in_batches,
    posterior_integrand,
)
from betawatch.inference.simulation.margins import Margins
from betawatch.inference.simulation.transport import TransportMap
from betawatch.reliability.result import beta_error, beta_of, tolerance_scale
from betawatch.sampling.audit import Blend, Search, audit, cover
from betawatch.sampling.importance import importance_sample
from betawatch.sampling.integrand import Integral, Integrand, resized
from betawatch.sampling.subset import CHAIN, reach_event, reach_posterior
from betawatch.sampling.subspace import SubspaceDensity
from betawatch.sampling.weights import log_mean
from betawatch.tolerances import (
    LEAST_JOINT_PROBABILITY,
    NEGLIGIBLE_MISSED_REGION,
    SIMULATED_FORECAST_ERROR,
)

UNREACHED = (
    "The posterior was not found: the readings contradict each other or the model, or are "
    "beyond anything that the priors expect."
)
_LIKELY_FAILURE = 0.8  # the Pf above which survival is the event to sample
_SEARCH = Search(2**17, NEGLIGIBLE_MISSED_REGION, LEAST_JOINT_PROBABILITY)
_SEARCHED = 16384  # points a run, once a search has found more
_WIDENED, _FEWEST_WIDENED = 2**18, 800  # points of all nested runs together, and of each
_PRECISE = 0.01  # a pilot's relative error that is not worth improving on


class FailureEvent(NamedTuple):
    """Failure at one age or, in the runs whose side is -1, survival."""

    transport: TransportMap
    margins: Margins
    sides: Array
    integral: Integral
    method: str
    was_missed: bool = False  # in part, until it was audited


@dataclass
class Integrator:
    """``pilot`` and ``most`` are points a run. More than the pilot's are used to reach ``aim``."""

    transport: TransportMap
    rng: np.random.Generator
    pilot: int
    most: int
    aim: float  # a standard error of β, for the runs together

    def __post_init__(self) -> None:
        self._whole = whole = posterior_integrand(self.transport)
        self._method = self.transport.space.model.analysis.reliability
        if self._method == "monte_carlo":
            self.posterior = self._monte_carlo(whole)
        else:
            log_mass, error, self._start = reach_posterior(whole, self.pilot, self.rng)
            # A run that could not get within a sharp bound has found no posterior.
            evidence, first = self.transport.space.evidence, self.transport.at(self._start[:, :1])
            log_mass[np.isinf(evidence.log_likelihood(first, on_structure=True))] = -np.inf
            found = Integral(log_mass, error, resized(self._start, whole.kept))
            self.posterior = self._importance(whole, found) or found
        self._possible = np.isfinite(self.posterior.log_mass)
        if not (self._possible.all() if whole.is_replicated else self._possible.any()):
            raise AnalysisError(UNREACHED)

    def events(
        self, ages: Sequence[float], *, audited: bool, searched: bool = False
    ) -> list[FailureEvent]:
        """Return failure now and at the later ages, which are audited only if that mattered now.

        Replicated runs can be ``searched`` too, with far more points than an audit has.
        """
        now = self._event(ages[0], audited, searched)
        self.aim, self.most = SIMULATED_FORECAST_ERROR, max(self.most // 4, self.pilot)
        searched &= now.was_missed
        return [now, *(self._event(age, now.was_missed, searched) for age in ages[1:])]

    def _event(self, age: float, audited: bool, searched: bool) -> FailureEvent:
        transport = replace(self.transport, space=replace(self.transport.space, age=age))
        z = self.posterior.z[:, :64]
        some = slice(None, None, len(self._whole.batches(z.shape[1])))
        margins = Margins(transport.space.model).scaled_at(transport.take(some).at(z[some]))
        values = np.concatenate([margins(at) for at in in_batches(transport, z)])
        failing = (values <= 0).reshape(len(z), -1).mean(axis=1)
        if self._whole.is_replicated:
            failing[:] = failing.mean()
        sides = np.where(failing > _LIKELY_FAILURE, -1.0, 1.0)
        integrand = failure_integrand(transport, margins, sides)
        integral, method = self._integrate(integrand)
        found = FailureEvent(transport, margins, sides, integral, method)
        if not audited or self._method != "auto":
            return found
        whole = audit(integrand, integral, max(self.pilot, 240), self.rng)
        if searched:
            whole = self._search(integrand, whole or integral) or whole
        if not whole:
            return found
        return found._replace(integral=self._as_ratio(whole), method="importance", was_missed=True)

    def _search(self, event: Integrand, first: Integral) -> Integral | None:
        """Return the integral again, if there is a part that the first has missed."""
        # The weights sum to the evidence, which may be too small for any number to hold.
        scale = self.posterior.log_mean

        def evaluate(z: Array, runs: Indices) -> tuple[Array, Array]:
            log_weight, margin = event.evaluate(z, runs)
            return log_weight - scale, margin

        pilot = first._replace(log_mass=first.log_mass - scale)
        density = cover(replace(event, evaluate=evaluate), pilot, _SEARCH, self.rng)
        if not density or len(density.parts) <= np.isfinite(first.log_mean):
            return None
        return importance_sample(event, density, min(self.most, _SEARCHED), self.rng)

    def widened(self, event: FailureEvent, known: Array) -> FailureEvent:
        """Sample nested runs again, also round ``known`` points of failure, shape (points, axes).

        A run has too few points to find a rare state or a narrow band by itself.
        """
        integrand, first = failure_integrand(*event[:3]), event.integral
        runs, size = len(first.z), len(known) // len(first.z) + 1
        pooled = Integral(np.zeros(runs), first.error, np.resize(known, (runs, size, len(known.T))))
        parts = [SubspaceDensity.fit(replace(integrand, is_replicated=True), pooled)]
        if np.isfinite(first.log_mass).any():
            parts.append(SubspaceDensity.fit(integrand, first))
        density = Blend(tuple(parts), np.full(len(parts), 1 / len(parts)))
        points = max(_WIDENED // runs, _FEWEST_WIDENED)
        again = self._as_ratio(importance_sample(integrand, density, points, self.rng))
        is_worse = (again.error > np.maximum(first.error, 0.3)) & (again.log_mass < first.log_mass)
        for new, old in zip(again, first, strict=True):
            new[is_worse] = old[is_worse]
        return event._replace(integral=again)

    def _integrate(self, event: Integrand) -> tuple[Integral, str]:
        if self._method == "monte_carlo":
            return self._monte_carlo(event), "monte_carlo"
        pilot = self._subset(event, self.pilot)
        if sampled := self._importance(event, pilot):
            return self._as_ratio(sampled), "importance"
        points = self._points_needed(pilot)
        return self._subset(event, points) if points > 1.5 * self.pilot else pilot, "subset"

    def _as_ratio(self, event: Integral) -> Integral:
        """Add the error of the posterior's integral, by which the event's will be divided."""
        return event._replace(error=np.hypot(event.error, self.posterior.error))

    def _monte_carlo(self, integrand: Integrand) -> Integral:
        density = SubspaceDensity.standard(integrand)
        return importance_sample(integrand, density, self.most, self.rng)

    def _subset(self, event: Integrand, points: int) -> Integral:
        def start(runs: Indices) -> Array:
            if points == self.pilot:
                return self._start[runs]
            return reach_posterior(replace(self._whole, runs=runs), points, self.rng).z

        found = reach_event(event, points, self.rng, start=start)
        return found._replace(log_mass=found.log_mass + self.posterior.log_mass)

    def _points_needed(self, pilot: Integral) -> int:
        possible = self._possible
        log_probability = log_mean(pilot.log_mass[possible] - self.posterior.log_mass[possible])
        if not np.isfinite(log_probability):
            return 0
        relative = np.sqrt(np.mean(pilot.error[possible] ** 2) / len(pilot.error))
        error = beta_error(log_probability, relative) / tolerance_scale(beta_of(log_probability))
        return int(min(self.pilot * float(error / self.aim) ** 2, self.most)) // CHAIN * CHAIN

    def _importance(self, integrand: Integrand, pilot: Integral) -> Integral | None:
        """Return what importance sampling gives, if it proves better than the pilot and agrees."""
        found, is_nested = np.isfinite(pilot.log_mass), not integrand.is_replicated
        if self._method == "subset" or found.mean() < 0.5 or pilot.error[found].max() < _PRECISE:
            return None
        density = SubspaceDensity.fit(integrand, pilot._replace(z=pilot.z[:, ::2]))
        moment = density.second_moment(self._whole, pilot._replace(z=pilot.z[:, 1::2]))
        typical = float(np.median(moment[found]) if is_nested else moment[found].mean())
        is_chosen = self._method == "importance"
        # A subset simulation spends its points again at every level.
        if not (is_chosen or typical < 3 * self.pilot * np.mean(pilot.error[found] ** 2)):
            return None
        # Twenty times what the aim needs at a β of 3, where a relative error is thrice that of β.
        wanted = 20 * typical / self.aim**2 / len(found) / 9
        points = int(np.clip(wanted, 2 * self.pilot, 4 * self.most))
        sampled = importance_sample(integrand, density, points, self.rng)
        error = np.fmax(sampled.error, np.sqrt(np.abs(np.where(found, moment, 1) - 1) / points))
        both = found & np.isfinite(sampled.log_mass)
        if not both.any():
            return None
        gap = log_mean(pilot.log_mass[both] - sampled.log_mass[both])
        noise = np.sqrt(np.mean(np.expm1(np.minimum(pilot.error[both] ** 2, 3))) / both.sum())
        if not is_chosen and gap > 4 * noise + 0.05:
            return None
        keep_pilot = is_nested & found & (~both | (error > pilot.error))
        sampled.z[keep_pilot] = pilot.z[keep_pilot]
        log_mass = np.where(keep_pilot, pilot.log_mass, sampled.log_mass)
        return Integral(log_mass, np.where(keep_pilot, pilot.error, error), sampled.z)
