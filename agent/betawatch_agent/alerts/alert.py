"""An alert, as it is stored and published."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict, computed_field

from betawatch.errors import BetawatchError

Severity = Literal["info", "warning", "critical"]
Kind = Literal["structural", "change", "sensor", "assessment", "agent"]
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
    "reminder",  # Only routes hear this and the next.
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

    def after(self, event: Event, now: datetime, **changes: object) -> "Alert":
        fresh = {"event": event, "updated": now, "by": None, "note": ""}
        return self.model_copy(update=fresh | changes)
