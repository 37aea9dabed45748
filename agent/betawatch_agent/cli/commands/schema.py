"""JSON Schemas of the site file and the messages, made from the models that check them."""

import json
from typing import Any

import click
from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaMode, JsonSchemaValue
from pydantic_core import core_schema

from betawatch import Assessment
from betawatch.model.distributions import FAMILIES
from betawatch.model.family import Distribution
from betawatch.model.noise import Noise
from betawatch_agent.alerts import Alert
from betawatch_agent.ingest.message_schema import ReadingsMessage
from betawatch_agent.site.settings import Site

_SUBJECTS: dict[str, tuple[Any, JsonSchemaMode]] = {
    "site": (Site, "validation"),
    "readings": (ReadingsMessage | list[ReadingsMessage], "validation"),
    "assessment": (Assessment, "serialization"),
    "alert": (Alert, "serialization"),
}


class _AsWritten(GenerateJsonSchema):
    """Describes the forms that validators turn into a model, which pydantic cannot see."""

    ignored_warning_kinds = {"non-serializable-default"}  # noqa: RUF012

    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        if schema["cls"] is Distribution:
            families = [each.__pydantic_core_schema__ for each in FAMILIES.values()]
            return {"required": ["distribution"], "anyOf": [*map(self.generate_inner, families)]}
        own = super().model_schema(schema)
        return {"anyOf": [own, {"type": ["number", "string"]}]} if schema["cls"] is Noise else own


def json_schema(name: str) -> JsonSchemaValue:
    subject, mode = _SUBJECTS[name]
    schema = TypeAdapter(subject).json_schema(mode=mode, schema_generator=_AsWritten)
    return {"$schema": _AsWritten.schema_dialect, **schema}


@click.command()
@click.argument("name", type=click.Choice(list(_SUBJECTS)))
def schema(name: str) -> None:
    """Print the JSON Schema of the site file, or of a message that the agent takes or sends."""
    click.echo(json.dumps(json_schema(name), indent=2, ensure_ascii=False))
