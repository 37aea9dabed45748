"""The site file, composed of the settings that each package owns."""

import re
import socket
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    Field,
    PrivateAttr,
    StrictBool,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from betawatch import Channel, Model
from betawatch.errors import ModelError
from betawatch.settings import Invalid, Settings, explain, suggest
from betawatch.zones import Zone
from betawatch_adapters.broker.embedded import BrokerSettings
from betawatch_adapters.files.options import Folder
from betawatch_adapters.mqtt.settings import MqttSettings
from betawatch_adapters.reading_files import RESERVED
from betawatch_adapters.solvers import SOLVER_KINDS, obstacle, read_limit_state, read_response
from betawatch_adapters.topics import Level
from betawatch_adapters.web.settings import WebSettings
from betawatch_adapters.wiring import Wiring
from betawatch_agent.alerts import Rule, check_rules
from betawatch_agent.alerts.built_in import BuiltIn
from betawatch_agent.alerts.routing import Route
from betawatch_agent.fleet.shards import Share, narrow
from betawatch_agent.site.file import Shard, SiteFile
from betawatch_agent.site.models import apply_models
from betawatch_agent.site.tables import Table, read_tables
from betawatch_state.store import StoreSettings

ASSET = "{asset}"  # Stands for the asset's name in a source.
SHARD = "{shard}"  # Stands for the shard's number in the dashboard's URL.


class WiredChannel(Channel, Wiring):
    """One ``[assets.NAME.channels.NAME]`` table: what its readings are, and their source."""

    @field_validator("measures", "detects", "model", mode="before")
    @classmethod
    def _find_solver(cls, value: Any, info: ValidationInfo) -> Any:
        only_python = info.field_name == "model"
        return read_response(value, *_folders(value, info), only_python=only_python)

    def of(self, asset: str) -> Self:
        """Return it with the asset's name in its source."""
        if not self.source or ASSET not in repr((self.source.topic, self.source.where)):
            return self
        where = {
            key: value.replace(ASSET, asset) if isinstance(value, str) else value
            for key, value in self.source.where.items()
        }
        named = {"topic": self.source.topic.replace(ASSET, asset), "where": where}
        return self.model_copy(update={"source": self.source.model_copy(update=named)})


class Asset(Model):
    """One ``[assets.NAME]`` table: a model and its alert rules."""

    model: str | None = None
    shard: int | None = Field(None, strict=True, ge=1)
    channels: dict[str, WiredChannel] = Field(default_factory=dict)  # type: ignore[assignment]
    alerts: dict[Level, Rule] = Field(default_factory=dict)

    @field_validator("limit_state", mode="before")
    @classmethod
    def _find_solver(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, dict):
            return read_limit_state(value, *_folders(value, info))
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
        if self.compiled.simulated_because and (reason := obstacle(self)):
            message = (
                f"{reason}. No grid can stand in for it, since {self.compiled.simulated_because}."
            )
            raise Invalid(message, "limit_state")
        check_rules(self.compiled, self.alerts)
        return self

    def named(self, name: str) -> Self:
        """Return it, or a copy that shares all but the sources which hold its name."""
        channels = {key: each.of(name) for key, each in self.channels.items()}
        if all(each is self.channels[key] for key, each in channels.items()):
            return self
        # Nothing that has been checked or cached depends on a source.
        return BaseModel.model_copy(self, update={"channels": channels})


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
    if not (info.context and isinstance(table, Table)):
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


class AlertingSettings(BuiltIn):
    operate_over_mqtt: StrictBool = False


class Site(Settings):
    include: tuple[str, ...] = ()
    agent: AgentSettings = Field(AgentSettings(), validate_default=True)
    mqtt: MqttSettings | None = None
    broker: BrokerSettings = BrokerSettings()
    store: StoreSettings = Field(StoreSettings(), validate_default=True)
    web: WebSettings = WebSettings()
    folders: list[Annotated[Folder, _IN_ITS_FILE]] = Field(default_factory=list)
    alerting: AlertingSettings = AlertingSettings()
    routes: dict[str, Annotated[Route, _IN_ITS_FILE]] = Field(default_factory=dict)
    models: dict[str, dict[str, Any]] = Field(default_factory=dict)
    assets: dict[Level, Annotated[Asset, _ONCE]]
    _share: Share | None = PrivateAttr(None)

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

    @field_validator("assets")
    @classmethod
    def _name_the_assets(cls, assets: dict[str, Asset]) -> dict[str, Asset]:
        return {name: asset.named(name) for name, asset in assets.items()}

    @field_validator("store")
    @classmethod
    def _place_the_store(cls, store: StoreSettings, info: ValidationInfo) -> StoreSettings:
        return store.within(_site_file(info).parent)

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

    def part(self, shard: Shard) -> Self:
        share = Share(shard, self.assets)
        part = self.model_copy(update=narrow(self, share))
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
    if isinstance(web := tables.get("web"), Table) and isinstance(web.get("url"), str):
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


def _mistakes(error: ValidationError, tables: Table) -> Iterator[str]:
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


def _site_file(info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("path", "site.toml"))


def _folders(solver: Any, info: ValidationInfo) -> tuple[Path, Path]:
    """Return the folder of the file that names a solver, and that of the site."""
    root = _site_file(info).parent
    for kind in SOLVER_KINDS:
        if isinstance(solver, Table) and kind in solver:
            return solver.locate([kind]).file.absolute().parent, root
    return root, root
