"""Each alert has a condition, which says what an assessment or a reading means for it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import ClassVar
from urllib.parse import quote

from betawatch import Assessment, Channel, Model
from betawatch.assessment.result import Finding
from betawatch.model.values import Value
from betawatch_adapters.web.wording import plural, reading, statistic
from betawatch_agent.alerts.alert import AGENT, AlertState, Evaluation, Excursion, Kind
from betawatch_agent.alerts.rules import AlertingSettings, AlertOptions, Rule
from betawatch_agent.terminal.display import figure, moment
from betawatch_state.checkpoints import Position

_FAULTS = {
    None: "is working",
    "silent": "has fallen silent",
    "frozen": "repeats one value, so its readings are not counted",
    "invalid": "reads outside its valid range, so its readings are not counted",
    "sentinel": "sends its error code in place of readings",
}


@dataclass(frozen=True)
class Condition:
    asset: str
    name: str
    options: AlertOptions
    metric: str

    kind: ClassVar[Kind] = "structural"
    chatter_window: ClassVar = timedelta(minutes=10)  # To fire again within it is to chatter.

    @property
    def threshold(self) -> float | None:
        return self.options.threshold if isinstance(self.options, Rule) else None

    @property
    def on_delay(self) -> timedelta:
        """How long, by the clock, it must hold before the alert fires."""
        return self.options.delay or timedelta(0)

    @cached_property
    def initial(self) -> AlertState:
        return AlertState(rule=str(self.options) if isinstance(self.options, Rule) else "")

    def adopt(self, state: AlertState) -> AlertState:
        """Drop an evaluation that was made under another rule. The alert stays until the next."""
        if state.rule == self.initial.rule:
            return state
        return replace(state, rule=self.initial.rule, evaluation=None, since=None, excursion=None)

    def evaluate(
        self, assessment: Assessment, state: AlertState, *, may_clear: bool
    ) -> Iterator[Evaluation]:
        """Any assessment may find that it holds, but not every one that it does not."""
        evaluation = self._evaluate(assessment, state)
        if evaluation and (evaluation.holds or may_clear):
            yield evaluation
        elif state.firing and state.evaluation:  # This cancels a pending all-clear.
            yield state.evaluation._replace(holds=True)

    def with_corrections(
        self, assessment: Assessment, counted: Position, state: AlertState
    ) -> AlertState:
        """Return the state in view of the corrections that this assessment counts."""
        return state

    def has_news(self, assessment: Assessment, state: AlertState) -> bool:
        """Say whether an alert that is firing must fire anew."""
        return False

    def remember(self, assessment: Assessment, counted: Position, state: AlertState) -> AlertState:
        """Return the state with what the next evaluation needs to know of this assessment."""
        return state

    def _evaluate(self, assessment: Assessment, state: AlertState) -> Evaluation | None:
        raise NotImplementedError


@dataclass(frozen=True)
class MetricCondition(Condition):
    options: Rule

    def _evaluate(self, assessment: Assessment, state: AlertState) -> Evaluation | None:
        rule = self.options
        if (value := assessment.metric(rule.metric)) is None:
            return None
        is_mean = rule.metric in ("pf.mean", "beta.predictive")
        noise = (not is_mean and assessment.error.quantiles) or assessment.error.sampling or 0
        holds = rule.holds_at(value, noise) if state.firing else rule.fires_at(value)
        subject = _metric_in_words(rule.metric)
        return Evaluation(holds, value, f"{subject} is {figure(value)}, {rule.comparison(value)}.")


@dataclass(frozen=True)
class ModelCondition(Condition):
    channel: str

    kind = "model"

    def has_news(self, assessment: Assessment, state: AlertState) -> bool:
        return any(_is_new(each, state) for each in self._findings(assessment) or ())

    def with_corrections(
        self, assessment: Assessment, counted: Position, state: AlertState
    ) -> AlertState:
        """Whoever made the correction that ended the findings has looked, as if to acknowledge."""
        findings, alert = self._findings(assessment), state.alert
        if findings and (assessment.quality != "provisional" or not state.holds):
            if state.failed_after != counted.correction:
                state = replace(state, failed_after=counted.correction)
            corrected = False
        elif findings == [] and state.holds and assessment.quality == "ok":
            corrected = counted.correction != state.failed_after
        else:
            return state
        if not (alert and alert.firing) or alert.corrected == corrected:
            return state
        return replace(state, alert=alert.model_copy(update={"corrected": corrected}))

    def remember(self, assessment: Assessment, counted: Position, state: AlertState) -> AlertState:
        occasions = state.occasions
        if (findings := self._findings(assessment)) is not None:
            found = {str(each.kind): each.occasions for each in findings}
            # A provisional one may lack readings, and old findings must not pass for new later.
            kept = occasions if assessment.quality == "provisional" else {}
            occasions = kept | {kind: max(n, kept.get(kind, 0)) for kind, n in found.items()}
        correction = counted.correction if state.firing or state.casts_doubt else state.correction
        if (occasions, correction) == (state.occasions, state.correction):
            return state
        return replace(state, occasions=occasions, correction=correction)

    def _evaluate(self, assessment: Assessment, state: AlertState) -> Evaluation | None:
        if (findings := self._findings(assessment)) is None:
            return None
        if not findings:
            return Evaluation(False, None, f"No reading of {self.channel} contradicts the model.")
        findings.sort(key=lambda each: not _is_new(each, state))
        return Evaluation(True, None, " ".join(each.summary for each in findings))

    def _findings(self, assessment: Assessment) -> list[Finding] | None:
        """Return None if they are not known. A channel with no readings left has none."""
        check = assessment.model_check
        if check.verdict != "untested":
            return [each for each in check.findings if each.channel == self.channel]
        sensor = assessment.channels.get(self.channel)
        return [] if sensor and not sensor.readings and assessment.quality == "ok" else None


@dataclass(frozen=True)
class SensorCondition(Condition):
    channel: str

    kind = "sensor"
    chatter_window = timedelta(days=1)

    def evaluate(
        self, assessment: Assessment, state: AlertState, *, may_clear: bool
    ) -> Iterator[Evaluation]:
        """A fault that came and went between two assessments shows in the count of exclusions."""
        sensor = assessment.channels.get(self.channel)
        if sensor and not sensor.fault and (count := sensor.excluded - state.excluded) > 0:
            what = f"{plural(count, 'faulty reading')}, kept but not counted"
            yield Evaluation(True, None, f"The sensor {self.channel} sent {what}.")
        yield from super().evaluate(assessment, state, may_clear=may_clear)

    def remember(self, assessment: Assessment, counted: Position, state: AlertState) -> AlertState:
        sensor = assessment.channels.get(self.channel)
        if sensor is None or sensor.excluded == state.excluded:
            return state
        # While history is read again the count starts low, and old faults must not pass for new.
        is_partial = assessment.quality == "provisional" and sensor.excluded < state.excluded
        return state if is_partial else replace(state, excluded=sensor.excluded)

    def _evaluate(self, assessment: Assessment, state: AlertState) -> Evaluation | None:
        if (sensor := assessment.channels.get(self.channel)) is None:
            return None
        summary = f"The sensor {self.channel} {_FAULTS[sensor.fault]}."
        if sensor.fault == "silent" and sensor.last_time:
            summary += f" Its last reading was at {moment(sensor.last_time)}."
        return Evaluation(sensor.fault is not None, None, summary)


@dataclass(frozen=True)
class ChangeCondition(Condition):
    channel: str

    kind = "change"

    def _evaluate(self, assessment: Assessment, state: AlertState) -> Evaluation | None:
        if (sensor := assessment.channels.get(self.channel)) is None:
            return None
        if sensor.changed is None:
            return Evaluation(False, None, f"The readings of {self.channel} show no change.")
        summary = f"The readings of {self.channel} no longer fit the earlier ones"
        return Evaluation(True, None, f"{summary}, since {moment(sensor.changed)}.")


@dataclass(frozen=True)
class QualityCondition(Condition):
    quality: str

    kind = "assessment"

    def _evaluate(self, assessment: Assessment, state: AlertState) -> Evaluation | None:
        summary = " ".join([f"The assessment is {assessment.quality}.", *assessment.notes])
        still = state.holds and assessment.quality != "ok"
        return Evaluation(assessment.quality == self.quality or still, None, summary)


@dataclass(frozen=True)
class AgentCondition(Condition):
    """Of the agent itself, whose self checks evaluate it."""

    kind = "agent"

    @property
    def on_delay(self) -> timedelta:
        return timedelta(0)  # ``Alerting.report`` counts "for", by the monotonic clock.


@dataclass(frozen=True)
class ChannelCondition(Condition):
    """A rule on a raw channel. It fires with no assessment, and goes by each reading's own time."""

    options: Rule
    channel: Channel

    @property
    def on_delay(self) -> timedelta:
        return timedelta(0)  # ``read`` counts "for".

    def evaluate(
        self, assessment: Assessment, state: AlertState, *, may_clear: bool
    ) -> Iterator[Evaluation]:
        return iter(())

    def remember(self, assessment: Assessment, counted: Position, state: AlertState) -> AlertState:
        # The very reading that would clear the alert may be why the figures are gone.
        still = state.expects_check and (state.firing or assessment.quality == "provisional")
        expects = still or assessment.pf.mean is not None or has_checked(assessment)
        return state if expects == state.expects_check else replace(state, expects_check=expects)

    def is_checked_by(self, assessment: Assessment) -> bool:
        """Say whether its model check has seen the channel's latest reading."""
        sensor = assessment.channels.get(self.options.channel)
        return has_checked(assessment) and not (sensor and sensor.awaits_covariate)

    def read(self, state: AlertState, value: Value, time: datetime, now: datetime) -> AlertState:
        """Return the state after one reading. A late one may fire, but not clear."""
        rule, span = self.options, state.excursion
        if (ends := self._ends(value)) is None:
            return state
        best, worst = ends if rule.side == "above" else reversed(ends)
        is_beyond = rule.holds_at if state.holds or state.firing else rule.fires_at
        stamp, time = time, min(time, now)  # A date in 2099 must not hold the alert until then.
        if span and span.last > now:  # The clock has been set back.
            span = Excursion(time, time)
        if is_beyond(best):
            first, last = span or (time, time)
            span = Excursion(min(first, time), max(last, time))
            lasted = span.last - span.first >= (rule.delay or timedelta(0))
            state, holds, decisive = replace(state, excursion=span), lasted or state.firing, best
        elif is_beyond(worst) or (span and time < span.last):
            return state
        else:
            state, holds, decisive = replace(state, excursion=None) if span else state, False, worst
        if state.evaluation and holds == state.holds:
            return state
        summary = f"{rule.channel} read {reading(value)} at {moment(stamp)}, "
        summary += f"{rule.comparison(decisive)}."
        # Rounding undoes the step of one float that ``_ends`` gives a bound.
        return state.observe(Evaluation(holds, float(f"{decisive:.15g}"), summary), now)

    def read_again(
        self, state: AlertState, latest: list[tuple[datetime, Value]], now: datetime
    ) -> AlertState:
        """Evaluate the first of these that counts: the rule is new, or a reading is retracted."""
        state = replace(state, excursion=None)
        if state.is_clearing:  # The reading behind that may be gone.
            state = replace(state, evaluation=None)
        for time, value in latest:
            if self._ends(value):
                return self.read(state, value, time, now)
        summary = f"No reading of {self.options.channel} counts any more."
        is_over = state.holds or state.firing
        return state.observe(Evaluation(False, None, summary), now) if is_over else state

    def _ends(self, value: Value) -> tuple[float, float] | None:
        """Return the least and the most that a reading can be, unless it does not count."""
        if isinstance(value, int | float):
            low, high = self.channel.valid or (value, value)
            counts = low <= value <= high and value not in self.channel.sentinels
            return (value, value) if counts else None
        above, below = value.get("above"), value.get("below")
        return (
            -math.inf if above is None else math.nextafter(above, math.inf),
            math.inf if below is None else math.nextafter(below, -math.inf),
        )


def asset_conditions(
    asset: str, model: Model, rules: Mapping[str, Rule], settings: AlertingSettings
) -> dict[str, Condition]:
    """Return them by the alert's name. A built-in one has a colon, which a rule's cannot have.

    The model alerts come first, since they decide whether an assessment may clear the rules.
    """
    found: list[Condition] = [
        ModelCondition(asset, f"model:{x}", settings.model, "model_check.findings", x)
        for x in model.channels
    ]
    found += [
        MetricCondition(asset, name, rule, rule.metric)
        if rule.metric
        else ChannelCondition(
            asset, name, rule, f"readings.{rule.channel}", model.channels[rule.channel]
        )
        for name, rule in rules.items()
    ]
    for x in model.channels:
        found += [
            SensorCondition(asset, f"sensor:{x}", settings.sensor, f"channels.{x}.fault", x),
            ChangeCondition(asset, f"change:{x}", settings.change, f"channels.{x}.changed", x),
        ]
    for x in ("unreliable", "provisional"):
        found.append(QualityCondition(asset, f"assessment:{x}", getattr(settings, x), "quality", x))
    return {each.name: each for each in found}


def agent_conditions(
    settings: AlertingSettings, routes: Iterable[str], *, backups: bool
) -> dict[str, Condition]:
    """Return them by the alert's name, less ``agent:store``, which cannot be stored."""
    parts = ("disk", "broker", *["backup"] * backups)
    found = [AgentCondition(AGENT, f"agent:{x}", getattr(settings, x), f"agent.{x}") for x in parts]
    found += [AgentCondition(AGENT, route_alert(x), settings.route, f"routes.{x}") for x in routes]
    return {each.name: each for each in found}


def route_alert(route: str) -> str:
    """Unlike a route's name, an alert's must fit into a topic."""
    return f"route:{quote(route, safe='')}"


def has_checked(assessment: Assessment) -> bool:
    """Say whether the model check has said all that it will of the readings that count."""
    is_tested = assessment.model_check.verdict != "untested"
    return assessment.quality == "ok" or (assessment.quality == "unreliable" and is_tested)


def _is_new(finding: Finding, state: AlertState) -> bool:
    return finding.occasions > state.occasions.get(finding.kind, 0)


def _metric_in_words(metric: str) -> str:
    match metric.split("."):
        case ["pf", "mean"]:
            return "The mean failure probability"
        case ["pf", quantile]:
            return f"The {statistic(quantile)} of the failure probability"
        case ["beta", "predictive" | "mean" as which]:
            return f"The {which} reliability index"
        case ["parameters", name, "mean"]:
            return f"The estimate of {name}"
        case ["forecast", "alerts", *name, "years"]:
            return f"The number of years until {'.'.join(name)} is forecast to fire"
    return f"The figure {metric}"
