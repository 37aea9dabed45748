"""How evaluations and time move an alert between the states of ISA-18.2, and who is notified."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple
from uuid import uuid4

from betawatch import Assessment
from betawatch.durations import format_duration
from betawatch_agent.alerts.alert import Alert, AlertState, Evaluation, Event
from betawatch_agent.alerts.conditions import Condition
from betawatch_agent.alerts.rules import Route, Rule
from betawatch_state.checkpoints import Position

CHATTER = 3  # After so many quick repeats, an alert clears only after an off-delay.
CLOCK_CORRECTION = timedelta(minutes=1)  # The clock may go back this far without ending a wait.


class Wait(NamedTuple):
    start: datetime
    length: timedelta = timedelta(0)

    @property
    def end(self) -> datetime:
        return self.start + self.length

    def is_over(self, now: datetime) -> bool:
        """A clock that is set back ends a wait too: better early than years late."""
        return not (self.length and self.start - CLOCK_CORRECTION <= now < self.end)


@dataclass
class Changes:
    """The states of one asset's alerts as they change, and the events that follow."""

    routes: Mapping[str, Route]
    states: dict[str, AlertState]
    events: list[Alert] = field(default_factory=list)
    notifications: list[tuple[str, Alert]] = field(default_factory=list)  # each with its route

    @property
    def doubts(self) -> list[AlertState]:
        """The states of the model alerts that await an acknowledgement."""
        models = (state for name, state in self.states.items() if name.startswith("model:"))
        return [state for state in models if state.casts_doubt]

    def assess(self, condition: Condition, assessment: Assessment, now: datetime) -> None:
        name, before = condition.name, self.states[condition.name]
        may_clear = assessment.quality == "ok" and not self._is_held(condition, before)
        for evaluation in condition.evaluate(assessment, before, may_clear=may_clear):
            state = self.states[name]
            if state.firing and condition.has_news(assessment, state):
                state = self._fire_anew(condition, state.observe(evaluation, now), evaluation, now)
                self.advance(condition, state, now)
                continue
            # Most evaluations only confirm the alert's state. To keep them would cost a write each.
            confirms = state.evaluation and evaluation.holds == state.holds == state.firing
            if not confirms or _is_edited(condition, state.alert):
                self.advance(condition, state.observe(evaluation, now), now)

    def remember(self, condition: Condition, assessment: Assessment, counted: Position) -> None:
        name = condition.name
        self.states[name] = condition.remember(assessment, counted, self.states[name])

    def advance(self, condition: Condition, state: AlertState, now: datetime) -> None:
        """Make every transition that is due, and notify every route whose wait is over."""
        if state.unchecked and state.unchecked.until <= now:
            state = replace(state, unchecked=None)
        while after := step(condition, state, now, is_held=self._is_held(condition, state)):
            state = self.announce(after)
        for route, wait in _route_waits(self.routes, state).items():
            if state.alert and wait.is_over(now):
                alert = state.alert.after("reminder" if route in state.notified else "fired", now)
                if alert.event == "fired" and self.routes[route].after:
                    alert = alert.after("escalated", now, note=f"to {route}")
                    self.events.append(alert)
                    state = replace(state, alert=alert)
                self.notifications.append((route, alert))
                state = replace(state, notified=state.notified | {route: now})
        self.states[condition.name] = state

    def announce(self, state: AlertState) -> AlertState:
        """Note the event that led to this state, also for the routes that know of the firing."""
        if (alert := state.alert) is None:
            return state
        self.events.append(alert)
        self.notifications += [(route, alert) for route in state.notified if route in self.routes]
        notified = dict.fromkeys(state.notified, alert.updated) if alert.firing else {}
        return replace(state, notified=notified)

    def due(self, condition: Condition) -> datetime | None:
        """Return when time alone will next have an effect."""
        state = self.states[condition.name]
        routes = _route_waits(self.routes, state).values()
        delay = _delay(condition, state, is_held=self._is_held(condition, state))
        check = Wait(state.unchecked.until) if state.unchecked else None
        waits = (delay, check, _shelving(state), *routes)
        return min((wait.end for wait in waits if wait), default=None)

    def _is_held(self, condition: Condition, state: AlertState) -> bool:
        is_raised = condition.kind == "structural" and (state.firing or state.holds)
        return is_raised and bool(state.unchecked or self.doubts)

    def _fire_anew(
        self, condition: Condition, state: AlertState, evaluation: Evaluation, now: datetime
    ) -> AlertState:
        """Give the alert a new id, so that no acknowledgement covers what is news."""
        last = state.alert
        assert last is not None
        is_soon = not Wait(last.time, condition.chatter_window).is_over(now)
        if not last.acknowledged and state.repeats >= CHATTER and is_soon:
            return state  # A stream of news would flood the routes, and outrun the operator.
        raised = now if last.acknowledged else state.raised  # News must not put off an escalation.
        notified = {} if last.shelved_until else state.notified
        fired = _fire(condition, state, evaluation, now)
        return self.announce(replace(fired, raised=raised, notified=notified))


def step(
    condition: Condition, state: AlertState, now: datetime, *, is_held: bool
) -> AlertState | None:
    """Make the one transition that is due next, if any is."""
    # A command may have read a newer site file than the agent that made the evaluation.
    alert, evaluation = state.alert, condition.adopt(state).evaluation
    if evaluation and (wait := _delay(condition, state, is_held=is_held)) and wait.is_over(now):
        if evaluation.holds:
            return _fire(condition, state, evaluation, now)
        return replace(state, alert=new_alert(condition, alert, evaluation, "cleared", now))
    if alert is None:
        if evaluation and not evaluation.holds and isinstance(condition.options, Rule):
            return replace(state, alert=new_alert(condition, None, evaluation, "armed", now))
    elif (wait := _shelving(state)) and wait.is_over(now):
        return unshelve(state, alert.after("unshelved", now))
    elif evaluation and _is_edited(condition, alert):
        found = {"value": evaluation.value, "summary": evaluation.summary}
        return replace(state, alert=alert.after("edited", now, **_configured(condition), **found))
    return None


def unshelve(state: AlertState, alert: Alert) -> AlertState:
    """End a shelving. An alert that is firing is unacknowledged again."""
    changes = {"shelved_until": None, "acknowledged": alert.acknowledged and not alert.firing}
    return replace(state, alert=alert.model_copy(update=changes), raised=alert.updated)


def _delay(condition: Condition, state: AlertState, *, is_held: bool) -> Wait | None:
    """Return the on-delay or off-delay after which the alert follows a contrary evaluation."""
    if state.since is None or state.holds == state.firing:
        return None
    if state.holds:
        return Wait(state.since, condition.on_delay)
    is_unseen = state.alert and not (state.alert.acknowledged or state.alert.corrected)
    if is_held or (condition.options.latch and is_unseen):
        return None
    return Wait(state.since, condition.chatter_window if state.repeats >= CHATTER else timedelta(0))


def _shelving(state: AlertState) -> Wait | None:
    if (alert := state.alert) and alert.shelved_until:
        start = min(alert.updated, alert.shelved_until)
        return Wait(start, alert.shelved_until - start)
    return None


def _route_waits(routes: Mapping[str, Route], state: AlertState) -> dict[str, Wait]:
    """Return the wait until each route is notified or reminded, while nobody has acknowledged."""
    alert, waits = state.alert, {}
    if alert and alert.status == "unacknowledged":
        for name, route in routes.items():
            if not route.takes(alert.asset, alert.kind, alert.severity):
                continue
            if name not in state.notified:
                waits[name] = Wait(state.raised or alert.time, route.after or timedelta(0))
            elif alert.severity != "info":
                waits[name] = Wait(state.notified[name], route.remind)
    return waits


def _fire(
    condition: Condition, state: AlertState, evaluation: Evaluation, now: datetime
) -> AlertState:
    last, window = state.alert, condition.chatter_window
    soon = last and state.raised and not Wait(last.time, window).is_over(now)
    repeats = state.repeats + 1 if soon else 0
    if repeats >= CHATTER:
        hold = f"It keeps recurring, so it will clear only after {format_duration(window)} of calm."
        evaluation = evaluation._replace(summary=f"{evaluation.summary} {hold}")
    alert = new_alert(condition, last, evaluation, "fired", now)
    return replace(state, alert=alert, repeats=repeats, raised=now)


def new_alert(
    condition: Condition, last: Alert | None, evaluation: Evaluation, event: Event, now: datetime
) -> Alert:
    """Return it after it is armed, fired or cleared. ``last`` is how it was before."""
    ended = last if event == "cleared" else None
    return Alert(
        id=ended.id if ended else uuid4().hex,
        asset=condition.asset,
        alert=condition.name,
        state="firing" if event == "fired" else "clear",
        value=evaluation.value,
        summary=evaluation.summary,
        time=now,
        acknowledged=ended.acknowledged if ended else event != "fired",
        corrected=bool(ended and ended.corrected),
        shelved_until=last.shelved_until if last else None,
        event=event,
        updated=now,
        kind=condition.kind,
        **_configured(condition),
    )


def _configured(condition: Condition) -> dict[str, Any]:
    """Return the fields of an alert that the site file decides."""
    return {
        "severity": condition.options.severity,
        "instruction": condition.options.instruction,
        "metric": condition.metric,
        "threshold": condition.threshold,
    }


def _is_edited(condition: Condition, alert: Alert | None) -> bool:
    return alert is not None and not _configured(condition).items() <= vars(alert).items()
