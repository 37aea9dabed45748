"""The options that settle what a file leaves open, such as its zone or its decimal mark."""

from typing import Literal

from pydantic import Field, StrictBool, field_validator

from betawatch.settings import Settings
from betawatch_adapters.secret import SitePath
from betawatch_adapters.times import TimeFormat, ZoneOrOffset
from betawatch_adapters.wiring import Column


class FileOptions(Settings):
    timezone: ZoneOrOffset | None = None
    time_column: Column | None = None
    time_format: TimeFormat | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    ignore_ids: StrictBool = False

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError('should name an encoding, like "cp1250" or "shift_jis".') from None
        return name


class Folder(FileOptions):
    """One ``[[folders]]`` table: a folder that the agent watches."""

    path: SitePath
    pattern: str = Field("*", min_length=1)
    asset: str | None = None

    @field_validator("pattern")
    @classmethod
    def _check_pattern(cls, pattern: str) -> str:
        parts = pattern.split("/")
        if any(part in ("", ".", "..") or ("**" in part and part != "**") for part in parts):
            raise ValueError('should look like "*.dat", or "**/*.csv" to look in subfolders too.')
        return pattern
