"""An alert as it is published, and the state that is kept of it between decisions."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Annotated, Literal, NamedTuple, get_args

from pydantic import BaseModel, ConfigDict, Field, computed_field

from betawatch import Assessment
from betawatch.errors import BetawatchError
from betawatch_agent.terminal.display import moment

AGENT = ""  # The "asset" of the agent's own alerts. No real one has an empty name.

Severity = Literal["info", "warning", "critical"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)
Kind = Literal["structural", "model", "change", "sensor", "assessment", "agent"]
Status = Literal["normal", "unacknowledged", "acknowledged", "returned", "shelved"]
Event = Literal[
    "armed",  # A new rule has found nothing wrong.
    "fired",
    "cleared",
    "acknowledged",
    "shelved",
    "unshelved",
    "escalated",
    "edited",
    "removed",
    "reminder",  # This and the next are only sent to routes.
    "test",
]


class AlertError(BetawatchError):
    """What an operator asks of an alert cannot be done."""


class Alert(BaseModel):
    """An alert after one ``event``. An all-clear has the id of the firing that it ends."""

    model_config = ConfigDict(frozen=True)

    id: str
    asset: str
    alert: str
    state: Literal["firing", "clear"]
    severity: Severity
    metric: str
    value: float | None  # as at ``time``
    threshold: float | None  # None for a built-in alert
    time: datetime  # since when it has been in this state
    kind: Kind
    summary: str  # what was found, in plain words
    instruction: str
    acknowledged: bool  # False from a firing until an operator has seen it
    corrected: bool = False  # whether a person's correction ended a model alert's findings
    shelved_until: datetime | None = None
    event: Event
    updated: datetime  # the time of the event
    by: str | None = None  # who caused the event, unless the agent did
    note: str = ""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def status(self) -> Status:
        """The state in the sense of ISA-18.2, where "returned" is still unacknowledged."""
        if self.shelved_until:
            return "shelved"
        if self.firing:
            return "acknowledged" if self.acknowledged else "unacknowledged"
        return "normal" if self.acknowledged else "returned"

    @property
    def firing(self) -> bool:
        return self.state == "firing"

    @property
    def casts_doubt(self) -> bool:
        """Whether it tells of a failed model check that nobody has acknowledged or corrected."""
        return self.kind == "model" and not (self.acknowledged or self.corrected)

    @property
    def is_open_finding(self) -> bool:
        """Whether it tells of a failed model check that lasts, or that nobody has seen."""
        return self.casts_doubt or (self.kind == "model" and self.firing)

    def under(self, asset: str) -> "Alert":
        """Return one of the agent's own as this asset repeats it, and any other as it is."""
        return self if self.asset else self.model_copy(update={"asset": asset})

    def after(self, event: Event, now: datetime, **changes: object) -> "Alert":
        fresh = {"event": event, "updated": now, "by": None, "note": ""}
        return self.model_copy(update=fresh | changes)

    def describe(self) -> str:
        state = f"FIRING ({self.severity})" if self.firing else "clear"
        words = {"normal": "", "returned": ", but unacknowledged"}
        status = words.get(self.status, f", {self.status}") + self._until
        return f"alert {self.alert} is {state} since {moment(self.time)}{status}. {self.summary}"

    def describe_event(self) -> str:
        owner = self.asset or "agent"
        if self.event in ("armed", "fired", "cleared"):
            return f"{owner}: {self.describe()}"
        details = f" by {self.by}{self._until}" if self.by else ""
        details += f" ({self.note})" if self.note else ""
        return f"{owner}: alert {self.alert} is {self.event}{details}. It is {self.state}."

    @property
    def _until(self) -> str:
        return f" until {moment(self.shelved_until)}" if self.shelved_until else ""


def why_held(alert: Alert, alerts: Collection[Alert], assessment: Assessment | None) -> str | None:
    """Say why an alert cannot clear, if its asset is in doubt."""
    if not (alert.firing and alert.kind == "structural"):
        return None
    findings = assessment.model_check.findings if assessment else []
    # Those that have yet to fire are waiting out their "for".
    awaiting = {f"model:{x.channel}" for x in findings} - {x.alert for x in alerts if x.firing}
    if not (names := sorted(awaiting.union(each.alert for each in alerts if each.casts_doubt))):
        return None
    awaited = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")
    return f"The model is in doubt, so this cannot clear until somebody acknowledges {awaited}."


class Evaluation(NamedTuple):
    """Whether an alert's condition holds, by one assessment, reading or self check."""

    holds: bool
    value: float | None
    summary: str


class Excursion(NamedTuple):
    """The times of the first and the latest of successive readings beyond a threshold."""

    first: datetime
    last: datetime


class Unchecked(NamedTuple):
    """A stored reading that would clear an alert, and until when the model check is awaited."""

    reading: int
    until: datetime


@dataclass(frozen=True)
class AlertState:
    """It is stored as JSON, in which the aliases are the keys."""

    alert: Alert | None = None  # as last published
    rule: str = ""  # in words: the rule under which the evaluation was made
    evaluation: Annotated[Evaluation | None, Field(alias="finding")] = None
    since: datetime | None = None  # when ``holds`` last changed
    repeats: int = 0  # firings in a row that came soon after an all-clear
    raised: datetime | None = None  # since when it has awaited an acknowledgement
    # When each route was last notified of the firing.
    notified: Annotated[dict[str, datetime], Field(alias="told")] = field(default_factory=dict)
    excluded: int = 0  # a sensor's faulty readings so far
    excursion: Annotated[Excursion | None, Field(alias="run")] = None
    # Of a rule on a channel: whether the asset's readings get checked, and the one that awaits it.
    expects_check: bool = False
    unchecked: Unchecked | None = None
    # Of a model alert: the occasions of each kind of finding, and the last correction in them.
    occasions: dict[str, int] = field(default_factory=dict)
    correction: int = 0
    failed_after: int = 0  # the last correction that its findings have outlasted

    @property
    def firing(self) -> bool:
        return self.alert is not None and self.alert.firing

    @property
    def holds(self) -> bool:
        return self.evaluation is not None and self.evaluation.holds

    @property
    def is_clearing(self) -> bool:
        return self.firing and not self.holds

    @property
    def casts_doubt(self) -> bool:
        """Of a model alert. While it waits out its "for", nobody can have acknowledged it."""
        return (self.holds and not self.firing) or bool(self.alert and self.alert.casts_doubt)

    def observe(self, evaluation: Evaluation, now: datetime) -> "AlertState":
        unchanged = self.evaluation is not None and self.holds == evaluation.holds
        return replace(self, evaluation=evaluation, since=self.since if unchanged else now)
