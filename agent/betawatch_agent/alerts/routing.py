"""Who hears of an alert, and when: at once, again, or only if nobody else has answered."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple, get_args

from pydantic import Field

from betawatch.durations import Duration
from betawatch_adapters.notifications.destination import Destination
from betawatch_agent.alerts.alert import Alert, Kind, Severity
from betawatch_agent.alerts.standing import AlertState, Wait

SEVERITIES: tuple[Severity, ...] = get_args(Severity)


class Route(Destination):
    """One ``[routes.NAME]`` table."""

    assets: tuple[str, ...] | None = Field(None, min_length=1)
    kinds: tuple[Kind, ...] | None = Field(None, min_length=1)
    severity: Severity = "info"  # the least
    after: Duration | None = None
    remind: Duration = timedelta(hours=1)

    def takes(self, asset: str, kind: Kind, severity: Severity) -> bool:
        return (
            (self.assets is None or asset in self.assets or kind == "agent")
            and (self.kinds is None or kind in self.kinds)
            and SEVERITIES.index(severity) >= SEVERITIES.index(self.severity)
        )


class Notice(NamedTuple):
    route: str
    alert: Alert


def waits(routes: Mapping[str, Route], standing: AlertState) -> dict[str, Wait]:
    """Return the wait until each route is called, for as long as nobody has answered."""
    alert, found = standing.alert, {}
    if alert and alert.status == "unacknowledged":
        for name, route in routes.items():
            if not route.takes(alert.asset, alert.kind, alert.severity):
                continue
            if name not in standing.told:
                found[name] = Wait(standing.raised or alert.time, route.after or timedelta(0))
            elif alert.severity != "info":
                found[name] = Wait(standing.told[name], route.remind)
    return found


def call(
    routes: Mapping[str, Route], standing: AlertState, now: datetime
) -> tuple[AlertState, list[Notice]]:
    """Call the routes whose wait is over."""
    due = [name for name, wait in waits(routes, standing).items() if wait.is_over(now)]
    if not due or (alert := standing.alert) is None:
        return standing, []
    notices = []
    for name in due:
        if name in standing.told:
            notices.append(Notice(name, alert.after("reminder", now)))
        elif routes[name].after:
            notices.append(Notice(name, alert.after("escalated", now, note=f"to {name}")))
        else:
            notices.append(Notice(name, alert.after("fired", now)))
    return replace(standing, told=standing.told | dict.fromkeys(due, now)), notices


def follow_up(standing: AlertState, alert: Alert) -> tuple[AlertState, list[Notice]]:
    """Pass an event on to the routes that heard of the firing. Its end is the last they hear."""
    told = dict.fromkeys(standing.told, alert.updated) if alert.firing else {}
    return replace(standing, told=told), [Notice(name, alert) for name in standing.told]
