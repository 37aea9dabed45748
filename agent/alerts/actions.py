"""What an operator can do to an alert."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime

from agent.alerts.alert import Alert, AlertError, Event
from agent.alerts.lifecycle import arm, wake
from agent.alerts.rules import Rule
from agent.alerts.standing import Finding, Standing
from agent.alerts.watches import Watch
from agent.display import moment
from betawatch.durations import YEAR

LONGEST_NAME, LONGEST_NOTE = 100, 2000


@dataclass(frozen=True, kw_only=True)
class Action:
    by: str
    note: str = ""

    def __post_init__(self) -> None:
        if not (self.by.strip() and self.by.isprintable() and len(self.by) <= LONGEST_NAME):
            raise AlertError(f"Say who is acting, in one line of up to {LONGEST_NAME} characters.")
        if len(self.note) > LONGEST_NOTE:
            raise AlertError(f"A note has at most {LONGEST_NOTE:,} characters.")

    def apply(self, watch: Watch, standing: Standing, now: datetime) -> Standing:
        """Return the standing afterwards, or raise ``AlertError``."""
        raise NotImplementedError

    def _signed(self, alert: Alert, event: Event, now: datetime, **changes: object) -> Alert:
        note = "".join(each if each.isprintable() else " " for each in self.note).strip()
        return alert.after(event, now, by=self.by.strip(), note=note, **changes)


@dataclass(frozen=True, kw_only=True)
class Acknowledge(Action):
    id: str | None = None  # of the firing that the operator saw

    def apply(self, watch: Watch, standing: Standing, now: datetime) -> Standing:
        alert = standing.alert
        if alert is None or alert.acknowledged:
            why = "is acknowledged already" if standing.firing else "has nothing to acknowledge"
            raise _refusal(watch, why)
        if self.id not in (None, alert.id):
            raise _refusal(watch, "has another id now. Look at its latest firing first")
        return replace(standing, alert=self._signed(alert, "acknowledged", now, acknowledged=True))


@dataclass(frozen=True, kw_only=True)
class Shelve(Action):
    until: datetime

    def apply(self, watch: Watch, standing: Standing, now: datetime) -> Standing:
        until = self.until if self.until.tzinfo else self.until.replace(tzinfo=UTC)
        if not now < until <= now + YEAR:
            raise _refusal(watch, f"can be shelved for up to a year from now, {moment(now)}")
        if standing.alert is None and isinstance(watch.terms, Rule):
            raise _refusal(watch, "is undecided so far, and can be shelved once it has a state")
        alert = standing.alert or arm(watch, Finding(False, None, "It has never fired."), now)
        shelved = self._signed(alert, "shelved", now, shelved_until=until.astimezone(UTC))
        return replace(standing, alert=shelved)


class Unshelve(Action):
    def apply(self, watch: Watch, standing: Standing, now: datetime) -> Standing:
        if standing.alert is None or standing.alert.shelved_until is None:
            raise _refusal(watch, "is not shelved")
        return wake(standing, self._signed(standing.alert, "unshelved", now))


def _refusal(watch: Watch, why: str) -> AlertError:
    return AlertError(f"{watch.asset}: the alert {watch.name} {why}.")
