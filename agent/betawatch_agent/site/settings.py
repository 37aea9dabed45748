"""The site file, composed of the settings that each package owns."""

import re
import socket
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

from pydantic import (
    BaseModel,
    Field,
    PrivateAttr,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from betawatch.errors import ModelError
from betawatch.settings import Invalid, Settings, explain, suggest
from betawatch.zones import Zone
from betawatch_adapters.broker.embedded import BrokerSettings
from betawatch_adapters.files.options import Folder
from betawatch_adapters.mqtt.settings import MqttSettings
from betawatch_adapters.topics import Level
from betawatch_adapters.web.settings import WebSettings
from betawatch_agent import alerts
from betawatch_agent.site.assets import Asset, site_path
from betawatch_agent.site.file import Shard, SiteFile
from betawatch_agent.site.models import apply_models
from betawatch_agent.site.shards import Share
from betawatch_agent.site.tables import TomlTable, read_tables
from betawatch_state.custody import held_in
from betawatch_state.store import StoreSettings

__all__ = ["Asset", "Site", "listing", "load_site"]

SHARD = "{shard}"  # Stands for the shard's number in the dashboard's URL.


class _AssetOfAModel(BaseModel):
    """Takes from a [models.NAME] table all that it does not say itself."""

    model: str


def _once(table: Any, validate: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    """Assets whose tables are alike are one object, checked once."""
    known = (info.context or {}).setdefault("assets", {})
    if (key := repr(table)) not in known:
        known[key] = validate(table)
    return known[key]


def _in_its_file(table: Any, validate: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    """Make relative paths start from the file that has the table."""
    if not (info.context and isinstance(table, TomlTable)):
        return validate(table)
    outer, info.context["path"] = info.context["path"], table.place.file.absolute()
    try:
        return validate(table)
    finally:
        info.context["path"] = outer


_IN_ITS_FILE = WrapValidator(_in_its_file)
_ONCE = WrapValidator(_once, json_schema_input_type=Asset | _AssetOfAModel)


class AgentSettings(Settings):
    name: Level | None = None
    timezone: Zone = "UTC"


class Site(Settings):
    include: tuple[str, ...] = ()
    agent: AgentSettings = Field(AgentSettings(), validate_default=True)
    mqtt: MqttSettings | None = None
    broker: BrokerSettings = BrokerSettings()
    store: StoreSettings = Field(StoreSettings(), validate_default=True)
    web: WebSettings = WebSettings()
    folders: list[Annotated[Folder, _IN_ITS_FILE]] = Field(default_factory=list)
    alerting: alerts.AlertingSettings = alerts.AlertingSettings()
    routes: dict[str, Annotated[alerts.Route, _IN_ITS_FILE]] = Field(default_factory=dict)
    models: dict[str, dict[str, Any]] = Field(default_factory=dict)
    assets: dict[Level, Annotated[Asset, _ONCE]]
    _share: Share | None = PrivateAttr(None)

    @field_validator("agent")
    @classmethod
    def _name_the_agent(cls, agent: AgentSettings, info: ValidationInfo) -> AgentSettings:
        # Neither the host nor the file is enough alone to tell the agents on one broker apart.
        words = re.findall(r"[^\W_]+", f"{socket.gethostname()} {site_path(info).stem}")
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

    @field_validator("assets")
    @classmethod
    def _name_the_assets(cls, assets: dict[str, Asset]) -> dict[str, Asset]:
        return {name: asset.named(name) for name, asset in assets.items()}

    @field_validator("store")
    @classmethod
    def _place_the_store(cls, store: StoreSettings, info: ValidationInfo) -> StoreSettings:
        return store.within(site_path(info).parent)

    _from_their_files = field_validator("mqtt", "broker", "store", "web", "alerting", mode="wrap")(
        staticmethod(_in_its_file)
    )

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

    @property
    def share(self) -> Share | None:
        """Its place in a fleet, if it is a shard's part of the site."""
        return self._share

    @property
    def first_asset(self) -> str:
        """Programs find the agent's own alerts under it too. A shard may have none."""
        return next(iter(self.assets), alerts.AGENT)

    def alert_owners(self, asset: str) -> list[str]:
        """Return whose alerts a program finds under an asset."""
        return [asset, alerts.AGENT] if asset == self.first_asset else [asset]

    def alert_config(self) -> alerts.AlertConfig:
        settings, routes, zone = self.alerting, self.routes, ZoneInfo(self.agent.timezone)
        own = alerts.agent_conditions(settings, routes, backups=bool(self.store.backup))
        conditions = {
            name: alerts.asset_conditions(name, asset, asset.alerts, settings)
            for name, asset in self.assets.items()
        } | {alerts.AGENT: own}
        return alerts.AlertConfig(
            self.name, conditions, settings, routes, zone, self.web, self.first_asset
        )

    def part(self, shard: Shard) -> Self:
        share = Share(shard, self.assets)
        part = self.model_copy(update=_shard_tables(self, share))
        part._share = share
        return part

    def select(self, name: str | None) -> dict[str, Asset]:
        """Return the asset that ``--asset`` names, or all of them."""
        if name is None:
            return self.assets
        if name not in self.assets:
            if self.share and name in self.share.assets:
                raise ModelError(f'The asset "{name}" is on --shard {self.share.owner(name)}.')
            raise ModelError(f'The site has no asset "{name}".{suggest(name, self.assets)}')
        return {name: self.assets[name]}

    def for_files(self, name: str | None) -> dict[str, Asset]:
        """Return the assets among which a file's columns are to be shared out."""
        if name is None and self.share:
            self.share.check_columns(self.assets)
        return self.select(name)

    def one(self, name: str | None) -> tuple[str, Asset]:
        """Return the asset that ``--asset`` names, or the only one."""
        if name is None:
            name, *others = self.share.assets if self.share else self.assets
            if others:
                raise ModelError(f"Choose an asset with --asset: {listing(self.assets)}.")
        return name, self.select(name)[name]


def load_site(file: SiteFile | Path) -> Site:
    """Read and validate a site file. An error lists every mistake, each with its place."""
    path, shard = (file, None) if isinstance(file, Path) else (file.path, file.shard)
    apply_models(tables := read_tables(path))
    if isinstance(web := tables.get("web"), TomlTable) and isinstance(web.get("url"), str):
        web["url"] = web["url"].replace(SHARD, str(shard.index if shard else 1))
    try:
        site = Site.model_validate(tables, context={"path": path.absolute()})
        return site.part(shard) if shard else site
    except ValidationError as error:
        raise ModelError("\n".join(_mistakes(error, tables))) from None
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def listing(names: Collection[str], most: int = 10) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(islice(names, most)) + more or "none"


def _mistakes(error: ValidationError, tables: TomlTable) -> Iterator[str]:
    """Yield a line for each. One in a model is told once, with the assets that it affects."""
    lines: dict[str, list[str]] = {}
    for mistake, line in zip(error.errors(), explain(error), strict=True):
        below = getattr(mistake.get("ctx", {}).get("error"), "path", ())
        path = [part for part in (*mistake["loc"], *below) if part != "[key]"]
        place, message = tables.locate(path), line.removeprefix(f"{'.'.join(map(str, path))}: ")
        assets = lines.setdefault(f"{place}: {message}", [])
        if path[:1] == ["assets"] and place.keys[:1] == ("models",):
            assets.append(str(path[1]))
    for line, assets in lines.items():
        yield f"{line} (For the asset {listing(assets, 1)}.)" if assets else line


def _shard_tables(site: Site, share: Share) -> dict[str, Any]:
    """Return the tables in which a shard's site differs from the whole."""
    shard = share.shard
    if site.mqtt is None:
        raise ModelError(
            "mqtt: shards need a broker that they share, and the embedded one serves a single "
            "agent. Name the broker in an [mqtt] table, or leave out --shard."
        )
    for name, asset in site.assets.items():
        if (asset.shard or 0) > shard.count:
            raise ModelError(f"assets.{name}.shard: the fleet has only {shard.count} shard(s).")
    path = site.store.path
    path = path.with_stem(path.stem + shard.suffix)
    if shard.index > shard.count and not path.exists():
        raise ModelError(f"there is no shard {shard}, nor a store {path} that is left of one.")
    held = held_in(path, site.assets)
    assets = {name: each for name, each in site.assets.items() if name in held or share.owns(name)}
    folders = [each for each in site.folders if each.asset is None or each.asset in assets]
    for folder in folders:
        if folder.asset is None:
            try:
                share.check_columns(assets)
            except ModelError as error:
                raise ModelError(f"folders: in {folder.path}, {error}") from None
    client_id = site.mqtt.client_id and site.mqtt.client_id + shard.suffix
    return {
        "agent": site.agent.model_copy(update={"name": site.name + shard.suffix}),
        "mqtt": site.mqtt.model_copy(update={"client_id": client_id}),
        "store": site.store.model_copy(update={"path": path}),
        "web": site.web.model_copy(update=_own_port(site, shard)),
        "folders": folders,
        "assets": assets,
    }


def _own_port(site: Site, shard: Shard) -> dict[str, str]:
    if not site.web.port or shard.index == 1:
        return {}
    if (port := site.web.port + shard.index - 1) > 65535:
        raise ModelError(f"web.listen: shard {shard} would need the port {port}. Start lower.")
    return {"listen": f"{site.web.listen.rpartition(':')[0]}:{port}"}
