"""What an operator can do to an alert."""

from dataclasses import replace
from datetime import datetime
from typing import Annotated

from pydantic import BeforeValidator, Field, ValidationError, ValidationInfo, field_validator

from betawatch.durations import YEAR
from betawatch.settings import Settings, explain, suggest
from betawatch_adapters.observations import quote
from betawatch_adapters.times import parse_time
from betawatch_agent.alerts.alert import Alert, AlertError, AlertState, Evaluation, Event
from betawatch_agent.alerts.conditions import Condition
from betawatch_agent.alerts.lifecycle import new_alert, unshelve
from betawatch_agent.alerts.rules import Rule
from betawatch_agent.terminal.display import moment


class Action(Settings):
    by: str = Field(max_length=100)
    note: str = Field("", max_length=2000)

    @field_validator("by", "note", mode="before")
    @classmethod
    def _make_one_line(cls, text: object, info: ValidationInfo) -> object:
        """Control characters could forge a line in a log or a message."""
        if isinstance(text, str):
            text = "".join(each if each.isprintable() else " " for each in text).strip()
        if text == "" and info.field_name == "by":
            raise ValueError("say who is acting.")
        return text

    def apply(self, condition: Condition, state: AlertState, now: datetime) -> AlertState:
        """Return the state afterwards, or raise ``AlertError``."""
        raise NotImplementedError

    def _signed(self, alert: Alert, event: Event, now: datetime, **changes: object) -> Alert:
        return alert.after(event, now, by=self.by, note=self.note, **changes)


class Acknowledge(Action):
    id: str | None = None  # of the firing that the operator saw

    def apply(self, condition: Condition, state: AlertState, now: datetime) -> AlertState:
        alert = state.alert
        if alert is None or alert.acknowledged:
            why = "is acknowledged already" if state.firing else "has nothing to acknowledge"
            raise _refusal(condition, why)
        if self.id not in (None, alert.id):
            raise _refusal(condition, "has another id now. Look at its latest firing first")
        return replace(state, alert=self._signed(alert, "acknowledged", now, acknowledged=True))


class Shelve(Action):
    until: Annotated[datetime, BeforeValidator(lambda time: parse_time(str(time)))]

    def apply(self, condition: Condition, state: AlertState, now: datetime) -> AlertState:
        if not now < self.until <= now + YEAR:
            raise _refusal(condition, f"can be shelved for up to a year from now, {moment(now)}")
        if state.alert is None and isinstance(condition.options, Rule):
            raise _refusal(condition, "is undecided so far, and can be shelved once it has a state")
        calm = Evaluation(False, None, "It has never fired.")
        alert = state.alert or new_alert(condition, None, calm, "armed", now)
        shelved = self._signed(alert, "shelved", now, shelved_until=self.until)
        return replace(state, alert=shelved)


class Unshelve(Action):
    def apply(self, condition: Condition, state: AlertState, now: datetime) -> AlertState:
        if state.alert is None or state.alert.shelved_until is None:
            raise _refusal(condition, "is not shelved")
        return unshelve(state, self._signed(state.alert, "unshelved", now))


def parse_action(verb: str, payload: bytes) -> Action:
    """Read an action that has come as a message."""
    kinds = {kind.__name__.lower(): kind for kind in (Acknowledge, Shelve, Unshelve)}
    if verb not in kinds:
        raise AlertError(f"{quote(verb)} is not an action.{suggest(verb[:60], kinds)}")
    try:
        return kinds[verb].model_validate_json(payload)
    except ValidationError as error:
        reason = repr(explain(error)[0][:200])[1:-1]
        raise AlertError(f'{reason} Send JSON such as {{"by": "duty engineer"}}.') from None


def _refusal(condition: Condition, why: str) -> AlertError:
    return AlertError(f"{condition.asset or 'agent'}: the alert {condition.name} {why}.")
