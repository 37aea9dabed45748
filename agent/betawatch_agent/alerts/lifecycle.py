"""How findings and the passing of time move an alert between the states of ISA-18.2."""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any
from uuid import uuid4

from betawatch.durations import format_duration
from betawatch_agent.alerts.alert import Alert, Event
from betawatch_agent.alerts.rules import Rule
from betawatch_agent.alerts.standing import AlertState, Finding, Wait
from betawatch_agent.alerts.watches import Watch

CHATTER = 3  # After so many quick repeats, an alert clears only once it has been calm.


def observe(standing: AlertState, finding: Finding, now: datetime) -> AlertState:
    unchanged = standing.finding is not None and standing.holds == finding.holds
    return replace(standing, finding=finding, since=standing.since if unchanged else now)


def step(watch: Watch, standing: AlertState, now: datetime) -> AlertState | None:
    """Make the one transition that is due next, if any is."""
    # A command may have read a newer site file than the agent that made the finding.
    alert, finding = standing.alert, watch.adopt(standing).finding
    if finding and (wait := _turning(watch, standing)) and wait.is_over(now):
        if finding.holds:
            return _fire(watch, standing, finding, now)
        return replace(standing, alert=_new_state(watch, alert, finding, "cleared", now))
    if alert is None:
        if finding and not finding.holds and isinstance(watch.terms, Rule):
            return replace(standing, alert=arm(watch, finding, now))
    elif (wait := _shelving(standing)) and wait.is_over(now):
        return wake(standing, alert.after("unshelved", now))
    elif finding and any(getattr(alert, key) != new for key, new in _terms(watch).items()):
        found = {"value": finding.value, "summary": finding.summary}
        return replace(standing, alert=alert.after("edited", now, **_terms(watch), **found))
    return None


def waits(watch: Watch, standing: AlertState) -> list[Wait]:
    """Return the waits at whose end ``step`` has something to do."""
    return [wait for wait in (_turning(watch, standing), _shelving(standing)) if wait]


def arm(watch: Watch, finding: Finding, now: datetime) -> Alert:
    """Return the first state of an alert that has never fired."""
    return _new_state(watch, None, finding, "armed", now)


def wake(standing: AlertState, alert: Alert) -> AlertState:
    """End a shelving. An alert that is firing calls for attention anew."""
    changes = {"shelved_until": None, "acknowledged": alert.acknowledged and not alert.firing}
    return replace(standing, alert=alert.model_copy(update=changes), raised=alert.updated)


def _turning(watch: Watch, standing: AlertState) -> Wait | None:
    """Return the wait after which the alert's state follows the findings, if they differ."""
    alert, since = standing.alert, standing.since
    if since is None or standing.holds == standing.firing:
        return None
    if standing.holds:
        return Wait(since, watch.delay)
    if watch.terms.latch and alert and not alert.acknowledged:
        return None
    return Wait(since, watch.calm if standing.repeats >= CHATTER else timedelta(0))


def _shelving(standing: AlertState) -> Wait | None:
    if (alert := standing.alert) and alert.shelved_until:
        start = min(alert.updated, alert.shelved_until)
        return Wait(start, alert.shelved_until - start)
    return None


def _fire(watch: Watch, standing: AlertState, finding: Finding, now: datetime) -> AlertState:
    last = standing.alert
    soon = last and standing.raised and not Wait(last.time, watch.calm).is_over(now)
    repeats = standing.repeats + 1 if soon else 0
    if repeats >= CHATTER:
        hold = f"It keeps recurring, so it will clear only after {format_duration(watch.calm)}"
        finding = finding._replace(summary=f"{finding.summary} {hold} of calm.")
    alert = _new_state(watch, last, finding, "fired", now)
    return replace(standing, alert=alert, repeats=repeats, raised=now)


def _new_state(
    watch: Watch, last: Alert | None, finding: Finding, event: Event, now: datetime
) -> Alert:
    ended = last if event == "cleared" else None
    return Alert(
        id=ended.id if ended else uuid4().hex,
        asset=watch.asset,
        alert=watch.name,
        state="firing" if event == "fired" else "clear",
        value=finding.value,
        summary=finding.summary,
        time=now,
        acknowledged=ended.acknowledged if ended else event != "fired",
        shelved_until=last.shelved_until if last else None,
        event=event,
        updated=now,
        kind=watch.kind,
        **_terms(watch),
    )


def _terms(watch: Watch) -> dict[str, Any]:
    return {
        "severity": watch.terms.severity,
        "instruction": watch.terms.instruction,
        "metric": watch.metric,
        "threshold": watch.threshold,
    }
