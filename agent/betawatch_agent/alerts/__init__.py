"""Alerts, decided purely: every function here is given the state and the time.

rule → watch → finding → lifecycle → alert → notices
"""

from betawatch_agent.alerts.alert import Alert, AlertError
from betawatch_agent.alerts.rules import Rule, check_rules, forecast_thresholds

__all__ = ["Alert", "AlertError", "Rule", "check_rules", "forecast_thresholds"]
