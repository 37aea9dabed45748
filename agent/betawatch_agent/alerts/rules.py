"""What the site file says of alerts: rules, the options of the built-in ones, and routes."""

from collections.abc import Mapping
from datetime import timedelta
from math import isclose, isfinite
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    PlainValidator,
    StrictBool,
    WithJsonSchema,
    field_validator,
    model_validator,
)
from scipy.special import ndtr, ndtri

from betawatch.assessment.result import Threshold, metrics
from betawatch.durations import YEAR, Duration, format_duration
from betawatch.model.compiled import CompiledModel
from betawatch.settings import Invalid, Number, Settings, suggest
from betawatch_adapters.notifications.destination import Destination
from betawatch_agent.alerts.alert import AGENT, SEVERITIES, Kind, Severity

# EN 1990, Annex B: by years, for the reliability classes 1 to 3.
_EN_1990 = {1: (4.2, 4.7, 5.2), 50: (3.3, 3.8, 4.3)}
# The JCSS Probabilistic Model Code: by the cost of safety, for each class of consequences.
_JCSS = {"large": (3.1, 3.3, 3.7), "normal": (3.7, 4.2, 4.4), "small": (4.2, 4.4, 4.7)}

# The codes' target reliability indices, each with its reference period.
TARGETS = {
    f"EN1990-RC{number}-{years}y": (beta, years * YEAR)
    for years, betas in _EN_1990.items()
    for number, beta in enumerate(betas, start=1)
} | {
    f"JCSS-{cost}-cost-{consequences}-1y": (beta, YEAR)
    for cost, betas in _JCSS.items()
    for consequences, beta in zip(("minor", "moderate", "large"), betas, strict=True)
}

_INDICES = ("beta.predictive", "beta.mean")


def _check_limit(given: object) -> float | str:
    if isinstance(given, str) and given in TARGETS:
        return given
    if isinstance(given, int | float) and not isinstance(given, bool) and isfinite(given):
        return float(given)
    hint = suggest(given, TARGETS) if isinstance(given, str) else ""
    raise ValueError(f'should be a finite number, or a target such as "EN1990-RC2-1y".{hint}')


_Limit = Annotated[
    float | str,
    PlainValidator(_check_limit),
    WithJsonSchema({"anyOf": [{"type": "number"}, {"enum": [*TARGETS]}]}),
]


class AlertOptions(Settings):
    """The keys that rules share with the built-in alerts."""

    severity: Severity = "warning"
    delay: Duration | None = Field(None, alias="for")
    latch: StrictBool = False
    instruction: str = ""


class Rule(AlertOptions):
    """One ``[assets.NAME.alerts.NAME]`` table. It watches a ``metric`` or a raw ``channel``."""

    metric: str = ""
    channel: str = ""
    above: _Limit | None = None
    below: _Limit | None = None
    clear: Number | None = None

    @model_validator(mode="after")
    def _check_thresholds(self) -> Self:
        if bool(self.metric) == bool(self.channel):
            raise Invalid('give one of "metric" and "channel".')
        if (self.above is None) == (self.below is None):
            raise Invalid('give one of "above" and "below".')
        if self.target and not self.warns_of_failure:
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
        beta, _ = TARGETS[self.target]
        return float(ndtr(-beta)) if self._is_probability else beta

    @property
    def clears_at(self) -> float:
        return self.threshold if self.clear is None else self.clear

    @property
    def limit(self) -> str:
        """The threshold in words."""
        return f"{self.threshold:.3g} ({self.target})" if self.target else f"{self.threshold:g}"

    def comparison(self, value: float) -> str:
        return f"{self.side if self.fires_at(value) else 'within'} the limit of {self.limit}"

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
    def warns_of_failure(self) -> bool:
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


class _Sensor(AlertOptions):
    instruction: str = "Have the sensor and its connection checked."


class _Model(AlertOptions):
    latch: StrictBool = True
    instruction: str = (
        "Do not rely on the figures until an engineer has looked. "
        "Retract any reading that is wrong, and then acknowledge this."
    )


class _Change(AlertOptions):
    instruction: str = "Have an engineer find out whether the structure or the sensor has changed."


class _Unreliable(AlertOptions):
    delay: Duration | None = Field(timedelta(minutes=5), alias="for")
    instruction: str = "Do not take the lack of other alerts for safety. Call the engineer."


class _Provisional(_Unreliable):
    delay: Duration | None = Field(timedelta(hours=12), alias="for")


class _Disk(AlertOptions):
    below_mb: Number = Field(250, ge=0)
    instruction: str = "Make room. On a full disk, nothing is stored or assessed."


class _Store(AlertOptions):
    severity: Severity = "critical"
    delay: Duration | None = Field(timedelta(minutes=1), alias="for")
    instruction: str = "The structures are not being watched. Have the gateway seen to."

    @field_validator("latch")
    @classmethod
    def _refuse_latch(cls, latch: bool) -> bool:
        if latch:
            raise ValueError("this alert cannot be acknowledged, so it would never clear.")
        return latch


class _Broker(AlertOptions):
    delay: Duration | None = Field(timedelta(minutes=15), alias="for")
    instruction: str = "The figures are out of date. Have the broker and the network checked."


class _Backup(AlertOptions):
    instruction: str = "Have the backup folder and its disk checked."


class _Route(_Broker):
    instruction: str = "Its recipients hear of no alert. Tell them, and have the route mended."


class AlertingSettings(Settings):
    """The ``[alerting]`` table."""

    model: _Model = _Model()
    sensor: _Sensor = _Sensor()
    change: _Change = _Change()
    unreliable: _Unreliable = _Unreliable()
    provisional: _Provisional = _Provisional()
    disk: _Disk = _Disk()
    store: _Store = _Store()
    broker: _Broker = _Broker()
    backup: _Backup = _Backup()
    route: _Route = _Route()
    operate_over_mqtt: StrictBool = False


class Route(Destination):
    """One ``[routes.NAME]`` table."""

    assets: tuple[str, ...] | None = Field(None, min_length=1)
    kinds: tuple[Kind, ...] | None = Field(None, min_length=1)
    severity: Severity = "info"  # the least
    after: Duration | None = None
    remind: Duration = timedelta(hours=1)

    def takes(self, asset: str, kind: Kind, severity: Severity) -> bool:
        return (
            (self.assets is None or asset in self.assets or asset == AGENT)
            and (self.kinds is None or not self._kinds_that_cover(kind).isdisjoint(self.kinds))
            and SEVERITIES.index(severity) >= SEVERITIES.index(self.severity)
        )

    def _kinds_that_cover(self, kind: Kind) -> set[Kind]:
        """A person who relies on structural alerts must hear that their model is in doubt.

        A program that asks only for those may close a bridge on whatever it is sent.
        """
        if kind != "model":
            return {kind}
        return {kind, "assessment"} if self.webhook else {kind, "assessment", "structural"}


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
        if rule.warns_of_failure and rule.metric != "beta.mean"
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
    (_, period), own = TARGETS[target], model.period
    if own and isclose(own / period, 1, rel_tol=0.005):  # "365d" is a year too.
        return None
    found = f"is {format_duration(own)}" if own else "is not given"
    return (
        f"{target} is a target for {format_duration(period)}, "
        f"but the asset's reference_period {found}."
    )
