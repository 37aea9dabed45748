"""The site file's tables about alerts that belong to no single asset."""

from typing import Self

from pydantic import Field, StrictBool, model_validator

from agent.alerts.built_in import BuiltIn
from agent.alerts.routing import Route
from betawatch.settings import Invalid, Settings, suggest


class AlertingSettings(BuiltIn):
    """The ``[alerting]`` table."""

    operate_over_mqtt: StrictBool = False


class AlertingTables(Settings):
    alerting: AlertingSettings = AlertingSettings()
    routes: dict[str, Route] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_routes(self) -> Self:
        assets = getattr(self, "assets", {})  # They are the site's.
        for name, route in self.routes.items():
            for asset in route.assets or ():
                if asset not in assets:
                    mistake = f'"{asset}" is not an asset.{suggest(asset, assets)}'
                    raise Invalid(mistake, "routes", name, "assets")
        return self
