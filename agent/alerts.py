"""Alert rules with hysteresis. The decision is pure: it is given the state and the time."""

from collections.abc import Mapping
from datetime import datetime
from typing import Literal, Self
from uuid import uuid4

from pydantic import BaseModel, ConfigDict, model_validator

from betawatch import Assessment, Model
from betawatch.settings import Invalid, Number, Settings, suggest
from betawatch.updating.assessment import Threshold, metrics

Severity = Literal["info", "warning", "critical"]


class Rule(Settings):
    """One ``[assets.NAME.alerts.NAME]`` table."""

    metric: str
    above: Number | None = None
    below: Number | None = None
    clear: Number | None = None
    severity: Severity = "warning"

    @model_validator(mode="after")
    def _check_thresholds(self) -> Self:
        if (self.above is None) == (self.below is None):
            raise Invalid('give one of "above" and "below".')
        if self.fires_at(self.clears_at):
            raise Invalid(f"must not be {self.side} the threshold, {self.threshold:g}.", "clear")
        for key, value in ((self.side, self.threshold), ("clear", self.clears_at)):
            if self.metric.startswith("pf.") and not 0 < value < 1:
                raise Invalid("a probability's threshold lies between 0 and 1: 1% is 0.01.", key)
        return self

    @property
    def side(self) -> Literal["above", "below"]:
        return "below" if self.above is None else "above"

    @property
    def threshold(self) -> float:
        return float(getattr(self, self.side))

    @property
    def clears_at(self) -> float:
        return self.threshold if self.clear is None else self.clear

    def fires_at(self, value: float) -> bool:
        return self._beyond(value, self.threshold)

    def holds_at(self, value: float) -> bool:
        """Say whether an alert that is firing goes on firing."""
        return self._beyond(value, self.clears_at)

    def _beyond(self, value: float, limit: float) -> bool:
        return value > limit if self.side == "above" else value < limit

    def __str__(self) -> str:
        text = f"{self.severity} when {self.metric} is {self.side} {self.threshold:g}"
        return text if self.clear is None else f"{text}, until it is back at {self.clear:g}"


class Alert(BaseModel):
    """An alert's state, as stored and published. An all-clear has the id of the firing it ends."""

    model_config = ConfigDict(frozen=True)

    id: str
    asset: str
    alert: str
    state: Literal["firing", "clear"]
    severity: Severity
    metric: str
    value: float
    threshold: float
    time: datetime


def step(
    name: str, rule: Rule, alert: Alert | None, assessment: Assessment, now: datetime
) -> Alert | None:
    """Return the alert's new state, or None if there is nothing new to say.

    Any assessment with a figure may fire an alert. Only an ``ok`` one may call it clear, so a
    new rule has no state at all until then.
    """
    value = assessment.metric(rule.metric)
    if value is None:
        return None
    was_firing = alert is not None and alert.state == "firing"
    firing = rule.holds_at(value) if was_firing else rule.fires_at(value)
    if not firing and assessment.quality != "ok":
        return None
    if alert is not None and firing == was_firing:
        terms = (alert.metric, alert.threshold, alert.severity)
        if terms == (rule.metric, rule.threshold, rule.severity):
            return None
    return Alert(
        id=uuid4().hex if alert is None or (firing and not was_firing) else alert.id,
        asset=assessment.asset,
        alert=name,
        state="firing" if firing else "clear",
        severity=rule.severity,
        metric=rule.metric,
        value=value,
        threshold=rule.threshold,
        time=now,
    )


def check_rules(model: Model, rules: Mapping[str, Rule]) -> None:
    known = metrics(model)
    for name, rule in rules.items():
        if rule.metric not in known:
            hint = suggest(rule.metric, known)
            if rule.metric.startswith("pf.q"):
                hint = " Add that quantile to analysis.quantiles, or choose from: "
                hint += ", ".join(each for each in known if each.startswith("pf.")) + "."
            raise Invalid(
                f'"{rule.metric}" is not in the assessment.{hint}', "alerts", name, "metric"
            )


def forecast_thresholds(rules: Mapping[str, Rule]) -> dict[str, Threshold]:
    """Return the thresholds for which a date can be forecast."""
    return {
        name: Threshold(rule.metric, rule.threshold)
        for name, rule in rules.items()
        if (rule.metric.startswith("pf.") and rule.side == "above")
        or (rule.metric == "beta.predictive" and rule.side == "below")
    }
