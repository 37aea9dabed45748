"""Alerts and routes as a person reads them."""

from collections.abc import Iterator, Mapping

from rich.console import Console

from betawatch import Assessment
from betawatch.durations import format_duration
from betawatch_agent.alerts import Route, Rule, verify_routes
from betawatch_agent.site.settings import Site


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
        f"{each.asset}/{each.name}" if each.asset else each.name
        for conditions in site.alert_config().conditions.values()
        for each in conditions.values()
        if not any(
            route.takes(each.asset, each.kind, each.options.severity)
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
