"""The site file's tables about where readings come from, and what ``check`` says of them."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

from pydantic import Field, model_validator

from adapters.files.options import Folder
from adapters.wiring import Wiring
from betawatch.settings import Invalid, Settings, suggest


class IntakeTables(Settings):
    folders: list[Folder] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check_folders(self) -> Self:
        assets: Mapping[str, Any] = getattr(self, "assets", {})
        for index, folder in enumerate(self.folders):
            if folder.asset is not None and folder.asset not in assets:
                hint = suggest(folder.asset, assets)
                raise Invalid(f"the site has no such asset.{hint}", "folders", index, "asset")
        return self


def describe_folders(site: IntakeTables) -> Iterator[str]:
    for folder in site.folders:
        owner = f", for {folder.asset}" if folder.asset else ""
        missing = "" if folder.path.is_dir() else " (the folder does not exist yet)"
        yield f"Watch:  {folder.path / folder.pattern}{owner}{missing}"


def describe_sources(channels: Mapping[str, Wiring]) -> dict[str, str]:
    """Return a line about each channel that has any wiring."""
    return {name: text for name, each in channels.items() if (text := "; ".join(_parts(each)))}


def _parts(channel: Wiring) -> Iterator[str]:
    if source := channel.source:
        keys = source.model_dump(exclude_defaults=True, exclude={"topic", "format"})
        details = "".join(f", {key} {value}" for key, value in keys.items())
        yield f"{source.format} on {source.topic}{details}"
    if channel.column:
        yield f"in files, column {channel.column}"
    if channel.unit:
        yield f"in {channel.unit}"
    elif source or channel.column:
        yield "with no unit, so any that is stated is not checked"
    if channel.rescales:
        yield f"stored as {channel.scale:g} × reading {channel.offset:+g}"
