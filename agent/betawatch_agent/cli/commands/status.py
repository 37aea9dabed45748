import json
from collections.abc import Mapping

import click
from pydantic_core import to_jsonable_python
from rich.console import Console

from betawatch import Assessment
from betawatch_agent.alerts import AGENT, Rule, alert_history, current_alerts, why_held
from betawatch_agent.cli.commands.options import asset_option, json_option, site_argument
from betawatch_agent.site.settings import Site
from betawatch_agent.terminal.display import console, moment, show_summary
from betawatch_state.claim import is_claimed
from betawatch_state.store import Store


@click.command()
@site_argument
@asset_option
@json_option
@click.option("--history", is_flag=True, help="List every event of the alerts instead.")
def status(site: Site, asset: str | None, as_json: bool, history: bool) -> None:
    """Show each asset's latest stored assessment and its alerts, and any rejected messages.

    It computes nothing, and is safe beside a running agent. With --json, each assessment has
    its alerts in a list under "alerts", and the agent's own under "agent_alerts". The first
    asset's "alerts" repeat the agent's own.
    """
    assets, out = site.select(asset), console(stderr=as_json)
    with Store.existing(site.store.path) as store:
        if not (is_live := is_claimed(site.store.path)):
            out.print("The agent is NOT RUNNING, so this may be out of date.", style="bold red")
        elif not as_json:
            out.print("The agent is running.")
        if history:
            _show_history(site, store, asset, as_json)
            return
        _show_alerts(out, store, AGENT, {}, None)
        for name in assets:
            texts, latest = store.assessments.latest(name), None
            if not texts:
                out.print(f"{name}: not assessed yet.")
            elif as_json:
                alerts = current_alerts(store, *site.alert_owners(name)).values()
                lists = {
                    "alerts": [each.under(name) for each in alerts],
                    "agent_alerts": [*current_alerts(store, AGENT).values()],
                }
                click.echo(json.dumps(json.loads(texts[0]) | lists, default=to_jsonable_python))
            else:
                latest = Assessment.model_validate_json(texts[0])
                _show_assessment(out, store, latest, is_live=is_live)
            if not as_json:
                _show_alerts(out, store, name, assets[name].alerts, latest)
        _show_messages(out, store)


def _show_assessment(out: Console, store: Store, assessment: Assessment, *, is_live: bool) -> None:
    out.print()
    alerts = current_alerts(store, assessment.asset).values()
    is_doubted = any(each.is_open_finding for each in alerts)
    show_summary(out, assessment, is_doubted=is_doubted, is_live=is_live)
    if assessment.time:
        out.print(f"  Assessed at {moment(assessment.time)}")
    if received := store.readings.last_received(assessment.asset):
        out.print(f"  Last reading received at {moment(received)}")


def _show_alerts(
    out: Console, store: Store, asset: str, rules: Mapping[str, Rule], latest: Assessment | None
) -> None:
    alerts = current_alerts(store, asset)
    for name, alert in alerts.items():
        if name in rules or alert.status != "normal":
            out.print(f"  The {alert.describe()}", style="bold red" if alert.firing else None)
        if alert.firing and alert.instruction:
            out.print(f"    What to do: {alert.instruction}")
        if held := why_held(alert, alerts.values(), latest):
            out.print(f"    {held}")
    for name, rule in rules.items():
        if name not in alerts:
            awaited = f"{rule.channel} has a reading" if rule.channel else "an assessment is ok"
            out.print(f"  The alert {name} is undecided, until {awaited}.")


def _show_history(site: Site, store: Store, asset: str | None, as_json: bool) -> None:
    for event in reversed(alert_history(store, *(site.alert_owners(asset) if asset else ()))):
        line = f"{moment(event.updated)}  {event.describe_event()}"
        click.echo(event.under(site.first_asset).model_dump_json() if as_json else line)


def _show_messages(out: Console, store: Store) -> None:
    if waiting := store.outbox.count():
        out.print(f"\nMessages waiting to be published: {waiting:,}")
    for route, (count, trouble) in store.notifications.backlogs().items():
        text = f"\nNotifications waiting for the route {route}: {count:,}"
        out.print(f"{text}. It is FAILING: {trouble}" if trouble else text)
    if count := store.rejected.count():
        out.print(f"\nMessages rejected, wholly or in part: {count:,}. The latest:")
        for each in store.rejected.latest(5):
            out.print(f"  {moment(each.received)}  {repr(each.topic)[1:-1]}\n    {each.reason}")
