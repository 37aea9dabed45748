import json
import math
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from betawatch_adapters.decoding.payloads import decode
from betawatch_adapters.decoding.router import Router
from betawatch_adapters.formats.content import MAX_BYTES, MAX_READINGS
from betawatch_adapters.formats.records import MAX_PROBLEMS
from betawatch_adapters.observations import Observation
from betawatch_agent.site.assets import WiredChannel

CHANNELS = {"b": WiredChannel(samples="b"), "height": WiredChannel(samples="h")}
T0 = datetime(2026, 3, 1, 10, tzinfo=UTC)


def read(document):
    return decode(json.dumps(document).encode(), CHANNELS)


def bare(payload):
    return Router({"a": CHANNELS}, "UTC", {}).decode("betawatch/assets/a/readings/b", payload, T0)


def test_a_message_is_one_joint_observation():
    decoded = read({"id": 7, "time": "2026-03-01T10:00:00Z", "values": {"b": 0.18, "height": 2}})
    assert decoded.observations == [Observation({"b": 0.18, "height": 2.0}, T0, "7")]
    assert decoded.problems == []


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("2026-03-01T11:00:00+01:00", T0),
        ("2026-03-01t10:00z", T0),
        ("2026-03-01T10:00:00.000000000Z", T0),
        ("2026-03-01", T0.replace(hour=0)),
        ("1927-02-20 16:00:00", datetime(1927, 2, 20, 16, tzinfo=UTC)),
    ],
)
def test_times_are_iso_8601_and_in_utc_unless_they_say(text, time):
    assert read({"time": text, "values": {"b": 1}}).observations[0].time == time


@pytest.mark.parametrize("time", ["noon", "2026-02-30", "0001-01-01T00:00+05:00", [], True])
def test_a_bad_time_costs_only_its_own_observation(time):
    decoded = read([{"time": time, "values": {"b": 1}}, {"values": {"b": 2}}])
    assert decoded.observations == [Observation({"b": 2.0})]
    assert decoded.problems[0].startswith("item 1: ")
    assert "is not a time" in decoded.problems[0]


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (math.nan, "nan is not a finite number"),
        (math.inf, "inf is not a finite number"),
        (10**400, "is not a finite number"),
        (True, "true is not a number"),
        (None, "null is not a number"),
        ("NAN", '"NAN" is not a number'),
        ([1], "a list is not a number"),
        ({"above": 3.2, "below": 1}, "must be less than"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_value_does_not_lose_the_good_one_beside_it(value, reason):
    decoded = read({"values": {"b": value, "height": 2}})
    assert decoded.observations == [Observation({"height": 2.0})]
    [problem] = decoded.problems
    assert problem.startswith("b: ")
    assert reason in problem


def test_bounds_detections_and_large_data_sets_take_one_plain_form():
    channels = CHANNELS | {
        "found": WiredChannel(detects="0.5"),
        "campaign": WiredChannel(samples=["b"], model="b * x", noise=1),
    }
    numbers = [math.sin(n) for n in range(100_000)]
    campaign = {"data": numbers, "inputs": {"x": [1] * len(numbers)}}
    values = {"b": {"above": 3, "below": None}, "found": True, "campaign": campaign}
    [observation], _ = decode(json.dumps({"values": values}).encode(), channels)
    assert observation.values == {"b": {"above": 3.0}, "found": 1.0, "campaign": campaign}


def test_misspellings_are_reported_with_the_nearest_name():
    decoded = read({"tme": "2026-03-01", "values": {"heigth": 1, "b": 2}})
    assert decoded.observations == [Observation({"b": 2.0})]
    assert 'Did you mean "time"?' in decoded.problems[0]
    assert 'Did you mean "height"?' in decoded.problems[1]


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"", "empty"),
        (b"\xff\xfe", "not UTF-8"),
        (b'{"values": {"b": 1', "not JSON"),
        (b"[" * 100_000, "nested over 32 deep"),
        (b"[" + b"[]," * 10**6 + b"1]", "lists and objects"),
        (b"[" + b'{"values":{"b":1}},' * MAX_READINGS + b"1]", "over 100,000 readings"),
        (b"1.5", "expected an object"),
        (b'{"b": 1.5}', "expected an object"),
        (b'{"id": "\\ud800", "values": {"b": 1}}', "the id must be"),
        (b'{"id": true, "values": {"b": 1}}', "the id must be"),
        (b" " * MAX_BYTES + b'{"values": {"b": 1}}', "over 4 MiB"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_an_unusable_message_says_why(payload, reason):
    decoded = decode(payload, CHANNELS)
    assert decoded.observations == []
    assert reason in decoded.problems[0]


def test_a_flood_of_mistakes_gives_a_short_reason():
    decoded = read([{"values": {f"x{i}": 1, "b": i}} for i in range(1000)])
    assert len(decoded.observations) == 1000
    assert len(decoded.problems) == MAX_PROBLEMS + 1


@pytest.mark.parametrize("payload", [b"-112.5", b" -112.5\r\n", b"-1.125E2", b"-112.5\0"])
def test_a_bare_number_is_a_reading(payload):
    assert bare(payload).observations == {"a": [Observation({"b": -112.5})]}


@pytest.mark.parametrize("payload", [b"nan", b"inf", b"1e999", b"1_0", b"1,5", b"true", b"1 mm"])
def test_what_only_resembles_a_bare_number_is_rejected(payload):
    observations, delivery = bare(payload)
    assert observations == {}
    assert "number" in delivery.problems[0]


words = st.sampled_from(["id", "time", "values", "b", "above", "2026-03-01"]) | st.text(
    st.characters(exclude_categories=()), max_size=4
)
documents = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | words,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=3),
)
near_misses = st.fixed_dictionaries(
    {"values": st.dictionaries(words, documents)}, optional={"id": documents, "time": documents}
)


@given(st.binary() | (documents | near_misses).map(lambda each: json.dumps(each).encode()))
def test_any_payload_gives_finite_values_and_printable_reasons(payload):
    decoded = decode(payload, CHANNELS)
    json.dumps([each.values for each in decoded.observations], allow_nan=False)
    assert all(x.isprintable() and "could not be decoded" not in x for x in decoded.problems)
