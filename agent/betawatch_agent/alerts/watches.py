"""Each alert of an asset has a watch, which says what an assessment or a reading means for it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import ClassVar

from betawatch import Assessment
from betawatch_agent.alerts.alert import Kind
from betawatch_agent.alerts.rules import Rule, Terms
from betawatch_agent.alerts.standing import AlertState, Finding
from betawatch_agent.alerts.wording import FAULTS, metric_in_words
from betawatch_agent.terminal.display import figure, moment


@dataclass(frozen=True)
class Watch:
    asset: str
    name: str
    terms: Terms
    metric: str

    kind: ClassVar[Kind] = "structural"
    calm: ClassVar = timedelta(minutes=10)  # To fire again any sooner is to chatter.

    @property
    def threshold(self) -> float | None:
        return self.terms.threshold if isinstance(self.terms, Rule) else None

    @property
    def delay(self) -> timedelta:
        """How long, by the clock, the findings must hold before the alert fires."""
        return self.terms.delay or timedelta(0)

    @cached_property
    def fresh(self) -> AlertState:
        return AlertState(rule=str(self.terms) if isinstance(self.terms, Rule) else "")

    def adopt(self, standing: AlertState) -> AlertState:
        """Forget what was found under other terms. The alert stays until there is news."""
        if standing.rule == self.fresh.rule:
            return standing
        return replace(standing, rule=self.fresh.rule, finding=None, since=None, run=None)

    def judge(self, assessment: Assessment, standing: AlertState) -> Iterator[Finding]:
        """Any assessment may find a fault, but only an ``ok`` one may find all well."""
        finding = self._find(assessment, standing)
        if finding and (finding.holds or assessment.quality == "ok"):
            yield finding
        elif standing.firing and standing.finding:  # An all-clear that is waiting is called off.
            yield standing.finding._replace(holds=True)

    def _find(self, assessment: Assessment, standing: AlertState) -> Finding | None:
        raise NotImplementedError


@dataclass(frozen=True)
class MetricWatch(Watch):
    terms: Rule

    def _find(self, assessment: Assessment, standing: AlertState) -> Finding | None:
        rule = self.terms
        if (value := assessment.metric(rule.metric)) is None:
            return None
        is_mean = self.terms.metric in ("pf.mean", "beta.predictive")
        noise = (not is_mean and assessment.error.quantiles) or assessment.error.sampling or 0
        holds = rule.holds_at(value, noise) if standing.firing else rule.fires_at(value)
        subject = metric_in_words(rule.metric)
        return Finding(holds, value, f"{subject} is {figure(value)}, {rule.comparison(value)}.")


@dataclass(frozen=True)
class SensorWatch(Watch):
    channel: str

    kind = "sensor"
    calm = timedelta(days=1)

    def judge(self, assessment: Assessment, standing: AlertState) -> Iterator[Finding]:
        sensor = assessment.channels.get(self.channel)
        if sensor and not sensor.fault and (count := sensor.excluded - standing.excluded) > 0:
            what = f"{count:,} faulty reading{'s' * (count > 1)}, kept but not counted"
            yield Finding(True, None, f"The sensor {self.channel} sent {what}.")
        yield from super().judge(assessment, standing)

    def _find(self, assessment: Assessment, standing: AlertState) -> Finding | None:
        if (sensor := assessment.channels.get(self.channel)) is None:
            return None
        summary = f"The sensor {self.channel} {FAULTS[sensor.fault]}."
        if sensor.fault == "silent" and sensor.last_time:
            summary += f" Its last reading was at {moment(sensor.last_time)}."
        return Finding(sensor.fault is not None, None, summary)


@dataclass(frozen=True)
class ChangeWatch(Watch):
    channel: str

    kind = "change"

    def _find(self, assessment: Assessment, standing: AlertState) -> Finding | None:
        if (sensor := assessment.channels.get(self.channel)) is None:
            return None
        if sensor.changed is None:
            return Finding(False, None, f"The readings of {self.channel} fit the model.")
        summary = f"The readings of {self.channel} no longer fit the earlier ones"
        return Finding(True, None, f"{summary}, since {moment(sensor.changed)}.")


@dataclass(frozen=True)
class QualityWatch(Watch):
    quality: str

    kind = "assessment"

    def _find(self, assessment: Assessment, standing: AlertState) -> Finding | None:
        summary = " ".join([f"The assessment is {assessment.quality}.", *assessment.notes])
        still = standing.holds and assessment.quality != "ok"
        return Finding(assessment.quality == self.quality or still, None, summary)


@dataclass(frozen=True)
class AgentWatch(Watch):
    """Of the agent itself. Its findings come from no assessment."""

    kind = "agent"

    @property
    def delay(self) -> timedelta:
        return timedelta(0)  # ``Persistence`` counts "for".

    def judge(self, assessment: Assessment, standing: AlertState) -> Iterator[Finding]:
        return iter(())


class Persistence:
    """Counts "for" by a clock that never jumps: setting the time at boot must page nobody."""

    def __init__(self) -> None:
        self._since: dict[str, float] = {}

    def confirms(self, watch: Watch, finding: Finding, seconds: float) -> bool:
        if not finding.holds:
            self._since.pop(watch.name, None)
            return True
        lasted = timedelta(seconds=seconds - self._since.setdefault(watch.name, seconds))
        return lasted >= (watch.terms.delay or timedelta(0))
