"""What a route is sent: which structure, how bad, why, how sure, and what to do."""

from collections.abc import Iterator
from datetime import datetime, tzinfo
from uuid import uuid4

from betawatch import Assessment
from betawatch_agent.alerts.alert import Alert
from betawatch_agent.terminal.display import figure

_HEADINGS = {
    "fired": "{severity}",
    "reminder": "{severity}, still unacknowledged",
    "escalated": "{severity}, and nobody has answered",
    "unshelved": "{severity}, no longer shelved",
    "edited": "{severity}, with its rule edited",
    "cleared": "Cleared",
    "acknowledged": "Acknowledged",
    "shelved": "Shelved",
    "removed": "No longer watched",
}


class Notification(Alert):
    """The JSON that a webhook receives. People receive its ``title`` and ``text``."""

    title: str
    text: str
    link: str | None
    assessment: Assessment | None


def compose(
    alert: Alert, assessment: Assessment | None, link: str | None, zone: tzinfo
) -> Notification:
    heading = _HEADINGS[alert.event].format(severity=alert.severity.upper())
    is_own = alert.kind == "agent"  # It says nothing of the asset that carries it.
    figures = _figures(assessment, zone) if assessment and not is_own else ()
    lines = [*_news(alert, zone), *figures, link]
    return Notification(
        **dict(alert),
        title=f"{heading}: {alert.alert}" if is_own else f"{heading}: {alert.asset}, {alert.alert}",
        text="\n".join(filter(None, lines)),
        link=link,
        assessment=assessment,
    )


def compose_test(agent: str, route: str, now: datetime) -> Notification:
    """Return a message with every field of a real one, which no reader can take for one."""
    text = f"This is a test of the route {route}, from the agent {agent}. There is nothing to do."
    return Notification(
        id=uuid4().hex,
        asset="",
        alert="",
        state="clear",
        severity="info",
        metric="",
        value=None,
        threshold=None,
        time=now,
        kind="assessment",
        summary=text,
        instruction="",
        acknowledged=True,
        event="test",
        updated=now,
        title="Test from betawatch",
        text=text,
        link=None,
        assessment=None,
    )


def _news(alert: Alert, zone: tzinfo) -> Iterator[str]:
    if alert.by:
        until = f" until {_local(alert.shelved_until, zone)}" if alert.shelved_until else ""
        note = f": {alert.note}" if alert.note else "."
        yield f"{alert.event.capitalize()} by {alert.by}{until}{note}"
    if alert.event == "removed":
        yield "This alert has left the site file. That is no all-clear."
    yield alert.summary
    if alert.firing and alert.instruction:
        yield f"What to do: {alert.instruction}"
    if alert.firing:
        yield f"It fired at {_local(alert.time, zone)}."
    elif alert.status == "returned":
        yield "Nobody acknowledged it while it was firing."
    if alert.metric.startswith("readings.") and alert.event in ("fired", "cleared"):
        yield "The figures below may not include this reading yet."


def _figures(assessment: Assessment, zone: tzinfo) -> Iterator[str]:
    if (mean := assessment.pf.mean) is None:
        yield "The failure probability is not known."
    else:
        period = f" in {assessment.reference_period}" if assessment.reference_period else ""
        odds = f" (1 in {float(f'{1 / mean:.2g}'):,.10g})" if 1e-9 < mean < 0.5 else ""
        yield f"Failure probability{period}: {figure(mean, 3)}{odds}{_upper_bound(assessment)}."
    shares = assessment.importance.variables
    if leading := [name for name in shares if shares[name] >= 0.2]:
        leading.sort(key=shares.__getitem__, reverse=True)
        yield f"It depends most on {', '.join(f'{name} ({shares[name]:.0%})' for name in leading)}."
    when = f" of {_local(assessment.time, zone)}" if assessment.time else ""
    count = f"{assessment.readings:,} reading{'s' * (assessment.readings != 1)}"
    # A bare "ok" would read as a verdict on the structure.
    quality = "numerically sound" if assessment.quality == "ok" else assessment.quality.upper()
    yield " ".join([f"The calculation{when}, from {count}, is {quality}.", *assessment.notes])


def _upper_bound(assessment: Assessment) -> str:
    known = {
        float(key[1:].replace("_", ".")): value
        for key, value in assessment.pf
        if key != "mean" and value is not None
    }
    level = max(known, default=None)
    return "" if level is None else f", {level:g}% sure to be below {figure(known[level], 3)}"


def _local(time: datetime, zone: tzinfo) -> str:
    return f"{time.astimezone(zone):%Y-%m-%d %H:%M %Z}"
