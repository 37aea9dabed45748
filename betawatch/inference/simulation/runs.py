"""Integrates the posterior and its failure event in every row, by the method that suits."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array
from betawatch.errors import AnalysisError
from betawatch.inference.simulation.audit import audit
from betawatch.inference.simulation.frame import Frame
from betawatch.inference.simulation.importance import Proposal, sample
from betawatch.inference.simulation.margins import Margins
from betawatch.inference.simulation.subset import reach_failure, reach_posterior
from betawatch.inference.simulation.target import Tally, Target, kept, pooled
from betawatch.reliability.result import beta_error, beta_of, tolerance_scale

UNREACHED = (
    "The posterior was not found: the readings contradict each other or the model, or are "
    "beyond anything that the priors expect."
)


class Event(NamedTuple):
    """Failure at one age or, in the rows whose side is -1, survival."""

    target: Target
    sides: Array
    tally: Tally
    method: str
    was_missed: bool = False  # in part, until it was audited


@dataclass
class Runs:
    """``pilot`` and ``most`` are points a row. More than the pilot's are used to reach ``aim``."""

    frame: Frame
    rng: np.random.Generator
    pilot: int
    most: int
    aim: float  # a standard error of β, for the rows together

    def __post_init__(self) -> None:
        self._whole = Target(self.frame)
        self._method = self.frame.space.model.analysis.reliability
        self._is_nested = self.frame.space.fixed is not None
        if self._method == "monte_carlo":
            self.posterior = sample(
                self._whole, Proposal.standard(self._whole), self.most, self.rng
            )
            self._start = self.posterior.z
        else:
            self._found, self._start = self._reach_posterior(self.pilot)
            self.posterior = self._sampled(self._whole, self._found) or self._found
        self._possible = np.isfinite(self.posterior.log_mass)
        if not (self._possible.any() if self._is_nested else self._possible.all()):
            raise AnalysisError(UNREACHED)

    def event(self, age: float, *, audited: bool) -> Event:
        event = self._event(age)
        if not (audited and self._method == "auto"):
            return event
        if whole := audit(event.target, event.tally, max(self.pilot, 240), self.rng):
            whole = whole._replace(error=np.hypot(whole.error, self.posterior.error))
            return event._replace(tally=whole, method="importance", was_missed=True)
        return event

    def _event(self, age: float) -> Event:
        target = self._whole.aged(age)
        at = target.at(self.posterior.z[:, :64])
        margins = Margins(at.model).scaled_at(at)
        failing = (margins(at) <= 0).reshape(len(self._possible), -1).mean(axis=1)
        sides = np.where(
            (failing if self._is_nested else failing * 0 + failing.mean()) > 0.8, -1.0, 1.0
        )
        target = replace(target, margins=margins, sides=sides)
        if self._method == "monte_carlo":
            tally = sample(target, Proposal.standard(target), self.most, self.rng)
            return Event(target, sides, tally, "monte_carlo")

        tally = self._reach_failure(target, self._start)
        if sampled := self._sampled(target, tally):
            return Event(
                target,
                sides,
                sampled._replace(error=np.hypot(sampled.error, self.posterior.error)),
                "importance",
            )
        if (points := self._points_needed(tally)) > 1.5 * self.pilot:
            tally = self._reach_failure(target, None, points)
        return Event(target, sides, tally, "subset")

    def _reach_posterior(self, points: int) -> tuple[Tally, Array]:
        parts = [
            reach_posterior(self._whole.rows(part), points, self.rng)
            for part in self._whole.groups(points)
        ]
        tally = Tally.join([Tally(log_mass, error, each.z) for log_mass, error, each in parts])
        return tally._replace(z=kept(tally.z)), tally.z

    def _reach_failure(self, target: Target, start: Array | None, points: int = 0) -> Tally:
        parts = []
        for part in target.groups(points or self.pilot):
            z = (
                reach_posterior(self._whole.rows(part), points, self.rng)[2].z
                if start is None
                else start[part]
            )
            log_probability, error, z = reach_failure(target.rows(part), z, self.rng)
            parts.append(Tally(log_probability + self.posterior.log_mass[part], error, kept(z)))
        return Tally.join(parts)

    def _points_needed(self, pilot: Tally) -> int:
        log_probability = pooled(
            pilot.log_mass[self._possible] - self.posterior.log_mass[self._possible]
        )
        if not np.isfinite(log_probability):
            return 0
        relative = np.sqrt(np.mean(pilot.error[self._possible] ** 2) / len(pilot.error))
        error = beta_error(log_probability, relative) / tolerance_scale(beta_of(log_probability))
        return int(min(self.pilot * float(error / self.aim) ** 2, self.most)) // 8 * 8

    def _sampled(self, target: Target, pilot: Tally) -> Tally | None:
        """Return what importance sampling gives, if it proves better than the pilot and agrees."""
        found = np.isfinite(pilot.log_mass)
        if self._method == "subset" or found.mean() < 0.5 or pilot.error[found].max() < 0.01:
            return None
        proposal = Proposal.fit(target, pilot._replace(z=pilot.z[:, ::2]))
        variance = proposal.variance(target, pilot._replace(z=pilot.z[:, 1::2]))
        typical = float(np.median(variance[found]) if self._is_nested else variance[found].mean())
        is_chosen = self._method == "importance"
        # A subset simulation spends its points again at every level.
        if not (is_chosen or typical < 3 * self.pilot * np.mean(pilot.error[found] ** 2)):
            return None
        points = int(
            np.clip(20 * typical / self.aim**2 / len(found) / 9, 2 * self.pilot, 4 * self.most)
        )
        tally = sample(target, proposal, points, self.rng)
        error = np.fmax(tally.error, np.sqrt(np.abs(np.where(found, variance, 1) - 1) / points))
        both = found & np.isfinite(tally.log_mass)
        if not both.any():
            return None
        gap = pooled(pilot.log_mass[both] - tally.log_mass[both])
        doubt = np.sqrt(np.mean(np.expm1(np.minimum(pilot.error[both] ** 2, 3))) / both.sum())
        if not is_chosen and gap > 4 * doubt + 0.05:
            return None
        keep_pilot = self._is_nested & found & (~both | (error > pilot.error))
        return Tally(
            np.where(keep_pilot, pilot.log_mass, tally.log_mass),
            np.where(keep_pilot, pilot.error, error),
            np.where(keep_pilot[:, None, None], pilot.z, tally.z),
        )
