"""One update by simulation, in the augmented and nested forms of Liu, Li, Chang and Yu.

The augmented runs give the mean of Pf. The nested runs give Pf at many values of the parameters,
and so its quantiles, and also the mean if that is asked for.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.errors import AnalysisError
from betawatch.inference.simulation.integrand import failure_integrand, in_batches
from betawatch.inference.simulation.integrator import FailureEvent, Integrator
from betawatch.inference.simulation.outcome import Cloud, Outcome, Rows, Structure, log_likelihood
from betawatch.inference.simulation.places import at_places
from betawatch.inference.simulation.regression import RowFit
from betawatch.inference.simulation.space import Space
from betawatch.inference.simulation.stratified import stratified
from betawatch.inference.simulation.transport import (
    TransportMap,
    choose_transport,
    nested_transport,
)
from betawatch.inference.summary_audit import summary_error
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.compiled import CompiledModel
from betawatch.model.own_readings import functions_of_variables, is_cheap
from betawatch.reliability.result import BETA_LIMIT
from betawatch.sampling import streams
from betawatch.sampling.integrand import Integral
from betawatch.sampling.mixture import Mixture, log_standard_normal
from betawatch.sampling.subset import CHAIN
from betawatch.tolerances import CHEAP_SIMULATION_ERROR, SIMULATION_ERROR

_RUNS = 16
_LATTICES = 8  # replicates of the nested runs
_PILOT = 6400  # points of all augmented runs together
_NESTED_PILOT, _NESTED_KEPT = 160, 96  # points a run
_MOST_ROWS, _ALL_KEPT = 1024, 2**15  # of the nested runs, and the points that they keep together
_ROW_WORK = 2e4  # of the budget, for as many nested runs as there are at first
_FEW_AXES = 24
_STRUCTURE_POINTS, _STRUCTURE_NUMBERS = 64, 2**17  # kept for the checks: a run, and in all
_WORK = 2.5e7  # numbers that one level may compute


def can_reuse(model: CompiledModel) -> bool:
    """Whether the points of one update can be weighted for the readings of the next."""
    # Points that a sharp bound has ruled out would be missed once it is forgotten.
    forgets = any(c.measures and c.memory and not c.noise for c in model.channels.values())
    varies = any(model.covariates[name] for name in model.structure_channels)
    return not (forgets or varies or model.ages or model.margin_entries)


@dataclass(frozen=True, eq=False)
class Simulation:
    """The same readings, ages and seed give the same outcome."""

    evidence: Evidence
    ages: tuple[float, ...]  # now, and then those of the forecast

    @property
    def model(self) -> CompiledModel:
        return self.evidence.model

    def __call__(self) -> Outcome:
        model, rng = self.model, streams.SIMULATION(self.model.analysis.seed)
        space = Space.of(self.evidence, self.ages[0])
        _check_defined(space)
        transport = choose_transport(space, _RUNS, rng)
        budget = self._budget(transport)
        pilot, most = _points(min(budget, _PILOT), _RUNS), _points(budget, _RUNS)
        integrator = Integrator(transport, rng, pilot, most, self._aim(transport))
        events = integrator.events(self.ages, audited=True, searched=self._is_quick(transport))
        posterior = integrator.posterior
        del integrator  # with its pilot's points
        now, augmented = events[0], self._rows(posterior, events, np.zeros(_RUNS), np.arange(_RUNS))
        nested, fit, kept = list[Rows](), None, posterior
        if model.parameters:
            nested, fit = self._nested_rows(augmented, posterior, now, rng)
            if is_cheap(model) and (even := stratified(transport, posterior, fit, budget, rng)):
                augmented = replace(augmented, posterior=self._cloud(now.transport, kept := even))
        places = None
        if model.margin_entries:
            points = int(np.clip(2 * budget, 60_000, 300_000))
            places = at_places(transport, posterior, points, rng)
        details, undefined = _explain(now)
        summaries = self._summary_error(posterior, now, augmented.mean(0)[0], fit)
        structure = _structure(now.transport, kept.z) if model.structure_channels else None
        return Outcome(
            augmented, nested, now.method, details, undefined, places, summaries, structure
        )

    def _is_quick(self, transport: TransportMap) -> bool:
        """Whether points cost so little that precision and searches come before they are needed."""
        return (
            is_cheap(self.model) and not transport.curved and transport.space.dimension <= _FEW_AXES
        )

    def _aim(self, transport: TransportMap) -> float:
        return CHEAP_SIMULATION_ERROR if self._is_quick(transport) else SIMULATION_ERROR

    def _summary_error(
        self, posterior: Integral, now: FailureEvent, mean: float, fit: RowFit | None
    ) -> float:
        bulk = np.vstack(list(posterior.z[:, :32]))
        failures = now.integral.z[np.isfinite(now.integral.log_mass), :16].reshape(-1, len(bulk.T))
        at = now.transport.take(slice(1)).at(np.vstack([bulk, failures])[None])
        theta, failures = np.split(at.theta, [len(bulk)])
        beta = fit.trend(theta) if fit else np.full(len(theta), mean)
        return summary_error(self.evidence, theta, beta, failures, mean, at)

    def _budget(self, transport: TransportMap) -> int:
        """Return the most points for one level, or for Monte Carlo, in all runs together."""
        model, space = self.model, transport.space
        if model.analysis.samples:
            return model.analysis.samples
        work = 20 + space.dimension
        work += sum(len(term.summary.weights) for term in space.evidence.terms.values())
        work += 10 * sum(len(each.stages) for each in space.evidence.populations.values())
        work += sum(100 if each.vectorised else 3000 for each in functions_of_variables(model))
        levels = 6 if model.analysis.reliability == "monte_carlo" else 1
        return int(max(levels * _WORK / work / transport.cost, _PILOT))

    def _nested_rows(
        self, augmented: Rows, posterior: Integral, now: FailureEvent, rng: np.random.Generator
    ) -> tuple[list[Rows], RowFit]:
        """Return rows for every age and, if they are imprecise and more are cheap, more for now."""
        model, times = self.model, 1.0
        audited = now.was_missed
        nested = [rows := self._nest(posterior, now, rng, times, audited)]
        most = min(_MOST_ROWS / len(rows.theta), self._budget(now.transport) / _ROW_WORK)
        most = max(most, 4) if is_cheap(model) else 1
        while True:
            fit = RowFit(model, augmented.posterior, rows, 0)
            error, gap = fit.over_posterior()[1], rows.disagreement(augmented, 0)
            if model.analysis.updating == "nested":
                error = max(error, rows.mean(0)[1])
            excess = max(error, gap) / CHEAP_SIMULATION_ERROR
            if excess <= 1.25 or 2 * times > most or abs(augmented.mean(0)[0]) >= BETA_LIMIT:
                return nested, fit
            times, audited = min(times * max(1.5 * excess**2, 3), most), audited or gap > 0
            present = replace(self, ages=self.ages[:1])
            nested[len(self.ages) > 1 :] = [
                rows := present._nest(posterior, now, rng, times, audited)
            ]

    def _nest(
        self,
        posterior: Integral,
        now: FailureEvent,
        rng: np.random.Generator,
        times: float,
        audited: bool,
    ) -> Rows:
        """Solve runs whose parameters cover the posterior, and where failure is likeliest.

        There are so many ``times`` as many as at first, and each is at least as precise.
        """
        model, transport = self.model, now.transport
        failure = now.integral if np.isfinite(now.integral.log_mass).all() else posterior
        bulk, tail = (_fit_parameters(transport, each) for each in (posterior, failure))
        proposal = replace(bulk.blend(tail, 0.3), freedom=10.0)
        for_mean = model.analysis.updating == "nested"
        about = int(times * ((48 if for_mean else 12) + len(model.parameters) // 2))
        draws = [proposal.draw(about, rng) for _ in range(_LATTICES)]
        u, log_proposal = (np.concatenate(parts) for parts in zip(*draws, strict=True))
        theta = model.theta(u)
        known = self.evidence.log_likelihood(ParameterBatch(model, theta))
        log_shares = log_standard_normal(u) - log_proposal + known
        budget = int(times**1.5 * self._budget(transport) * (2 if for_mean else 1))
        pilot = _points(min(budget, _NESTED_PILOT * len(u)), len(u))
        is_widened = self._is_quick(transport) and model.analysis.reliability == "auto"
        is_widened &= failure is not posterior and transport.space.dimension > transport.space.free
        is_widened &= bool((now.sides > 0).all())
        most = pilot if is_widened else max(_points(budget // 2, len(u)), pilot)
        aim = self._aim(transport) / np.sqrt(times)
        integrator = Integrator(nested_transport(transport, theta), rng, pilot, most, aim)
        events = integrator.events(self.ages, audited=audited and not is_widened)
        if is_widened:
            events[0] = integrator.widened(events[0], _in_nested_form(transport, failure))
        replicate = np.arange(len(u)) // len(draws[0][0])
        return self._rows(integrator.posterior, events, log_shares, replicate)

    def _rows(
        self, posterior: Integral, events: list[FailureEvent], shares: Array, replicate: Indices
    ) -> Rows:
        integrals = posterior, *(event.integral for event in events)
        clouds = [self._cloud(events[0].transport, each) for each in integrals]
        return Rows(clouds[0], clouds[1:], [event.sides for event in events], shares, replicate)

    def _cloud(self, transport: TransportMap, integral: Integral) -> Cloud:
        z, reusable = integral.z, can_reuse(self.model)
        if transport.space.fixed is not None:
            z = z[:, : min(_NESTED_KEPT, _ALL_KEPT // len(z)) if reusable else 1]
        thetas, responses, logs = [], defaultdict(list), []
        for at in in_batches(transport, z):
            thetas.append(at.theta)
            logs.append(np.zeros(at.count))
            if reusable:
                for name in self.model.structure_channels:
                    responses[name].append(at.response(name))
                logs[-1] += log_likelihood(self.evidence, at)
        known = np.hstack(logs).reshape(z.shape[:2])
        log_weights = np.broadcast_to(integral.log_mass[:, None] - np.log(z.shape[1]), known.shape)
        joined = {name: np.hstack(parts) for name, parts in responses.items()}
        return Cloud(log_weights, integral.error, np.vstack(thetas), joined, known)


def _structure(transport: TransportMap, z: Array) -> Structure:
    """Return a few points of each run, with their variables and what the channels read there."""
    runs, size, dimension = z.shape
    count = int(np.clip(_STRUCTURE_NUMBERS // dimension // runs, 2, min(_STRUCTURE_POINTS, size)))
    chosen = (2 * np.arange(count) + 1) * size // (2 * count)
    at = transport.at(z[:, chosen])
    responses = {
        k: at.response(k) for k in at.model.structure_channels if not at.model.covariates[k]
    }
    places = (size * np.arange(runs)[:, None] + chosen).ravel()
    return Structure(places, at.theta, at.scores, responses)


def _points(total: int, runs: int) -> int:
    return max(total // runs // CHAIN * CHAIN, 120)


def _fit_parameters(transport: TransportMap, integral: Integral) -> Mixture:
    """Return a normal distribution of the parameters' scores at the integral's points."""
    with np.errstate(all="ignore"):
        scores = np.vstack(list(transport.space.parameter_scores(transport(integral.z)[0])))
    return Mixture.fit(scores, 1)


def _in_nested_form(transport: TransportMap, integral: Integral) -> Array:
    """Return some of the augmented runs' points, each as a run with its parameters would see it."""
    space, u = transport.space, transport(integral.z[:, :64])[0].reshape(-1, 1, integral.z.shape[2])
    own = nested_transport(transport, space.at(u).theta)
    with np.errstate(all="ignore"):
        return np.nan_to_num(own.inverse(u[..., space.free :])[:, 0])


def _check_defined(space: Space) -> None:
    at, model = space.at(np.zeros((1, 1, space.dimension))), space.model
    for function in functions_of_variables(model):
        if complaint := function.complaint({name: at.scope[name].T for name in model.variables}):
            raise AnalysisError(f"At the variables' medians, {complaint}.")


def _explain(event: FailureEvent) -> tuple[Array, float]:
    """Return the variables' importance and the modes' shares, and the share that is undefined."""
    transport, margins, z = event.transport, event.margins, event.integral.z
    space, model = transport.space, transport.space.model
    integrand = failure_integrand(transport, margins, event.sides)
    tries = 8 if space.dimension < 50 else 1
    squares = np.vstack([integrand.gradients(z[:, i])[1] for i in range(tries)]) ** 2
    squares /= np.maximum(squares[:, space.free :].sum(axis=1, keepdims=True), 1e-300)
    axes = [space.axes.get(name, slice(0)) for name in model.variables]
    by_variable = np.array([squares[:, own].sum(axis=1).mean() for own in axes])
    importance = model.shares_of(space.evidence.model.variables, by_variable)
    batches = in_batches(transport, z[:, :128])
    governing, is_undefined = np.hstack([margins.governing(at) for at in batches])
    modes = np.bincount(governing, minlength=len(model.modes)) / len(governing)
    if (event.sides < 0).any():  # its points are those that survive
        modes *= np.nan
    undefined = float(is_undefined.mean()) if np.isfinite(event.integral.log_mean) else 0.0
    return np.concatenate([importance, modes[: len(model.modes)]]), undefined
