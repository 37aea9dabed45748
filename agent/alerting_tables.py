"""The site file's tables about alerts that belong to no single asset."""

from pydantic import StrictBool

from agent.alerts.built_in import BuiltIn
from betawatch.settings import Settings


class AlertingSettings(BuiltIn):
    """The ``[alerting]`` table."""

    operate_over_mqtt: StrictBool = False


class AlertingTables(Settings):
    alerting: AlertingSettings = AlertingSettings()
