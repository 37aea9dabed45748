"""One update by simulation, in the augmented and nested forms of Liu, Li, Chang and Yu.

The augmented rows give the mean of Pf. The nested rows give Pf at many values of the parameters,
and so its quantiles, and also the mean if that is asked for.
"""

from dataclasses import dataclass, replace

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.errors import AnalysisError
from betawatch.inference.simulation.frame import Frame, choose_frame, nested_frame
from betawatch.inference.simulation.importance import slopes
from betawatch.inference.simulation.outcome import Cloud, Outcome, Rows, log_likelihood
from betawatch.inference.simulation.places import at_places
from betawatch.inference.simulation.runs import Event, Runs
from betawatch.inference.simulation.space import Space
from betawatch.inference.simulation.target import Tally, Target, pooled
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.compiled import CompiledModel
from betawatch.sampling.mixture import cluster, log_standard_normal

_ROWS = 16
_LATTICES = 8
_WORK = 2.5e7  # numbers that one level may compute


def can_reuse(model: CompiledModel) -> bool:
    """Whether the points of one update can be weighted for the readings of the next."""
    # Points that a sharp bound has ruled out would be missed once it is forgotten.
    forgets = any(
        each.memory and not each.noise for each in model.channels.values() if each.measures
    )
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
        model, rng = self.model, np.random.default_rng(self.model.analysis.seed)
        space = Space.of(self.evidence, self.ages[0])
        _check_defined(space)
        is_plain = model.analysis.reliability == "monte_carlo"
        frame = Frame.plain(space, _ROWS) if is_plain else choose_frame(space, _ROWS, rng)
        budget = self._budget(frame)
        runs = Runs(
            frame, rng, _points(min(budget, 6400), _ROWS), _points(budget, _ROWS), aim=0.012
        )
        now = runs.event(self.ages[0], audited=True)
        augmented = self._rows(runs, now, np.zeros(_ROWS), np.arange(_ROWS))
        nested = None
        if model.parameters:
            has_failed = np.isfinite(now.tally.log_mass).all()
            tallies = (runs.posterior, now.tally if has_failed else runs.posterior)
            scores, failed = (_parameter_scores(frame, each) for each in tallies)
            nested = self._nest(frame, scores, failed, rng, audited=now.was_missed)
        places = None
        if model.margin_entries:
            log_evidence = pooled(runs.posterior.log_mass)
            centre = runs.posterior.z.mean(axis=(0, 1))
            centre *= np.abs(centre) > 0.1  # the rest is sampling noise
            places = at_places(
                now.target, centre, log_evidence, int(np.clip(2 * budget, 60_000, 300_000)), rng
            )
        details, undefined = _explain(now)
        return Outcome(augmented, nested, now.method, details, undefined, places)

    def _budget(self, frame: Frame) -> int:
        """Return the most points for one level, or for Monte Carlo, in all rows together."""
        model, space = self.model, frame.space
        if model.analysis.samples:
            return model.analysis.samples
        work = (
            20
            + space.dimension
            + sum(len(term.summary.weights) for term in space.evidence.terms.values())
        )
        work += 10 * sum(len(each.stages) for each in space.evidence.populations.values())
        work += sum(
            100 if each.vectorised else 3000
            for each in model.functions
            if each not in [c.model for c in model.channels.values()]
        )
        levels = 6 if model.analysis.reliability == "monte_carlo" else 1
        return int(max(levels * _WORK / work / frame.cost, 6400))

    def _nest(
        self, frame: Frame, scores: Array, failed: Array, rng: np.random.Generator, *, audited: bool
    ) -> Rows:
        """Solve rows whose parameters cover the posterior, and where failure is likeliest."""
        model, equal = self.model, np.full(len(scores), 1 / len(scores))
        bulk, tail = (cluster(each, equal, 1).refit(each, equal) for each in (scores, failed))
        proposal = replace(bulk.blend(tail, 0.3), freedom=10.0)
        for_mean = model.analysis.updating == "nested"
        about = (48 if for_mean else 12) + len(model.parameters) // 2
        draws = [proposal.draw(about, rng) for _ in range(_LATTICES)]
        u, log_proposal = (np.concatenate(parts) for parts in zip(*draws, strict=True))
        theta = model.theta(u)
        log_shares = (
            log_standard_normal(u)
            - log_proposal
            + self.evidence.log_likelihood(ParameterBatch(model, theta))
        )
        budget = self._budget(frame) * (2 if for_mean else 1)
        pilot = _points(min(budget, 160 * len(u)), len(u))
        runs = Runs(
            nested_frame(frame, theta),
            rng,
            pilot,
            max(_points(budget // 2, len(u)), pilot),
            aim=0.012,
        )
        replicate = np.arange(len(u)) // len(draws[0][0])
        return self._rows(runs, runs.event(self.ages[0], audited=audited), log_shares, replicate)

    def _rows(self, runs: Runs, now: Event, log_shares: Array, replicate: Indices) -> Rows:
        runs.aim, runs.most = 0.04, max(runs.most // 4, runs.pilot)  # a forecast may be rougher
        events = [now, *(runs.event(age, audited=now.was_missed) for age in self.ages[1:])]
        clouds = [
            self._cloud(now.target, tally) for tally in (runs.posterior, *(e.tally for e in events))
        ]
        return Rows(clouds[0], clouds[1:], [event.sides for event in events], log_shares, replicate)

    def _cloud(self, target: Target, tally: Tally) -> Cloud:
        z = (
            tally.z
            if target.frame.space.fixed is None
            else tally.z[:, : 96 if can_reuse(self.model) else 1]
        )
        at, shape = target.at(z), z.shape[:2]
        log_weights = np.broadcast_to(tally.log_mass[:, None] - np.log(shape[1]), shape)
        if not can_reuse(self.model):
            return Cloud(log_weights, tally.error, at.theta, {}, np.zeros(shape))
        responses = {name: at.response(name) for name in self.model.structure_channels}
        known = log_likelihood(self.evidence, at).reshape(shape)
        return Cloud(log_weights, tally.error, at.theta, responses, known)


def _points(total: int, rows: int) -> int:
    return max(total // rows // 8 * 8, 120)


def _parameter_scores(frame: Frame, tally: Tally) -> Array:
    with np.errstate(all="ignore"):
        scores = frame.space.parameter_scores(frame.place(tally.z)[0])
    return scores.reshape(scores.shape[0] * scores.shape[1], scores.shape[2])


def _check_defined(space: Space) -> None:
    at, model = space.at(np.zeros((1, 1, space.dimension))), space.model
    for function in model.functions:
        if function is model.limit_state or any(
            function is c.quantity for c in model.channels.values()
        ):
            point = {name: at.scope[name].T for name in model.variables}
            if complaint := function.complaint(point):
                raise AnalysisError(f"At the variables' medians, {complaint}.")


def _explain(event: Event) -> tuple[Array, float]:
    """Return the variables' importance and the modes' shares, and the share that is undefined."""
    target, z = event.target, event.tally.z
    space, model = target.frame.space, target.frame.space.model
    assert target.margins is not None
    tries = 8 if space.dimension < 50 else 1
    squares = np.vstack([slopes(target, z[:, i])[1] for i in range(tries)]) ** 2
    squares /= np.maximum(squares[:, space.free :].sum(axis=1, keepdims=True), 1e-300)
    importance = [
        squares[:, space.axes.get(name, slice(0))].sum(axis=1).mean() for name in model.variables
    ]
    at = target.at(z[:, :128])
    modes = np.bincount(target.margins.governing(at), minlength=len(model.modes)) / at.count
    if (event.sides < 0).any():  # its points are those that survive
        modes *= np.nan
    undefined = float(np.isneginf(target.margins(at)).mean()) * bool(
        np.isfinite(event.tally.log_mass).any()
    )
    return np.concatenate([importance, modes[: len(model.modes)]]), undefined
