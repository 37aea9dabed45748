"""An asset's table: its model, the sources of its channels, and its alert rules."""

import re
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, Field, ValidationInfo, field_validator, model_validator

from betawatch import Channel, Model
from betawatch.settings import Invalid
from betawatch_adapters.files.reader import RESERVED
from betawatch_adapters.solvers import SOLVER_KINDS, obstacle, read_limit_state, read_response
from betawatch_adapters.topics import Level
from betawatch_adapters.wiring import Wiring
from betawatch_agent.alerts import Rule, check_rules
from betawatch_agent.site.tables import TomlTable

ASSET = "{asset}"  # Stands for the asset's name in a source.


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
        if (cause := self.compiled.simulated_because) and (reason := obstacle(self)):
            raise Invalid(f"{reason}. No grid can stand in for it, since {cause}.", "limit_state")
        check_rules(self.compiled, self.alerts)
        return self

    def named(self, name: str) -> Self:
        """Return it, or a copy that shares all but the sources which hold its name."""
        channels = {key: each.of(name) for key, each in self.channels.items()}
        if all(each is self.channels[key] for key, each in channels.items()):
            return self
        # Nothing that has been checked or cached depends on a source.
        return BaseModel.model_copy(self, update={"channels": channels})


def site_path(info: ValidationInfo) -> Path:
    """Return the file whose table is being validated."""
    return Path((info.context or {}).get("path", "site.toml"))


def _folders(solver: Any, info: ValidationInfo) -> tuple[Path, Path]:
    """Return the folder of the file that names a solver, and that of the site."""
    root = site_path(info).parent
    for kind in SOLVER_KINDS:
        if isinstance(solver, TomlTable) and kind in solver:
            return solver.locate([kind]).file.absolute().parent, root
    return root, root
