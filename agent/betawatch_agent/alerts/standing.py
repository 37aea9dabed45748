"""All that is remembered of one alert between decisions."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

from betawatch_agent.alerts.alert import Alert

SLACK = timedelta(minutes=1)  # A clock may be corrected by this much without ending any wait.


class Wait(NamedTuple):
    start: datetime
    length: timedelta = timedelta(0)

    @property
    def end(self) -> datetime:
        return self.start + self.length

    def is_over(self, now: datetime) -> bool:
        """A clock that is set back ends a wait too: better early than years late."""
        return not (self.length and self.start - SLACK <= now < self.end)


class Finding(NamedTuple):
    """Whether an alert's condition holds, by one assessment or reading."""

    holds: bool
    value: float | None
    summary: str


class Run(NamedTuple):
    """The times of the first and the latest of successive readings beyond a threshold."""

    first: datetime
    last: datetime


@dataclass(frozen=True)
class AlertState:
    alert: Alert | None = None  # as last published
    rule: str = ""  # in words: the terms under which the finding was made
    finding: Finding | None = None
    since: datetime | None = None  # when the findings last changed their mind
    repeats: int = 0  # firings in a row that came soon after an all-clear
    raised: datetime | None = None  # since when it has awaited an acknowledgement
    told: dict[str, datetime] = field(default_factory=dict)  # when each route last heard of it
    excluded: int = 0  # a sensor's faulty readings so far
    run: Run | None = None

    @property
    def firing(self) -> bool:
        return self.alert is not None and self.alert.firing

    @property
    def holds(self) -> bool:
        return self.finding is not None and self.finding.holds
