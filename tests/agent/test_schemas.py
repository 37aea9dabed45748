import json
import tomllib

import pytest
from jsonschema import Draft202012Validator

from betawatch_agent.cli.examples import examples
from tests.rig import BAR, RISK


@pytest.fixture
def schema(betawatch):
    def validator(name):
        Draft202012Validator.check_schema(printed := json.loads(betawatch("schema", name).stdout))
        return Draft202012Validator(printed)

    return validator


def test_the_site_schema_takes_every_example_and_finds_mistakes(schema):
    site = schema("site")
    for path in examples().values():
        site.validate(json.loads(json.dumps(tomllib.loads(path.read_text("utf-8")), default=str)))
    for right, wrong in [("std = 5", "sdt = 5"), ('"normal"', '"usual"'), ("critical", "dire")]:
        assert not site.is_valid(tomllib.loads((BAR + RISK).replace(right, wrong)))


def test_the_message_schemas_take_real_messages(schema, betawatch, write_site):
    readings = schema("readings")
    readings.validate([{"id": "a", "values": {"b": 0.18, "proof": {"above": 3.2}}}])
    assert not readings.is_valid({"values": {"b": "wide"}})
    assessment = json.loads(betawatch("assess", write_site(BAR), "--json").stdout)
    schema("assessment").validate(assessment)
    assert not schema("alert").is_valid(assessment)
