"""Replays past readings through the agent's own assessments and alerts, on the readings' clock."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from operator import attrgetter
from typing import Any

from betawatch.durations import format_duration, parse_duration
from betawatch.errors import ModelError
from betawatch_agent.alerts import Acknowledge, Alert, AlertOptions, Recorder, current_alerts
from betawatch_agent.assessing.offline import Offline
from betawatch_agent.site.settings import Site
from betawatch_agent.workers.pool import Workers
from betawatch_state.readings import StoredObservation
from betawatch_state.store import Store

STEPS = 1000  # The most assessments that a record gets, unless the user asks for more.
MOST_STEPS = 200_000
_PERIODS = ("1s", "10s", "1min", "10min", "1h", "6h", "1d", "1w", "30d", "1y", "100y")
_MONDAY = datetime(2001, 1, 1, tzinfo=UTC)


def plan(times: Sequence[datetime], every: timedelta | None) -> tuple[list[datetime], str]:
    """Return when to assess readings of these sorted times, and say so in words.

    Gaps get their steps too, since a sensor falls silent and a structure ages in them.
    """
    first, last = times[0], times[-1]
    span = last - first
    each_reading = every is None and len(set(times)) <= STEPS / 2
    most = STEPS / 10 if each_reading else STEPS
    every = every or next(each for each in map(parse_duration, _PERIODS) if span / each <= most)
    if span / every > MOST_STEPS:
        raise ModelError(f"--every: that is over {MOST_STEPS:,} assessments. Choose a longer step.")
    numbers = range((first - _MONDAY) // every + 1, (last - _MONDAY) // every + 1)
    steps = {first, last, *(_MONDAY + number * every for number in numbers)}
    if each_reading:
        return sorted(steps.union(times)), "at each reading"
    return sorted(steps), f"every {format_duration(every)}"


def replay(
    site: Site,
    name: str,
    observations: Sequence[StoredObservation],
    steps: Iterable[datetime],
    workers: Workers,
    *,
    acknowledges: bool = False,
) -> Iterator[Alert]:
    """Yield each firing and all-clear. The observations are in order of time.

    A failed model check holds the structural alerts for as long as it fails, unless somebody is
    taken to acknowledge it at once.
    """
    with Store(None) as store:
        offline = Offline(name, site.assets[name], store, workers)
        recorder = Recorder(_unattended(site, name).alert_config(), store)
        recorder.start(observations[0].time)
        done = 0
        for now in steps:
            end = bisect_right(observations, now, done, key=attrgetter("time"))
            store.readings.append(name, observations[done:end], received=now)
            done = end
            assessment, events = offline.assess(now), []
            if store.alerts.unread():
                may_clear = acknowledges or assessment.model_check.verdict != "failed"
                events = recorder.read(name, now, replay=True, is_checked=may_clear)
            while (due := store.alerts.next_due()) and due <= now:
                events += recorder.tick(name, due)
            events += recorder.record(assessment, now)
            for alert in current_alerts(store, name).values():
                if alert.casts_doubt and (acknowledges or not alert.firing):
                    events += recorder.act(name, alert.alert, Acknowledge(by="backtest"), now)
            changes = [each for each in events if each.event in ("fired", "cleared")]
            yield from sorted(changes, key=attrgetter("time"))


def _unattended(site: Site, name: str) -> Site:
    """Page nobody, and latch nothing: unacknowledged, one firing would hide the rest."""

    def unlatched(tables: Iterable[tuple[str, Any]]) -> dict[str, AlertOptions]:
        terms = ((key, each) for key, each in tables if isinstance(each, AlertOptions))
        return {key: each.model_copy(update={"latch": False}) for key, each in terms}

    asset = site.assets[name]
    asset = asset.model_copy(update={"alerts": unlatched(asset.alerts.items())})
    alerting = site.alerting.model_copy(update=unlatched(site.alerting))
    return site.model_copy(update={"assets": {name: asset}, "alerting": alerting, "routes": {}})
