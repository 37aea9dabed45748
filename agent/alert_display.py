"""Alerts as a person reads them."""

from collections.abc import Mapping

from rich.console import Console

from agent.alerts import Alert, Rule
from agent.display import moment
from betawatch import Assessment


def describe_alert(alert: Alert) -> str:
    state = f"FIRING ({alert.severity})" if alert.state == "firing" else "clear"
    return f"alert {alert.alert} is {state} since {moment(alert.time)}. {alert.summary}"


def show_verdicts(out: Console, assessment: Assessment, rules: Mapping[str, Rule]) -> None:
    """Print what each rule makes of this assessment alone."""
    for name, rule in rules.items():
        if rule.channel:
            continue
        value = assessment.metric(rule.metric)
        if value is not None and rule.fires_at(value):
            verdict, style = "would FIRE", "bold red"
        else:
            known = value is not None and assessment.quality == "ok"
            verdict, style = "would not fire" if known else "is undecided", None
        out.print(f"  The alert {name} {verdict}: {rule}.", style=style)
