"""Words what a route is sent, and sends it: which structure, how bad, why, and what to do."""

import logging
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, tzinfo
from threading import Event, Thread
from typing import Self
from uuid import uuid4

from betawatch import Assessment
from betawatch.errors import BetawatchError, ModelError
from betawatch_adapters.web.wording import percentile, plural
from betawatch_agent.alerts.alert import Alert
from betawatch_agent.alerts.rules import Route
from betawatch_agent.terminal.display import figure
from betawatch_state.store import Store

log = logging.getLogger(__name__)

FIRST_RETRY = 1.0  # Seconds. The wait doubles up to one of these:
WEBHOOK_RETRY = 30.0
SERVICE_RETRY = 300.0  # A retry may reach those of a route's recipients who had it already.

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
_FITS = {
    "passed": "The model fits the readings so far.",
    "failed": "The model DOES NOT FIT the readings, so the figures may be wrong.",
    "untested": "The model is untested against the readings.",
}


class Notification(Alert):
    """The JSON that a webhook receives. People receive its ``title`` and ``text``."""

    agent: str
    title: str
    text: str
    link: str | None
    assessment: Assessment | None


def compose(
    alert: Alert,
    agent: str,
    assessment: Assessment | None,
    link: str | None,
    zone: tzinfo,
    held: str | None = None,
) -> Notification:
    """``held`` is why the alert cannot clear."""
    heading = _HEADINGS[alert.event].format(severity=alert.severity.upper())
    figures = _assessment_lines(assessment, zone) if assessment else ()
    doubt = _doubt_lines(alert, assessment) if assessment else ()
    lines = [*_event_lines(alert, zone), held, *doubt, *figures, link]
    return Notification(
        **dict(alert),
        agent=agent,
        title=f"{heading}: {', '.join(filter(None, [alert.asset, alert.alert]))}",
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
        agent=agent,
        title="Test from betawatch",
        text=text,
        link=None,
        assessment=None,
    )


def _event_lines(alert: Alert, zone: tzinfo) -> Iterator[str]:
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


def _doubt_lines(alert: Alert, assessment: Assessment) -> Iterator[str]:
    """A model alert has told its own findings, and a phone has room for few others."""
    findings = assessment.model_check.findings
    if others := [each for each in findings if alert.alert != f"model:{each.channel}"]:
        worst = min(others, key=lambda each: each.pf != "too low")
        more = f" ({plural(len(others) - 1, 'more finding')}.)" if others[1:] else ""
        yield f"The readings of {worst.channel} contradict the model. {worst.summary}{more}"


def _assessment_lines(assessment: Assessment, zone: tzinfo) -> Iterator[str]:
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
    count = plural(assessment.readings, "reading")
    # A bare "ok" would read as a verdict on the structure.
    quality = "numerically sound" if assessment.quality == "ok" else assessment.quality.upper()
    fit = _FITS[assessment.model_check.verdict]
    yield " ".join([f"The calculation{when}, from {count}, is {quality}.", fit, *assessment.notes])


def _upper_bound(assessment: Assessment) -> str:
    known = {percentile(key): x for key, x in assessment.pf if key != "mean" and x is not None}
    level = max(known, default=None)
    return "" if level is None else f", {level:g}% sure to be below {figure(known[level], 3)}"


def _local(time: datetime, zone: tzinfo) -> str:
    return f"{time.astimezone(zone):%Y-%m-%d %H:%M %Z}"


def verify_routes(routes: Mapping[str, Route]) -> dict[str, str]:
    """Return each route's kind of service, or raise ``ModelError``. It connects to nothing."""

    def verify(name: str) -> str:
        try:
            return routes[name].verify()
        except BetawatchError as error:
            raise ModelError(f"routes.{name}: {error}") from None

    with ThreadPoolExecutor(2) as pool:
        return dict(zip(routes, pool.map(verify, routes), strict=True))


class Notifier:
    """Sends the stored notifications. Each route has a thread, so a dead one delays no other."""

    def __init__(self, routes: Mapping[str, Route], store: Store) -> None:
        self._routes, self._store = routes, store
        self._due = {name: Event() for name in routes}
        self._closing = Event()
        self._threads = [
            Thread(target=self._run, args=[name], name=f"notify {name}", daemon=True)
            for name in routes
        ]
        self._newest = 0
        self._sent: dict[str, int] = {}  # Each route's last, in case the store cannot record it.

    def __enter__(self) -> Self:
        for name, backlog in self._store.notifications.backlogs().items():
            if name not in self._routes:
                log.warning("The route %s is removed, with %d unsent.", name, backlog.messages)
                self._store.notifications.drop(name)
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        """Give a message that is on its way a moment. What remains goes after the next start."""
        self._closing.set()
        for due in self._due.values():
            due.set()
        for thread in self._threads:
            thread.join(timeout=3 / len(self._threads))

    def wake(self) -> None:
        """Send any new notification. With none, a route that is down keeps to its back-off."""
        if self._routes and (newest := self._store.notifications.newest()) > self._newest:
            self._newest = newest
            for due in self._due.values():
                due.set()

    def _run(self, name: str) -> None:
        longest = WEBHOOK_RETRY if self._routes[name].webhook else SERVICE_RETRY
        pause: float | None = None
        while not self._closing.is_set():
            self._due[name].clear()
            try:
                if self._send_next(name):
                    continue
                if pause:
                    log.info("The route %s works again.", name)
                pause = None
            except Exception as error:
                if pause is None and not self._closing.is_set():
                    # A library's message may quote the URL, which is a secret.
                    trouble = error if isinstance(error, BetawatchError) else type(error).__name__
                    log.error("The route %s will be tried again: %s", name, trouble)
                pause = min(2 * pause, longest) if pause else FIRST_RETRY
            self._due[name].wait(pause)

    def _send_next(self, name: str) -> bool:
        queue = self._store.notifications
        if (waiting := queue.next(name)) is None:
            return False
        id, text = waiting
        try:
            if self._sent.get(name) != id:
                self._routes[name].send(text)
        except BetawatchError as error:
            queue.failed(id, str(error))
            raise
        self._sent[name] = id
        queue.delivered(id)
        return True
