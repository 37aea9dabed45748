"""The mean of Pf, by simulating parameters and variables together.

It uses no surface, no design point and none of the grid's points. Each way of failing is simulated
in its own few dimensions. A failed point then counts 1/S, where S is the number of ways in which it
fails, as in Owen, Maximov and Chertkov, "Importance sampling the union of rare events". So the
result always lies between the likeliest mode's probability and the sum of all.
"""

from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array
from betawatch.inference.direct.event import Event, given_age, is_defined
from betawatch.inference.direct.groups import Groups
from betawatch.inference.simulation.margins import Margins
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.compiled import CompiledModel
from betawatch.model.worst_draw import ready_to_solve
from betawatch.reliability.result import beta_error, beta_of, tolerance_scale
from betawatch.sampling.audit import Search
from betawatch.sampling.weights import log_sum, normalise, resample
from betawatch.tolerances import (
    LEAST_JOINT_PROBABILITY,
    NEGLIGIBLE_MISSED_REGION,
    NEGLIGIBLE_REGION,
)

_POOL = 4096  # points of the posterior, which complete those of an event
# For a missed region. The candidates are those of all events together.
_THOROUGH = Search(2**17, NEGLIGIBLE_MISSED_REGION / 2, LEAST_JOINT_PROBABILITY)
_QUICK = Search(2**13, 0.1, LEAST_JOINT_PROBABILITY)
_MOST_POINTS = 2**19  # of all events together
_MOST_FILTERED = 2**15  # at an age of a forecast, if each runs the filter of an effective age
_FAILURES = 2048  # the points that are returned
_FEW_EVENTS = 8  # more than these are not searched anew at each age of a forecast


class MeanPf(NamedTuple):
    side: float  # 1 if failure was simulated, and -1 if survival was, being rarer
    log_probability: float  # of that event
    error: float  # one standard error of β
    theta: Array  # equally weighted points of the event
    shares: Array  # of each way of failing; NaN if survival was simulated

    @property
    def beta(self) -> float:
        return self.side * float(beta_of(self.log_probability))


class JointSimulation:
    def __init__(self, model: CompiledModel, groups: Groups, rng: np.random.Generator) -> None:
        self._model, self._groups, self._rng = ready_to_solve(model), groups, rng
        self._pool = groups.theta(groups.sample(_POOL, rng))
        self._events: list[Event] = []  # those of the last age
        self._age, self._side, self._defined = 0.0, 1.0, 1.0

    def mean_pf(self, age: float, aim: float, *, thorough: bool = True) -> MeanPf:
        """``aim`` is a standard error of β. Less ``thorough`` suits the ages of a forecast."""
        at, rng = self._completed(age, 1024), self._rng
        defined, whole = is_defined(at), Margins(self._model).scaled_at(at)
        side = -1.0 if (whole(at) <= 0)[defined].sum() > defined.sum() / 2 else 1.0
        ways = whole.ways_to_fail() if side > 0 else [whole]
        events = [Event(self._groups, way, age, side) for way in ways]
        candidates, negligible, least = _THOROUGH if thorough else _QUICK
        candidates = max(candidates // len(events), 2048)
        known = {} if thorough else {each.margins: each for each in self._events}
        for event in sorted(events, key=lambda each: float(np.median(each.margins(at)))):
            earlier, search = known.get(event.margins), Search(candidates, negligible, least)
            if not (earlier and event.resume(earlier, rng)):
                event.explore(event.subset(least, rng), search, rng)
            elif len(events) <= _FEW_EVENTS:
                event.explore(event.found, search, rng)
            least = max(least, np.exp(event.found.log_mean) * NEGLIGIBLE_REGION / len(events))
        self._events, self._age, self._side = events, age, side
        self._defined = 1.0 if defined.all() else is_defined(self._completed(age, _POOL)).mean()
        is_dear = self._model.learnt and not thorough
        return self.sharpened(aim, _MOST_FILTERED if is_dear else _MOST_POINTS)

    @property
    def has_remote_parts(self) -> bool:
        """Whether some of the last mean lies where only the wide search found it."""
        return any(each.parts > 1 for each in self._events)

    def sharpened(self, aim: float, most: int = _MOST_POINTS) -> MeanPf:
        """Return the last mean again, with this standard error if that is smaller."""
        events, side, rng = self._events, self._side, self._rng
        logs = np.array([each.found.log_mean for each in events])
        if np.isfinite(logs).any():
            about = min(float(log_sum(logs)), np.log(0.5))  # the modes' sum may pass 1
            allowed = aim * float(
                tolerance_scale(beta_of(about)) / beta_error(about, 1)
            )  # relative
            for event, share in zip(events, normalise(logs), strict=True):
                event.sharpen(allowed / np.sqrt(max(share, 1e-9)), int(most * share), rng)
        if all(np.isinf(each.found.log_mean) for each in events):  # or fresh points have lost it
            return MeanPf(side, -np.inf, 0.0, self._pool[:0], np.full(len(events), np.nan))
        logs, error, theta = self._union(allowed)
        log_pf = float(log_sum(logs) - np.log(max(self._defined, 1 / _POOL)))
        error = float(beta_error(log_pf, error) / tolerance_scale(beta_of(log_pf)))
        return MeanPf(side, log_pf, error, theta, normalise(logs) * (1 if side > 0 else np.nan))

    def _union(self, allowed: float) -> tuple[Array, float, Array]:
        """Return each event's part of the union, the sum's relative error, and its points."""
        events, age = self._events, self._age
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

    def _completed(self, age: float, count: int, event: Event | None = None) -> ParameterBatch:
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
        return ParameterBatch(self._model, theta, scores, given_age(self._model, age))
