"""An asset's assessment and alerts, and the one-word status that sums them up."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Literal, NamedTuple, get_args

from pydantic import BaseModel, ConfigDict, Field, computed_field
from scipy.special import ndtr

from betawatch import Assessment
from betawatch_agent.alerts import Alert, Rule, forecast_thresholds, why_held
from betawatch_agent.terminal.questions import Answer, answers, model_fit

# The most urgent first. Only the last says that all is well.
Status = Literal[
    "critical",
    "unreliable",
    "warning",
    "doubtful",
    "info",
    "returned",
    "shelved",
    "pending",
    "computing",
    "unwatched",
    "normal",
]
_URGENCY = get_args(Status)


class Limit(NamedTuple):
    """An alert's threshold, on the scale of Pf."""

    alert: str
    severity: str
    key: str  # of the figure in ``Assessment.pf``
    pf: float


def limits(rules: Mapping[str, Rule]) -> list[Limit]:
    """Return the thresholds that can be drawn against Pf, the lowest first."""
    found = [
        Limit(name, rules[name].severity, metric.removeprefix("pf."), value)
        if metric.startswith("pf.")
        else Limit(name, rules[name].severity, "mean", float(ndtr(-value)))
        for name, (metric, value) in forecast_thresholds(rules).items()
    ]
    return sorted((each for each in found if each.pf), key=lambda limit: limit.pf)


def open_alerts(alerts: Iterable[Alert]) -> list[Alert]:
    """Return those that are firing, unacknowledged or shelved, the most urgent first."""
    return sorted(
        (each for each in alerts if each.status != "normal"),
        key=lambda x: (
            x.status == "shelved",
            not x.firing,
            _URGENCY.index(x.severity),
            x.acknowledged,
        ),
    )


class AssetSummary(BaseModel):
    """An asset's latest assessment, and each of its alerts that has a state."""

    model_config = ConfigDict(frozen=True)  # So what follows from it is worked out once.

    asset: str
    assessment: Assessment | None
    alerts: list[Alert]
    rules: Mapping[str, Rule] = Field(exclude=True)

    @computed_field  # type: ignore[prop-decorator]
    @cached_property
    def status(self) -> Status:
        """The first of these that applies."""
        quality = self.assessment.quality if self.assessment else "provisional"
        applies = {
            "unreliable": quality == "unreliable",
            "doubtful": self.is_in_doubt,
            "pending": bool(self.exceeded),
            "computing": quality == "provisional",
            "unwatched": not self.rules,
            "normal": True,
        }
        for alert in self.open:
            applies[alert.status if alert.status in _URGENCY else alert.severity] = True
        status: Status = next(word for word in _URGENCY if applies.get(word))
        return status

    @cached_property
    def fit(self) -> str:
        """Whether the model fits: the check's verdict, or "doubtful"."""
        if self.assessment is None:
            return "untested"
        return model_fit(self.assessment, is_doubted=any(x.is_open_finding for x in self.open))

    @property
    def is_in_doubt(self) -> bool:
        return self.fit in ("failed", "doubtful")

    def answers(self, *, is_live: bool = True) -> list[Answer]:
        assert self.assessment is not None
        return answers(self.assessment, is_doubted=self.is_in_doubt, is_live=is_live)

    def why_held(self, alert: Alert) -> str | None:
        return why_held(alert, self.open, self.assessment)

    @cached_property
    def open(self) -> list[Alert]:
        return open_alerts(self.alerts)

    @cached_property
    def urgency(self) -> tuple[int, bool, float, float]:
        seen = all(alert.acknowledged for alert in self.open)
        nearness = max(self.shares.values(), default=0)
        return _URGENCY.index(self.status), seen, -nearness, -(self.figure("pf.mean") or 0)

    @property
    def shares(self) -> dict[Limit, float]:
        """Each watched figure of Pf, as a multiple of its threshold."""
        return {
            limit: value / limit.pf
            for limit in limits(self.rules)
            if (value := self.figure(f"pf.{limit.key}")) is not None
        }

    @property
    def exceeded(self) -> list[str]:
        """The rules whose threshold is passed, whether or not they have fired yet."""
        figures = {name: self.figure(rule.metric) for name, rule in self.rules.items()}
        return [n for n, x in figures.items() if x is not None and self.rules[n].fires_at(x)]

    def figure(self, metric: str) -> float | None:
        try:
            return self.assessment.metric(metric) if self.assessment and metric else None
        except AttributeError:  # The assessment is from before the site file was edited.
            return None
