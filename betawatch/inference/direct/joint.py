"""The mean of Pf, by simulating parameters and variables together.

It uses no surface, no design point and none of the grid's points. Each way of failing is simulated
in its own few dimensions. A failed point then counts 1/S, where S is the number of ways in which it
fails, as in Owen, Maximov and Chertkov, "Importance sampling the union of rare events". So the
result always lies between the likeliest mode's probability and the sum of all.
"""

from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.inference.direct.groups import Groups
from betawatch.inference.simulation.margins import Margins
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.model.worst_draw import ready_to_solve
from betawatch.reliability.result import BETA_LIMIT, beta_error, beta_of, tolerance_scale
from betawatch.sampling.audit import Blend, Search, cover
from betawatch.sampling.importance import importance_sample
from betawatch.sampling.integrand import Integral, Integrand, complement
from betawatch.sampling.subset import reach_event
from betawatch.sampling.subspace import SubspaceDensity
from betawatch.sampling.weights import log_sum, normalise, resample
from betawatch.tolerances import (
    LEAST_JOINT_PROBABILITY,
    NEGLIGIBLE_MISSED_REGION,
    NEGLIGIBLE_REGION,
)

_RUNS = 2
_PILOT = 384  # points a run
_POOL = 4096  # points of the posterior, which complete those of an event
# For a missed region. The candidates are those of all events together.
_THOROUGH = Search(2**17, NEGLIGIBLE_MISSED_REGION / 2, LEAST_JOINT_PROBABILITY)
_QUICK = Search(2**13, 0.1, LEAST_JOINT_PROBABILITY)
_MOST_POINTS = 2**19  # of all events together
_FAILURES = 2048  # the points that are returned
_FEW_EVENTS = 8  # more than these are not searched anew at each age of a forecast
_USABLE = 0.2  # a pilot's relative error at which such a density still serves


class MeanPf(NamedTuple):
    beta: float
    error: float  # one standard error
    theta: Array  # equally weighted points of failure, or of survival if β is negative
    shares: Array  # of each way of failing; NaN if survival was simulated


class JointSimulation:
    def __init__(self, model: CompiledModel, groups: Groups, rng: np.random.Generator) -> None:
        self._model, self._groups, self._rng = ready_to_solve(model), groups, rng
        self._pool = groups.theta(groups.sample(_POOL, rng))
        self._events: dict[Margins, _Event] = {}

    def mean_pf(self, age: float, aim: float, *, thorough: bool = True) -> MeanPf:
        """``aim`` is a standard error of β. Less ``thorough`` suits the ages of a forecast."""
        at, rng = self._completed(age, 1024), self._rng
        defined, whole = _defined(at), Margins(self._model).scaled_at(at)
        side = -1.0 if (whole(at) <= 0)[defined].sum() > defined.sum() / 2 else 1.0
        ways = whole.ways_to_fail() if side > 0 else [whole]
        events = [_Event(self._groups, way, age, side) for way in ways]
        candidates, negligible, least = _THOROUGH if thorough else _QUICK
        candidates = max(candidates // len(events), 2048)
        for event in sorted(events, key=lambda each: float(np.median(each.margins(at)))):
            earlier = None if thorough else self._events.get(event.margins)
            search = Search(candidates, negligible, least)
            if not (earlier and event.resume(earlier, rng)):
                event.explore(event.pilot(least, rng), search, rng)
            elif len(events) <= _FEW_EVENTS:
                event.explore(event.found, search, rng)
            least = max(least, np.exp(event.found.log_mean) * NEGLIGIBLE_REGION / len(events))
        self._events = {each.margins: each for each in events}
        logs = np.array([each.found.log_mean for each in events])
        if np.isinf(logs).all():
            return MeanPf(side * BETA_LIMIT, 0.0, self._pool[:0], np.full(len(ways), np.nan))

        about = min(float(log_sum(logs)), np.log(0.5))  # the modes' sum may pass 1
        allowed = aim * float(tolerance_scale(beta_of(about)) / beta_error(about, 1))  # relative
        for event, share in zip(events, normalise(logs), strict=True):
            event.sharpen(allowed / np.sqrt(max(share, 1e-9)), int(_MOST_POINTS * share), rng)
        logs, error, theta = self._union(events, age, allowed)
        log_pf = float(log_sum(logs)) - np.log(self._defined_share(age) if not defined.all() else 1)
        beta = float(beta_of(log_pf))
        error = float(beta_error(log_pf, error) / tolerance_scale(beta))
        return MeanPf(side * beta, error, theta, normalise(logs) * (1 if side > 0 else np.nan))

    def _union(
        self, events: list["_Event"], age: float, allowed: float
    ) -> tuple[Array, float, Array]:
        """Return each event's part of the union, the sum's relative error, and its points."""
        logs = np.array([each.found.log_mean for each in events])
        total = np.clip(1 / allowed**2, _FAILURES, 32 * _FAILURES) if len(events) > 1 else _FAILURES
        errors, thetas, log_weights = np.zeros(len(events)), [], []
        for k, (event, share) in enumerate(zip(events, normalise(logs), strict=True)):
            if not share:
                continue
            at = self._completed(age, max(int(total * share), 16), event)
            others = (each.margins(at) <= 0 for each in events if each is not event)
            counts = 1 / sum(others, np.ones(at.count))
            thetas.append(at.theta)
            log_weights.append(logs[k] + np.log(counts / at.count))
            logs[k] += np.log(counts.mean())
            errors[k] = np.hypot(event.error, counts.std() / counts.mean() / np.sqrt(at.count))
        shares = normalise(logs)
        of_evidence = shares @ [each.groups.error for each in events]
        chosen = resample(normalise(np.concatenate(log_weights)), _FAILURES)
        error = float(np.hypot(np.linalg.norm(shares * errors), of_evidence))
        return logs, error, np.vstack(thetas)[chosen]

    def _completed(self, age: float, count: int, event: "_Event | None" = None) -> ParameterBatch:
        """Return points of the event, or of none, with all else drawn from the posterior."""
        rng, scores = self._rng, {}
        theta = self._pool[rng.permutation(max(count, _POOL))[:count] % _POOL]
        if event:
            z = event.found.z.reshape(-1, event.found.z.shape[-1])
            own = event.at(z[rng.permutation(max(count, len(z)))[:count] % len(z)])
            theta[:, event.groups.columns] = own.theta[:, event.groups.columns]
            scores = dict(own.scores)  # first, so that correlated variables are drawn given them
        for name in self._model.acting_variables:
            scores.setdefault(name, rng.standard_normal(count))
        return ParameterBatch(self._model, theta, scores, _given(self._model, age))

    def _defined_share(self, age: float) -> float:
        return max(float(_defined(self._completed(age, _POOL)).mean()), 1 / _POOL)


class _Event:
    """One way of failing, or survival if ``side`` is -1, over just what it depends on."""

    def __init__(self, groups: Groups, margins: Margins, age: float, side: float) -> None:
        model, self.margins, self._side = margins.model, margins, np.array(side)
        rates = (model.rates.get(name) for name in model.variables_in(margins.formulas))
        names = model.reach([*margins.formulas, *rates])
        self.groups, self._given = groups.holding(names), _given(model, age)
        self._variables = [name for name in model.acting_variables if name in names]
        self._dimension = max(self.groups.dimension + len(self._variables), 1)
        self._density: Blend | None = None
        self.found = Integral(np.full(1, -np.inf), np.zeros(1), np.zeros((1, 0, self._dimension)))

    @property
    def error(self) -> float:
        return float(np.linalg.norm(normalise(self.found.log_mass) * self.found.error))

    def at(self, z: Array) -> ParameterBatch:
        scores = dict(zip(self._variables, z[:, self.groups.dimension :].T, strict=False))
        return ParameterBatch(self.margins.model, self.groups.theta(z), scores, self._given)

    def pilot(self, least: float, rng: np.random.Generator) -> Integral:
        """Find the event by subset simulation."""

        def start(runs: Indices) -> Array:
            z = rng.standard_normal((len(runs) * _PILOT, self._dimension))
            z[:, : self.groups.dimension] = self.groups.sample(len(z), rng)
            return z.reshape(len(runs), _PILOT, -1)

        return reach_event(self._integrand(everywhere=True), _PILOT, rng, start=start, least=least)

    def explore(self, pilot: Integral, search: Search, rng: np.random.Generator) -> None:
        """Sample the event that the pilot has found, and any part of it that it has missed."""
        self._density = cover(self._integrand(), pilot, search, rng)
        self._sample(2 * _PILOT, rng)

    def resume(self, earlier: "_Event", rng: np.random.Generator) -> bool:
        """Start from the event at another age, and say whether that served."""
        self._density = earlier._density if earlier._side == self._side else None
        self._sample(_PILOT, rng)
        if self._density and self.error > _USABLE / 2 and np.isfinite(self.found.log_mean):
            self._density = Blend.of(SubspaceDensity.fit(self._integrand(), self.found))
            self._sample(_PILOT, rng)
        return bool(np.isfinite(self.found.log_mean)) and self.error < _USABLE

    def sharpen(self, aim: float, most: int, rng: np.random.Generator) -> None:
        """Sample afresh with as many points as this relative error needs, up to ``most``."""
        while self.error > aim and 2 * _RUNS * self._points <= most:
            wanted = max(1.3 * (self.error / aim) ** 2, 2) * self._points
            self._sample(int(min(wanted, most / _RUNS)), rng)

    def _sample(self, points: int, rng: np.random.Generator) -> None:
        self._points = points
        if self._density:
            integrand = self._integrand(kept=min(points // 2, 4 * _FAILURES))
            self.found = importance_sample(integrand, self._density, points, rng)

    def _integrand(self, *, everywhere: bool = False, kept: int = _PILOT) -> Integrand:
        """The weight is costly, so unless it is wanted ``everywhere`` it is 0 outside the event."""

        def evaluate(z: Array, _: Indices) -> tuple[Array, Array]:
            flat = z.reshape(-1, self._dimension)
            with np.errstate(all="ignore"):
                margin = complement(self.margins(at := self.at(flat)), self._side)
                rows = _defined(at) & (everywhere | (margin <= 0))
                logs = np.full(len(flat), -np.inf)
                if rows.any():
                    logs[rows] = np.fmax(self.groups.log_weight(flat[rows]), -np.inf)
            return logs.reshape(z.shape[:2]), margin.reshape(z.shape[:2])

        return Integrand(evaluate, np.arange(_RUNS), self._dimension, kept)


def _given(model: CompiledModel, age: float) -> dict[str, Array]:
    return {AGE: np.asarray(max(age, 1e-9))} if model.ages else {}


def _defined(at: ParameterBatch) -> Mask:
    """Parameters that give a variable no distribution are left out, as on the grid."""
    return ~np.isnan(sum((0 * at.scope[name] for name in at.scores), np.zeros(at.count)))
