"""The site file, composed of the settings that each package owns."""

import re
import socket
import tomllib
from pathlib import Path
from typing import Any, Self

from pydantic import (
    Field,
    StrictBool,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from adapters.broker import BrokerSettings
from adapters.files.options import Folder
from adapters.mqtt_settings import MqttSettings
from adapters.reading_files import RESERVED
from adapters.solvers import obstacle, read_limit_state, read_response
from adapters.text_files import read_text
from adapters.topics import Level
from adapters.web.settings import WebSettings
from adapters.wiring import Wiring
from agent.alerts import Rule, check_rules
from agent.alerts.built_in import BuiltIn
from agent.alerts.routing import Route
from agent.site_file import SiteFile
from betawatch import Channel, Model
from betawatch.errors import ModelError
from betawatch.settings import Invalid, Settings, explain, suggest
from betawatch.zones import Zone
from state.store import StoreSettings


class WiredChannel(Channel, Wiring):
    """One ``[assets.NAME.channels.NAME]`` table: what its readings are, and their source."""

    @field_validator("measures", "detects", "model", mode="before")
    @classmethod
    def _find_solver(cls, value: Any, info: ValidationInfo) -> Any:
        return read_response(value, _site_file(info).parent, only_python=info.field_name == "model")


class Asset(Model):
    """One ``[assets.NAME]`` table: a model and its alert rules."""

    channels: dict[str, WiredChannel] = Field(default_factory=dict)  # type: ignore[assignment]
    alerts: dict[Level, Rule] = Field(default_factory=dict)

    @field_validator("limit_state", mode="before")
    @classmethod
    def _find_solver(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, dict):
            return read_limit_state(value, _site_file(info).parent)
        return value

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        for name in self.channels:
            if name.lower() in RESERVED or not re.fullmatch(r"\w[\w.-]*", name):
                raise Invalid(
                    'a channel names a topic and a column. Use letters, digits, "_", "-" and ".", '
                    'and neither "time" nor "id".',
                    *("channels", name),
                )
        if self.simulated_because and (reason := obstacle(self)):
            message = f"{reason}. No grid can stand in for it, since {self.simulated_because}."
            raise Invalid(message, "limit_state")
        check_rules(self, self.alerts)
        return self


class AgentSettings(Settings):
    name: Level | None = None
    timezone: Zone = "UTC"


class AlertingSettings(BuiltIn):
    operate_over_mqtt: StrictBool = False


class Site(Settings):
    agent: AgentSettings = Field(AgentSettings(), validate_default=True)
    mqtt: MqttSettings | None = None
    broker: BrokerSettings = BrokerSettings()
    store: StoreSettings = Field(StoreSettings(), validate_default=True)
    web: WebSettings = WebSettings()
    folders: list[Folder] = Field(default_factory=list)
    alerting: AlertingSettings = AlertingSettings()
    routes: dict[str, Route] = Field(default_factory=dict)
    assets: dict[Level, Asset]

    @field_validator("agent")
    @classmethod
    def _name_the_agent(cls, agent: AgentSettings, info: ValidationInfo) -> AgentSettings:
        # Neither the host nor the file is enough alone to tell the agents on one broker apart.
        words = re.findall(r"[^\W_]+", f"{socket.gethostname()} {_site_file(info).stem}")
        return agent if agent.name else agent.model_copy(update={"name": "-".join(words)})

    @field_validator("assets", mode="before")
    @classmethod
    def _pass_on_the_zone(cls, assets: Any, info: ValidationInfo) -> Any:
        if not isinstance(assets, dict) or "agent" not in info.data:
            return assets
        zone = {"timezone": info.data["agent"].timezone}
        return {
            name: zone | each if isinstance(each, dict) else each for name, each in assets.items()
        }

    @field_validator("store")
    @classmethod
    def _place_the_store(cls, store: StoreSettings, info: ValidationInfo) -> StoreSettings:
        return store.within(_site_file(info).parent)

    @model_validator(mode="after")
    def _check_tables(self) -> Self:
        if not self.assets:
            raise Invalid("add at least one [assets.NAME] table.", "assets")
        if self.mqtt and "broker" in self.model_fields_set:
            raise Invalid("this sets up the embedded broker, but [mqtt] names another.", "broker")
        for index, folder in enumerate(self.folders):
            self._check_asset(folder.asset, "folders", index, "asset")
        for name, route in self.routes.items():
            for asset in route.assets or ():
                self._check_asset(asset, "routes", name, "assets")
        return self

    def _check_asset(self, name: str | None, *place: str | int) -> None:
        if name is not None and name not in self.assets:
            raise Invalid(f'"{name}" is not an asset.{suggest(name, self.assets)}', *place)

    @property
    def name(self) -> str:
        return str(self.agent.name)

    def select(self, name: str | None) -> dict[str, Asset]:
        """Return the asset that ``--asset`` names, or all of them."""
        if name is None:
            return self.assets
        if name not in self.assets:
            raise ModelError(f'The site has no asset "{name}".{suggest(name, self.assets)}')
        return {name: self.assets[name]}

    def one(self, name: str | None) -> tuple[str, Asset]:
        """Return the asset that ``--asset`` names, or the only one."""
        if len(assets := self.select(name)) > 1:
            raise ModelError(f"Choose an asset with --asset: {', '.join(assets)}.")
        return next(iter(assets.items()))


def load_site(file: SiteFile | Path) -> Site:
    """Read and validate a site file. An error lists every mistake, each with its place."""
    path = file if isinstance(file, Path) else file.path
    try:
        tables = tomllib.loads(read_text(path))
        return Site.model_validate(tables, context={"path": path.absolute()})
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ModelError(f"{path}: this is not valid TOML: {error}.") from None
    except ValidationError as error:
        raise ModelError("\n".join(f"{path}: {line}" for line in explain(error))) from None


def _site_file(info: ValidationInfo) -> Path:
    return Path(info.context["path"] if info.context else "site.toml")
