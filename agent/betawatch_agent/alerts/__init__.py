"""Alerts: from an assessment or a reading to a stored, published and notified event.

    alert          the published message, and the state that is kept of each alert
    rules          what the site file says: rules, the built-in alerts' options, and routes
    conditions     one for each alert. It evaluates an assessment or a reading: holds, or not
    lifecycle      evaluations and time move an alert through the states of ISA-18.2
    actions        an operator acknowledges, shelves or unshelves
    recorder       commits the new states together with the messages about them
    notifications  words those messages for people, and sends them
    service        drives all this in the running agent

The first five are pure: they are given the state and the time. Any assessment may fire an alert,
but only an ``ok`` one may clear it. While a failed model check awaits its acknowledgement the asset
is in doubt, and its structural alerts are held: none clears.

An alert belongs to an asset, or else to the agent, for which ``AGENT`` stands in place of an
asset's name. Other packages import only the names below.
"""

from betawatch_agent.alerts.actions import Acknowledge, Action, Shelve, Unshelve
from betawatch_agent.alerts.alert import AGENT, Alert, Evaluation, why_held
from betawatch_agent.alerts.conditions import agent_conditions, asset_conditions, route_alert
from betawatch_agent.alerts.notifications import compose_test, verify_routes
from betawatch_agent.alerts.recorder import AlertConfig, Recorder, alert_history, current_alerts
from betawatch_agent.alerts.rules import (
    AlertingSettings,
    AlertOptions,
    Route,
    Rule,
    check_rules,
    forecast_thresholds,
)
from betawatch_agent.alerts.service import Alerting

__all__ = [
    "AGENT",
    "Acknowledge",
    "Action",
    "Alert",
    "AlertConfig",
    "AlertOptions",
    "Alerting",
    "AlertingSettings",
    "Evaluation",
    "Recorder",
    "Route",
    "Rule",
    "Shelve",
    "Unshelve",
    "agent_conditions",
    "alert_history",
    "asset_conditions",
    "check_rules",
    "compose_test",
    "current_alerts",
    "forecast_thresholds",
    "route_alert",
    "verify_routes",
    "why_held",
]
