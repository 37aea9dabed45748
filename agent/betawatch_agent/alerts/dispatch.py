"""Writes down what has happened to alerts: in their history, the outbox and the routes' queues."""

from zoneinfo import ZoneInfo

from betawatch import Assessment
from betawatch_adapters import topics
from betawatch_agent.alerts import Alert
from betawatch_agent.alerts.messages import compose
from betawatch_agent.alerts.routing import SEVERITIES
from betawatch_agent.alerts.update import Update
from betawatch_agent.site.settings import Site
from betawatch_state.store import Store


def dispatch(site: Site, store: Store, update: Update) -> None:
    """Call it in the transaction that saves the update's standings."""
    for alert in update.events:
        store.alerts.add(alert.asset, alert.alert, text := alert.model_dump_json())
        if alert.event != "removed":
            store.outbox.put(topics.alert(alert.asset, alert.alert), text)
        if alert.event in ("fired", "cleared"):
            store.assessments.pin_latest(alert.asset)
    for route, alert in update.notices:
        _queue(site, store, route, alert)


def _queue(site: Site, store: Store, route: str, alert: Alert) -> None:
    subject = f"{alert.asset}/{alert.alert}"
    if alert.event == "reminder" and store.notifications.has(route, subject):
        return  # They would pile up for a route that is down.
    latest = map(Assessment.model_validate_json, store.assessments.latest(alert.asset))
    link = site.web.link(alert.asset) if site.web.enabled else None
    message = compose(alert, next(latest, None), link, ZoneInfo(site.agent.timezone))
    store.notifications.put(
        route, subject, SEVERITIES.index(alert.severity), message.model_dump_json()
    )
