"""What the site file says of an alert."""

from collections.abc import Mapping
from math import isclose, isfinite
from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, StrictBool, WithJsonSchema, model_validator
from scipy.special import ndtr, ndtri

from betawatch.assessment.result import Threshold, metrics
from betawatch.durations import Duration, format_duration
from betawatch.model.compiled import CompiledModel
from betawatch.settings import Invalid, Number, Settings, suggest
from betawatch_agent.alerts.alert import Severity
from betawatch_agent.alerts.targets import TARGETS

_INDICES = ("beta.predictive", "beta.mean")


def _check_limit(given: object) -> float | str:
    if isinstance(given, str) and given in TARGETS:
        return given
    if isinstance(given, int | float) and not isinstance(given, bool) and isfinite(given):
        return float(given)
    hint = suggest(given, TARGETS) if isinstance(given, str) else ""
    raise ValueError(f'should be a finite number, or a target such as "EN1990-RC2-1y".{hint}')


Limit = Annotated[
    float | str,
    PlainValidator(_check_limit),
    WithJsonSchema({"anyOf": [{"type": "number"}, {"enum": [*TARGETS]}]}),
]


class Terms(Settings):
    """The keys that rules share with the built-in alerts."""

    severity: Severity = "warning"
    delay: Duration | None = Field(None, alias="for")
    latch: StrictBool = False
    instruction: str = ""


class Rule(Terms):
    """One ``[assets.NAME.alerts.NAME]`` table. It watches a ``metric`` or a raw ``channel``."""

    metric: str = ""
    channel: str = ""
    above: Limit | None = None
    below: Limit | None = None
    clear: Number | None = None

    @model_validator(mode="after")
    def _check_thresholds(self) -> Self:
        if bool(self.metric) == bool(self.channel):
            raise Invalid('give one of "metric" and "channel".')
        if (self.above is None) == (self.below is None):
            raise Invalid('give one of "above" and "below".')
        if self.target and not self._warns_of_failure:
            raise Invalid(
                'a target goes with "above" on a figure of pf, '
                'or with "below" on beta.predictive or beta.mean.',
                self.side,
            )
        if self.fires_at(self.clears_at):
            raise Invalid(f"must not be {self.side} the threshold, {self.threshold:g}.", "clear")
        for key, value in ((self.side, self.threshold), ("clear", self.clears_at)):
            if self._is_probability and not 0 < value < 1:
                raise Invalid("a probability's threshold lies between 0 and 1: 1% is 0.01.", key)
        return self

    @property
    def side(self) -> Literal["above", "below"]:
        return "below" if self.above is None else "above"

    @property
    def target(self) -> str | None:
        given = getattr(self, self.side)
        return given if isinstance(given, str) else None

    @property
    def threshold(self) -> float:
        """A number on the metric's own scale, also where the site file names a target."""
        if self.target is None:
            return float(getattr(self, self.side))
        beta = TARGETS[self.target].beta
        return float(ndtr(-beta)) if self._is_probability else beta

    @property
    def clears_at(self) -> float:
        return self.threshold if self.clear is None else self.clear

    @property
    def limit(self) -> str:
        """The threshold in words."""
        return f"{self.threshold:.3g} ({self.target})" if self.target else f"{self.threshold:g}"

    def comparison(self, value: float) -> str:
        if self.fires_at(value):
            return f"{self.side} the limit of {self.limit}"
        return f"within the limit of {self.limit}"

    def fires_at(self, value: float) -> bool:
        return self._beyond(value, self.threshold)

    def holds_at(self, value: float, noise: float = 0) -> bool:
        """Say whether an alert goes on firing, given one standard error on the β scale."""
        level, margin = self.clears_at, 2 * noise * (-1 if self.side == "above" else 1)
        if margin and self._is_probability:
            level = float(ndtr(ndtri(level) + margin))
        elif self.metric in _INDICES:
            level += margin
        return self._beyond(value, level)

    @property
    def _is_probability(self) -> bool:
        return self.metric.startswith("pf.")

    @property
    def _warns_of_failure(self) -> bool:
        return self._is_probability if self.side == "above" else self.metric in _INDICES

    def _beyond(self, value: float, limit: float) -> bool:
        return value > limit if self.side == "above" else value < limit

    def __str__(self) -> str:
        subject = self.metric or f"a reading of {self.channel}"
        text = f"{self.severity} when {subject} is {self.side} {self.limit}"
        text += f" for {format_duration(self.delay)}" if self.delay else ""
        ends = [f"is back at {self.clear:g}"] if self.clear is not None else []
        ends += ["has been acknowledged"] if self.latch else []
        return f"{text}, until it {' and '.join(ends)}" if ends else text


def check_rules(model: CompiledModel, rules: Mapping[str, Rule]) -> None:
    """Refuse a rule that could never fire on this model, or whose target does not apply to it."""
    forecasts = [f"forecast.alerts.{name}.years" for name in forecast_thresholds(rules)]
    known = metrics(model) + (forecasts if model.ages else [])
    for name, rule in rules.items():
        if mistake := _channel_mistake(model, rule) if rule.channel else None:
            raise Invalid(mistake, "alerts", name, "channel")
        if rule.metric and rule.metric not in known:
            mistake = f'"{rule.metric}" is not in the assessment.'
            raise Invalid(mistake + _metric_hint(rule.metric, known), "alerts", name, "metric")
        if mistake := _period_mistake(model, rule.target) if rule.target else None:
            raise Invalid(mistake, "alerts", name, rule.side)


def forecast_thresholds(rules: Mapping[str, Rule]) -> dict[str, Threshold]:
    """Return the thresholds for which a date can be forecast."""
    return {
        name: Threshold(rule.metric, rule.threshold)
        for name, rule in rules.items()
        if (rule.metric.startswith("pf.") and rule.side == "above")
        or (rule.metric == "beta.predictive" and rule.side == "below")
    }


def _channel_mistake(model: CompiledModel, rule: Rule) -> str | None:
    if (channel := model.channels.get(rule.channel)) is None:
        return f'"{rule.channel}" is not a channel.{suggest(rule.channel, model.channels)}'
    if channel.takes_data_sets:
        return "its readings are data sets, which no threshold can be compared with."
    if channel.valid and not any(map(rule.fires_at, channel.valid)):
        return f'a reading {rule.side} {rule.limit} is outside "valid", so this could never fire.'
    return None


def _metric_hint(metric: str, known: list[str]) -> str:
    if metric.startswith("pf.q"):
        choices = ", ".join(each for each in known if each.startswith("pf."))
        return f" Add that quantile to analysis.quantiles, or choose from: {choices}."
    if metric.startswith("forecast") and not any(each.startswith("forecast") for each in known):
        return ' A forecast needs a model that uses the age "t", and a rule on pf or its β.'
    return suggest(metric, known)


def _period_mistake(model: CompiledModel, target: str) -> str | None:
    period, own = TARGETS[target].period, model.period
    if own and isclose(own / period, 1, rel_tol=0.005):  # "365d" is a year too.
        return None
    found = f"is {format_duration(own)}" if own else "is not given"
    return (
        f"{target} is a target for {format_duration(period)}, "
        f"but the asset's reference_period {found}."
    )
