"""Keeps an asset's model check up to date, by running the tests only when they could say more."""

from collections.abc import Iterator, Sequence, Set
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from betawatch.analysis.checks.diagnosis import Diagnosis, diagnose
from betawatch.analysis.checks.fit import Fit
from betawatch.analysis.checks.misfit import Misfit
from betawatch.analysis.checks.observations import Observations, observations
from betawatch.analysis.checks.scores import Scores
from betawatch.analysis.checks.screening import Screen
from betawatch.analysis.checks.significance import Significance
from betawatch.analysis.direction import direction
from betawatch.assessment.plot_data import Residuals
from betawatch.assessment.result import Finding, ModelCheck
from betawatch.inference.engine import Inference
from betawatch.likelihood.evidence import Evidence
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.sampling.weights import midpoints
from betawatch.series.rows import NO_ROWS, TIME
from betawatch.series.sample import EXTREMES
from betawatch.series.statistics import Snapshot

# The tests run again when a channel has grown by this share, or sooner if a misfit lacked fewer
# log odds than _NEARLY, or after _LONGEST observations.
_GROWTH, _WARY_GROWTH, _NEARLY, _LONGEST = 1 / 4, 1 / 32, 4.0, 1024
_UNTESTED, _PASSED = ModelCheck(), ModelCheck(verdict="passed")
_PLOT_POINTS = 32
_UNCHECKED = (
    'The readings on "{}" could not be checked against the model ({}). They all count, so look '
    "whether the latest are plausible. Please report this as a fault of betawatch."
)


class ModelChecker:
    def __init__(self, model: CompiledModel) -> None:
        names = [name for name, channel in model.channels.items() if not channel.covariate]
        shares = sum(max(len(model.channels[name].sampled), 1) for name in names)
        self._groups = [_Channels(model, each, shares) for each in _sharing_unknowns(model, names)]
        self._changes: Sequence[Finding] = ()

    def check(self, inference: Inference, changes: Sequence[Finding] = ()) -> ModelCheck:
        """Test the readings that its figures count, which a simulation may lag behind.

        ``changes`` are those towards safety. The readings before them are not in the inference.
        """
        findings, is_tested, state = [*changes], False, inference.basis.state
        self._changes = changes
        for group in self._groups:
            try:
                if state and group.is_due(state):
                    with np.errstate(all="ignore"):
                        group.run(state, inference)
            except Exception as error:  # The figures may raise an alert, and must get out.
                group.give_up(error)
            findings += (x for x in group.findings if not _repeats(x, changes))
            is_tested |= group.is_tested
        if findings:
            return ModelCheck(verdict="failed", findings=findings)
        return _PASSED if is_tested else _UNTESTED

    def residuals(self) -> dict[str, Residuals]:
        """Return those of the readings that were last checked."""
        found: dict[str, Residuals] = {}
        for group in self._groups:
            with np.errstate(all="ignore"), suppress(Exception):  # A plot must not stop the agent.
                found.update(group.residuals({each.channel for each in self._changes}))
        return found


class _Channels:
    """Channels that share unknowns, and what their last check found."""

    def __init__(self, model: CompiledModel, names: Sequence[str], shares: int) -> None:
        self._model, self._names, self._shares = model, names, shares
        self.findings: list[Finding] = []
        self.is_tested = False
        self._found: set[tuple[str, str | int]] = set()
        self._occasions: dict[tuple[str, str], tuple[int, float]] = {}  # with the last one's time
        self._state: Snapshot | None = None
        self._fit: Fit | None = None
        self._screens: dict[str, Screen] = {}
        # For each channel: the count and the forgetting at which the tests are due, and how many
        # of its readings were impossible.
        self._due: dict[str, tuple[int, float, int]] = {}

    @cached_property
    def _empty(self) -> Evidence:
        return Evidence(self._model)

    def is_due(self, state: Snapshot) -> bool:
        last, self._state = self._state, state
        if not (last and last.revision[0] is state.revision[0]):  # other statistics altogether
            self._found, self._occasions, self._due = set(), {}, {}
        if not self._due:
            return True
        if state is last:
            return False
        for name, (most, expiry, impossible) in self._due.items():
            if not (series := state.series.get(name)) or not series.sample:
                if _data_sets(state, name) >= most:
                    return True
                continue
            waiting, screen = state.waiting.get(name, NO_ROWS), self._screens.get(name)
            if series.sample.total + len(waiting) >= most or series.sample.since >= expiry:
                return True
            if state.evidence.impossible.get(name, 0) != impossible:
                return True
            if screen and screen.is_uneasy(series, waiting):
                return True
        return False

    def run(self, state: Snapshot, inference: Inference) -> None:
        model, fit = self._model, Fit.of(inference.posterior)
        if not fit and any(quality == "provisional" for quality, _ in inference.notes):
            self._due = {}
            return
        seen = observations(model, self._names, state)
        significance = Significance(self._shares, self._found)
        found = diagnose(seen, fit, self._empty, significance) if seen else None
        misfits, scores = found or Diagnosis([], [])
        self.is_tested = found is not None
        misfits = [self._counted_on(each) for each in misfits]
        self.findings = [each.finding(_direction(each, inference)) for each in misfits]
        self._occasions = {(x.seen.name, x.kind): (x.occasions, x.latest) for x in misfits}
        self._found = {(each.seen.name, x) for each in misfits for x in (each.kind, *each.strays)}
        self._fit = None
        if scores:
            self._fit = Fit(scores[0].fit.thinned(_PLOT_POINTS), np.ones(_PLOT_POINTS))
        off = {each.seen.name for each in misfits if each.kind not in ("outlier", "stuck")}
        self._screens = {
            name: Screen(
                each,
                float(significance.limits(each.seen)[-1]),
                state.series[name],
                state.waiting.get(name, NO_ROWS),
                is_off=name in off,
            )
            for each in scores
            if (name := each.seen.name) in state.series
        }
        growth = _WARY_GROWTH if significance.shortfall < _NEARLY else _GROWTH
        self._due = {
            name: (_total(state, name) + 1, np.inf, state.evidence.impossible[name])
            for name in self._names
        }
        for each in seen:
            if each.name in self._screens:
                most = each.total + min(int(growth * each.count) + 1, _LONGEST)
                self._due[each.name] = most, _expiry(each, misfits), self._due[each.name][2]

    def _counted_on(self, misfit: Misfit) -> Misfit:
        """A new stray must raise the count, though an old one has just left the sample."""
        before, latest = self._occasions.get((misfit.seen.name, misfit.kind), (0, np.inf))
        return misfit._replace(occasions=max(misfit.occasions, before + (misfit.latest > latest)))

    def give_up(self, error: Exception) -> None:
        """Keep what had been found, and cast doubt until the tests have run again."""
        assert self._state
        self.findings = [each for each in self.findings if each.kind != "unchecked"]
        totals = {name: _total(self._state, name) for name in self._names}
        name = max(totals, key=totals.__getitem__)
        summary = _UNCHECKED.format(name, f"{type(error).__name__}: {str(error)[:200]}")
        self.findings.append(Finding(channel=name, kind="unchecked", summary=summary))
        self._fit, self._screens, impossible = None, {}, self._state.evidence.impossible
        self._due = {name: (n + 1, np.inf, impossible[name]) for name, n in totals.items()}

    def residuals(self, changed: Set[str]) -> Iterator[tuple[str, Residuals]]:
        """A change that awaits confirmation shows only beside the readings before it."""
        if not (self._state and self._fit):
            return
        for seen in observations(self._model, self._names, self._state):
            if not (seen.stages or seen.is_sharp):
                shown = seen.history if seen.history and seen.name in changed else seen
                yield seen.name, _residuals(Scores(shown, self._fit))


def _repeats(finding: Finding, changes: Sequence[Finding]) -> bool:
    return finding.kind == "trend" and any(each.channel == finding.channel for each in changes)


def _sharing_unknowns(model: CompiledModel, names: Sequence[str]) -> list[list[str]]:
    groups: list[tuple[set[str], set[str]]] = []
    for name in names:
        read = model.correlated_with(model.read_by[name]) & {*model.parameters, *model.variables}
        joined = [each for each in groups if each[1] & read]
        groups = [each for each in groups if each not in joined]
        groups.append(({name}.union(*(x for x, _ in joined)), read.union(*(x for _, x in joined))))
    return [[name for name in names if name in own] for own, _ in groups]


def _data_sets(state: Snapshot, name: str) -> int:
    return len(found.stages) if (found := state.evidence.populations.get(name)) else 0


def _total(state: Snapshot, name: str) -> int:
    if (series := state.series.get(name)) and series.sample:
        return series.sample.total + len(state.waiting.get(name, ()))
    return _data_sets(state, name)


def _expiry(seen: Observations, misfits: Sequence[Misfit]) -> float:
    """Return the first time whose forgetting may change the findings."""
    times = seen.rows[:, TIME]
    strays = [x for each in misfits if each.seen.name == seen.name for x in each.strays]
    ends = [run.last for run in seen.runs.long if run.last > seen.since] if seen.runs else []
    return float(min(times[len(times) // 8], *times[np.isin(seen.numbers, strays)], *ends, np.inf))


def _direction(misfit: Misfit, inference: Inference) -> int:
    posterior = inference.posterior
    if not (posterior and posterior.weights.effective_size and any(misfit.reach)):
        return 0
    seen = misfit.seen
    given = {name: float(np.median(values)) for name, values in seen.given.items()}
    if seen.model.ages and inference.basis.ages:
        given[AGE] = inference.basis.ages[0]
    return direction(posterior, seen.name, given, seen.variable)


def _residuals(scores: Scores) -> Residuals:
    """The extremes have their own ranks, and each of the rest stands for many."""
    seen, z = scores.seen, scores.mean
    order, weights, ranks = np.argsort(z, kind="stable"), np.ones(len(z)), np.empty(len(z))
    if seen.count > len(z) > 4 * EXTREMES:
        inner = order[EXTREMES:-EXTREMES]
        inner = inner[seen.is_typical[inner]]
        weights[inner] += (seen.count - len(z)) / len(inner)
    ranks[order] = midpoints(weights[order])
    return Residuals(
        times=seen.rows[:, TIME].tolist(),
        values=seen.values.tolist(),
        scores=z.round(3).tolist(),
        expected=ndtri(ranks / weights.sum()).round(3).tolist(),
        count=seen.count,
    )
