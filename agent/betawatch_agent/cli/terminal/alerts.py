"""Alerts and routes as a person reads them."""

from collections.abc import Iterator, Mapping

from rich.console import Console

from betawatch import Assessment
from betawatch.durations import format_duration
from betawatch_agent.alerts import Alert, Rule
from betawatch_agent.alerts.notifier import verify_routes
from betawatch_agent.alerts.recorder import site_watches
from betawatch_agent.alerts.routing import Route
from betawatch_agent.site.settings import Site
from betawatch_agent.terminal.display import moment


def describe_alert(alert: Alert) -> str:
    state = f"FIRING ({alert.severity})" if alert.firing else "clear"
    status = {"normal": "", "returned": ", but unacknowledged"}.get(
        alert.status, f", {alert.status}"
    )
    until = f" until {moment(alert.shelved_until)}" if alert.shelved_until else ""
    return (
        f"alert {alert.alert} is {state} since {moment(alert.time)}{status}{until}. {alert.summary}"
    )


def describe_event(alert: Alert) -> str:
    if alert.event in ("armed", "fired", "cleared"):
        return describe_alert(alert)
    until = f" until {moment(alert.shelved_until)}" if alert.shelved_until else ""
    details = f" by {alert.by}{until}" if alert.by else ""
    note = f" ({alert.note})" if alert.note else ""
    return f"alert {alert.alert} is {alert.event}{details}{note}. It is {alert.state}."


def show_verdicts(out: Console, assessment: Assessment, rules: Mapping[str, Rule]) -> None:
    """Print what each rule makes of this assessment alone."""
    for name, rule in rules.items():
        value = assessment.metric(rule.metric) if rule.metric else None
        if rule.channel:
            verdict, style = 'watches each reading, so see "betawatch backtest"', None
        elif value is not None and rule.fires_at(value):
            verdict, style = "would FIRE", "bold red"
        else:
            known = value is not None and assessment.quality == "ok"
            verdict, style = "would not fire" if known else "is undecided", None
        out.print(f"  The alert {name} {verdict}: {rule}.", style=style)


def describe_routes(site: Site) -> Iterator[str]:
    """Yield the lines of ``check``, or raise ``ModelError`` if a route's URL is unusable."""
    if not site.routes:
        yield "Routes: none, so nobody is notified. Alerts show on MQTT and the dashboard."
        return
    for name, service in verify_routes(site.routes).items():
        yield f"Route:  {name} ({service}) {_describe_route(site.routes[name])}"
    unheard = [
        each.name if each.kind == "agent" else f"{each.asset}/{each.name}"
        for each in site_watches(site)
        if not any(
            route.takes(each.asset, each.kind, each.terms.severity)
            for route in site.routes.values()
        )
    ]
    if unheard:
        more = f" and {len(unheard) - 6:,} more" if len(unheard) > 6 else ""
        yield f"        No route hears of {', '.join(unheard[:6])}{more}."


def _describe_route(route: Route) -> str:
    text = f"hears of {' and '.join(route.kinds or ['all'])} alerts"
    text += f" of {', '.join(route.assets)}" if route.assets else ""
    text += {"info": "", "warning": ", warning or critical", "critical": ", if critical"}[
        route.severity
    ]
    text += f", once unacknowledged for {format_duration(route.after)}" if route.after else ""
    return f"{text}; reminded every {format_duration(route.remind)}"
