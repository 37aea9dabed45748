"""A channel's ``source``: the topic, the format, and where in a message its readings are."""

import re
from typing import NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from betawatch.settings import Invalid, Settings, suggest
from betawatch_adapters.formats import campbell, documents, influx, number, senml, sparkplug
from betawatch_adapters.formats.records import Decoder, Paths
from betawatch_adapters.times import TimeFormat, ZoneOrOffset

OWN_TOPICS = ("betawatch/assets/", "betawatch/agents/")
_PATHS = ("field", "records", "time", "id", "unit_field")
_CLOCK = ("timezone", "time_format")


class Format(NamedTuple):
    decode: Decoder
    keys: tuple[str, ...]
    """Those of a source that mean something for it."""
    sparse: bool = False
    """A message may well have none of the fields that are wanted."""


FORMATS = {
    "json": Format(documents.any_json, (*_PATHS, *_CLOCK, "where")),
    "number": Format(number.number, ()),
    "senml": Format(senml.senml, ("field",), sparse=True),
    "influx": Format(influx.influx, ("field", "where", "time_format"), sparse=True),
    "things-stack": Format(documents.things_stack, (*_PATHS, *_CLOCK, "where")),
    "chirpstack": Format(documents.chirpstack, (*_PATHS, *_CLOCK, "where")),
    "campbell": Format(campbell.campbell, ("field", "timezone")),
    "sparkplug": Format(sparkplug.sparkplug, ("field",), sparse=True),
}


class Source(Settings):
    topic: str
    format: str
    field: str | None = Field(None, min_length=1)
    where: dict[str, str | int | bool] = Field(default_factory=dict)
    records: str | None = None
    time: str | None = None
    id: str | None = None
    unit_field: str | None = None
    timezone: ZoneOrOffset | None = None
    time_format: TimeFormat | None = None

    @field_validator("topic")
    @classmethod
    def _check_topic(cls, topic: str) -> str:
        if check_filter(topic).startswith((*OWN_TOPICS, "$share/")):
            raise ValueError("should be the sensor's topic, and not the agent's or a shared one.")
        return topic

    @field_validator("format")
    @classmethod
    def _check_format(cls, name: str) -> str:
        if name not in FORMATS:
            raise ValueError(f'"{name}" is not a format.{suggest(name, FORMATS)}')
        return name

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        for key in sorted(self.model_fields_set - {"topic", "format"}):
            if key not in FORMATS[self.format].keys:
                raise Invalid(f'the format "{self.format}" has no use for this key.', key)
            path = getattr(self, key) if key in _PATHS and self.has_paths else ""
            try:
                if not re.fullmatch(r"[\w-]*", path):
                    documents.compile_path(path)
            except ValueError as error:
                raise Invalid(str(error), key) from None
        try:
            self.filters()
        except ValueError as error:
            raise Invalid(str(error), "topic") from None
        return self

    @property
    def has_paths(self) -> bool:
        return "records" in FORMATS[self.format].keys

    @property
    def paths(self) -> Paths:
        # A list is taken item by item, unless the field is a path into the list itself.
        whole = "[@]" if (self.field or "").startswith("[") else None
        return Paths(self.records or whole, self.time, self.id)

    def filters(self) -> list[str]:
        """Return the filter of its readings, then any others that its format needs."""
        return sparkplug.filters(self.topic) if self.format == "sparkplug" else [self.topic]

    def field_for(self, channel: str) -> str:
        return "" if self.format == "number" else self.field or channel


def check_filter(topic: str) -> str:
    level = r"(\+|[^/+#]*)"
    if not (topic.isprintable() and 0 < len(topic) <= 1000):
        raise ValueError("should be an MQTT topic.")
    if not re.fullmatch(rf"({level}/)*({level}|#)", topic):
        raise ValueError('"+" should be a whole level of the topic, and "#" the whole last one.')
    return topic
