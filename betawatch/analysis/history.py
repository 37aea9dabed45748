"""What still counts of the observations before a change, with memory = "auto".

A slipped gauge looks just like a structure that has become safer. So a segment is forgotten only
when a later one is worse, or when a person has confirmed a change that followed it. The others are
held: a second engine adds them to the evidence, and the posterior with the higher Pf is published.
Holding can thus never delay an alert, whatever the model.

The choice depends only on the segments, the confirmations and the posterior of the latest segment,
so live, replayed and offline results agree.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Literal, NamedTuple
from weakref import ref

import numpy as np

from betawatch.analysis.direction import Direction, direction
from betawatch.assessment.quality import trusted_risk
from betawatch.assessment.result import Assessment, Finding
from betawatch.errors import ReadingError
from betawatch.inference.engine import Basis, Engine, Inference
from betawatch.inference.jobs import Job
from betawatch.inference.points import Points
from betawatch.inference.posterior import Posterior
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.unknowns import Unknowns
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.notes import Note
from betawatch.sampling import streams
from betawatch.series.health import Sensor
from betawatch.series.levels import Difference, Level, difference
from betawatch.series.rows import GIVEN, shown
from betawatch.series.segments import Change, Segment, Segments
from betawatch.series.statistics import Snapshot
from betawatch.settings import suggest
from betawatch.tolerances import ACCEPTABLE_ERROR, NOTABLE_FORGETTING

Verdict = Literal["worse", "safer", "unknown"]

_REACH = 4  # standard deviations, at about which failure lies: it trades a scatter for a level
_DRAWS, _NEAREST = 2000, 0.05  # from the prior, and the share that stands for a segment's posterior

_COMPARING: Note = "provisional", "Pf is being found with and without the readings before a change."
_NO_FIGURES: Note = (
    "unreliable",
    "There are no figures with the readings before a change, which nobody has confirmed. These "
    "leave them out, so Pf may be too low.",
)
_ADVICE = (
    'If the gauge has slipped, Pf is likely too low: take its readings back with "betawatch '
    'retract". If the change is real, say so with "betawatch confirm". Until then the earlier '
    "readings count too, unless Pf is higher without them."
)


class Held(NamedTuple):
    """A channel's closed segments that are neither confirmed nor followed by a worse one."""

    segments: tuple[Segment, ...]
    differences: tuple[Difference, ...]  # of the open segment from each
    verdicts: tuple[Verdict, ...]  # on each of those
    changes: int  # the clear steps from the first to the open one
    evidence: Evidence


class Counted(NamedTuple):
    """What the held segments add to an assessment."""

    segments: Mapping[str, Sequence[Segment]] = {}  # those that are in the figures, by channel
    effective: Mapping[str, float] = {}  # their worth in independent observations
    unconfirmed: Mapping[str, Change] = {}
    findings: Sequence[Finding] = ()

    def sensors(self, sensors: dict[str, Sensor]) -> dict[str, Sensor]:
        for name, change in self.unconfirmed.items():
            effective = round((sensors[name].effective or 0) + self.effective.get(name, 0), 1)
            changes = {"unconfirmed": change, "effective": effective}
            sensors = sensors | {name: sensors[name].model_copy(update=changes)}
        return sensors


_NOTHING = Counted()


class HeldHistory:
    """Stands after the engine of the latest segments, and has its own for the held ones."""

    def __init__(self, model: CompiledModel, new_engine: Callable[[], Engine]) -> None:
        self._model, self._new_engine = model, new_engine
        self._channels = {
            name: _ChannelHistory(model, name)
            for name, channel in model.channels.items()
            if channel.memory == "auto"
        }
        self._engine: Engine | None = None
        self._is_needed = False
        self.evidence: Evidence | None = None  # with the held segments, if they should count

    @property
    def cached_bytes(self) -> int:
        return self._engine.cached_bytes if self._engine else 0

    def drop_cache(self) -> None:
        if self._engine:
            self._engine.drop_cache()

    def jobs(self) -> list[Job]:
        return self._engine.jobs() if self._engine and self._is_needed else []

    def weigh(self, latest: Inference, state: Snapshot, basis: Basis) -> tuple[Inference, Counted]:
        """Take the inference from ``state.evidence``, and return the one to publish."""
        held, self._is_needed, self.evidence = {}, False, None
        for name, channel in self._channels.items():
            if found := channel.held(state, latest.posterior, basis.ages[0]):
                held[name] = found
        if not held:
            return latest, _NOTHING
        evidence = state.evidence.copy()
        for each in held.values():
            evidence.absorb(each.evidence)
        verdicts = {verdict for each in held.values() for verdict in each.verdicts}
        is_safer, self.evidence = "safer" in verdicts, evidence if verdicts == {"safer"} else None
        # A program's nodes are dear, and those that may raise an alert come first.
        if not (self._model.margins or is_safer or self._engine) and _is_provisional(latest):
            return latest, _NOTHING

        self._engine, self._is_needed = self._engine or self._new_engine(), True
        revision = basis.revision, *(each.evidence for each in held.values())
        whole = self._engine.infer(evidence, basis._replace(revision=revision))
        without, within = trusted_risk(latest.posterior), trusted_risk(whole.posterior)
        fall = without.now.figures[0] - within.now.figures[0] if without and within else 0.0
        if without and within:
            counts = fall > (-ACCEPTABLE_ERROR if is_safer else ACCEPTABLE_ERROR)
            self.evidence = evidence if counts else None
        else:
            counts = bool(within) and verdicts == {"safer"}
        chosen, other = (whole, latest) if counts else (latest, whole)
        if counts or is_safer:
            chosen = _with_worse_forecast(chosen, other)
        is_stuck = bool(without) and not (within or _is_provisional(whole))
        if is_stuck or (_is_provisional(other) and not _is_provisional(chosen)):
            chosen = chosen._replace(notes=[*chosen.notes, _NO_FIGURES if is_stuck else _COMPARING])
        matters = is_stuck or fall > NOTABLE_FORGETTING
        return chosen, _counted(held, counts=counts, waits=counts or is_stuck, matters=matters)


def unconfirmed_change(assessment: Assessment, channel: str) -> Change:
    """Return the change that a confirmation of this channel would be of."""
    if not (sensor := assessment.channels.get(channel)):
        hint = suggest(channel[:60], assessment.channels)
        raise ReadingError(f'{assessment.asset} has no channel "{channel[:60]}".{hint}')
    if not sensor.unconfirmed:
        raise ReadingError(
            f'there is nothing to confirm on "{channel}". Only a change towards safety, on a '
            'channel with memory = "auto", waits for that.'
        )
    return sensor.unconfirmed


class _ChannelHistory:
    """One channel's part. What it works out is dear, so it is kept while it holds."""

    def __init__(self, model: CompiledModel, name: str) -> None:
        self._model, self._name = model, name
        self._closed: tuple[Segment, ...] = ()
        self._between, self._own_way = cache(difference), dict[Level, Direction]()
        self._way: tuple[object, Direction | None] = None, None
        self._held: tuple[object, Held | None] = None, None

    def held(self, state: Snapshot, posterior: Posterior | None, age: float) -> Held | None:
        segments, confirmed = state.series[self._name].segments, state.confirmed.get(self._name, ())
        if not (segments and segments.closed):
            return None
        if segments.closed != self._closed:
            self._closed, self._between, self._own_way = segments.closed, cache(difference), {}
        posterior = posterior if trusted_risk(posterior) else None
        key = self._closed, segments.size.bit_length(), posterior and ref(posterior.points)
        if key != self._way[0]:
            given = self._given(segments, age)
            self._way = key, direction(posterior, self._name, given) if posterior else None
        if (occasion := (self._way, segments.level, confirmed)) != self._held[0]:
            unconfirmed = [each for each in self._closed if not each.is_confirmed(confirmed)]
            self._held = occasion, self._hold(segments, unconfirmed, age)
        return self._held[1]

    def _hold(self, segments: Segments, unconfirmed: list[Segment], age: float) -> Held | None:
        kept = []
        for index, each in enumerate(unconfirmed):
            way = self._way_from(each, self._given(segments, age))
            steps = (self._between(each.level, later.level) for later in unconfirmed[index + 1 :])
            if not any(step.clear and _verdict(step, way) == "worse" for step in steps):
                found = difference(each.level, segments.level)
                if (verdict := _verdict(found, way)) != "worse":
                    kept.append((each, found, verdict))
        if not kept:
            return None
        held, differences, verdicts = zip(*kept, strict=True)
        changes, start = 0, 0
        for index, each in enumerate(held[1:], start=1):
            if self._between(held[start].level, each.level).clear:
                changes, start = changes + 1, index
        changes += bool(differences[start].clear)
        last = self._held[1]
        evidence = last.evidence if last and last.segments == held else segments.evidence(held)
        return Held(held, differences, verdicts, max(changes, 1), evidence)

    def _way_from(self, segment: Segment, given: Mapping[str, float]) -> Direction:
        """Between two limits, the side of failure may have changed since the segment."""
        if segment.level not in self._own_way:
            self._own_way[segment.level] = _direction_near(segment.evidence, self._name, given)
        now, then = self._way[1], self._own_way[segment.level]
        return then if now is None else 0 if now == -then else now

    def _given(self, segments: Segments, age: float) -> dict[str, float]:
        values = segments.recent[:, GIVEN:].mean(axis=0).tolist()
        given = dict(zip(self._model.covariates[self._name], values, strict=True))
        return given | {AGE: age} if self._model.ages else given


def _direction_near(evidence: Evidence, channel: str, given: Mapping[str, float]) -> Direction:
    """Return it where this evidence puts the parameters, roughly; 0 if that needs a program."""
    unknowns = Unknowns(model := evidence.model, [channel])
    if not (model.margins and unknowns.is_cheap):
        return 0
    theta = model.theta(streams.HISTORY().standard_normal((_DRAWS, len(model.parameters))))
    points = Points(batch := ParameterBatch(model, theta), np.zeros(_DRAWS), np.zeros(_DRAWS, int))
    logs = evidence.log_likelihood(batch)
    weights = points.weights(np.where(logs >= np.sort(logs)[-int(_NEAREST * _DRAWS)], 0, -np.inf))
    return direction(Posterior(evidence, points, weights, None, None), channel, given)


def _verdict(step: Difference, way: Direction) -> Verdict:
    """Judge by the level, unless the scatter or the trend might outweigh it."""
    rise = way * step.shift
    if way and rise > step.unsure + _REACH * max(-step.widening, 0):
        return "worse"
    return "safer" if way and -rise > step.unsure + _REACH * max(step.widening, 0) else "unknown"


def _with_worse_forecast(chosen: Inference, other: Inference) -> Inference:
    """A line through both sides of a step ages too slowly, and would put off a forecast's alert."""
    own, theirs = trusted_risk(chosen.posterior), trusted_risk(other.posterior)
    if not (chosen.posterior and own and theirs and own.future):
        return chosen
    if chosen.basis.ages != other.basis.ages:  # as while a simulation catches up
        return chosen
    pairs = zip(own.future, theirs.future, strict=True)
    future = [min(pair, key=lambda estimate: estimate.figures[0]) for pair in pairs]
    return chosen._replace(posterior=chosen.posterior.with_risk(own._replace(future=future)))


def _is_provisional(inference: Inference) -> bool:
    return any(quality == "provisional" for quality, _ in inference.notes)


def _counted(held: Mapping[str, Held], *, counts: bool, waits: bool, matters: bool) -> Counted:
    """A change of unknown direction is a finding only if forgetting ``matters`` to Pf."""
    unconfirmed, findings = {}, []
    for name, each in held.items():
        clear = [
            index
            for index, step in enumerate(each.differences)
            if step.clear and (matters or each.verdicts[index] == "safer")
        ]
        if clear:
            findings.append(_finding(name, each, clear))
        if clear or waits:
            unconfirmed[name] = each.segments[clear[-1] if clear else -1].ended
    counting = held if counts else {}
    return Counted(
        {name: each.segments for name, each in counting.items()},
        {name: each.evidence.effective_size for name, each in counting.items()},
        unconfirmed,
        findings,
    )


def _finding(name: str, held: Held, clear: Sequence[int]) -> Finding:
    """Tell of all the steps together, if there are several."""
    index = clear[0 if held.changes > 1 else -1]
    step, since = held.differences[index], shown(held.segments[index].ended.since)
    if step.clear == "level":
        seen = f"been {abs(step.shift):.3g} {'higher' if step.shift > 0 else 'lower'} than before"
        if abs(step.shift) < 1e6 * step.scatter:
            seen += f" ({abs(step.shift) / step.scatter:.1f} standard deviations)"
    elif step.clear == "narrower":
        seen = f"scattered by {step.scatter + step.widening:.3g} rather than {step.scatter:.3g}"
    else:
        seen = "followed another trend than before"
    kind = f"in {held.changes} changes" if held.changes > 1 else "a change"
    summary = (
        f'Since {since}, the readings on "{name}" have {seen}, {kind} towards safety that nobody '
        f"has confirmed. {_ADVICE}"
    )
    return Finding(
        channel=name, kind="change", summary=summary, pf="too low", occasions=held.changes
    )
