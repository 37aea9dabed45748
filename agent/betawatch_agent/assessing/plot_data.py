"""Stores an asset's prior and posterior for the dashboard, a little after its assessments."""

import math
import time
from weakref import WeakKeyDictionary

from betawatch import AnalysisError, Assessment, Monitor
from betawatch.assessment.forecast import ages_at
from betawatch.assessment.plot_data import portrait
from betawatch.inference.adaptive import Adaptive
from betawatch.inference.estimate import Estimate
from betawatch.inference.simulation.figures import estimate
from betawatch.inference.simulation.job import Simulation
from betawatch.likelihood.evidence import Evidence
from betawatch.surrogate.grid import Grid
from betawatch_agent.workers.pool import Done, Workers
from betawatch_state.store import Store

PAUSE = 3.0  # Seconds between two portraits.
_PRIORS: WeakKeyDictionary[Grid, Estimate] = WeakKeyDictionary()  # Assets of a model share one.


class Portraitist:
    def __init__(self, store: Store, workers: Workers) -> None:
        self._store, self._workers = store, workers
        self._drawn: Assessment | None = None
        self._next = 0.0
        self._prior: Estimate | None = None
        self._simulation: Done | None = None

    def draw(self, monitor: Monitor, assessment: Assessment | None) -> float:
        """Return in how many seconds it should be called again, if no assessment comes first."""
        if not assessment or assessment is self._drawn or assessment.quality == "provisional":
            return math.inf
        if time.monotonic() < self._next:
            return PAUSE
        if monitor.model.ages or not self._prior:
            self._prior = _PRIORS.get(monitor.grid) or self._find_prior(monitor, assessment)
            if self._prior and assessment.quality == "ok" and not monitor.model.ages:
                _PRIORS[monitor.grid] = self._prior
        posterior = monitor.finding.estimate if monitor.finding else None
        self._store.portraits.save(
            monitor.name, portrait(monitor.model, self._prior, posterior).model_dump_json()
        )
        self._next = time.monotonic() + PAUSE
        if self._simulation and not self._prior and not self._simulation.done():
            return PAUSE
        self._drawn = assessment
        return math.inf

    def _find_prior(self, monitor: Monitor, assessment: Assessment) -> Estimate | None:
        model = monitor.model
        if not assessment.readings and monitor.finding:
            return monitor.finding.estimate
        assert assessment.time is not None
        ages = ages_at(model, assessment.time)[:1]
        if not model.simulated_because:
            return next(
                iter(Adaptive(model, monitor.grid).update(Evidence(model), None, ages)), None
            )
        self._simulation = (
            self._simulation or self._workers.run([Simulation(Evidence(model), ages)])[0]
        )
        if not self._simulation.done() or self._simulation.cancelled():
            return None
        outcome = self._simulation.result()
        return None if isinstance(outcome, AnalysisError) else estimate(model, outcome, 0)[0]
