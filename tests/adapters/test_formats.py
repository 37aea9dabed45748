import json
import struct
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from betawatch.errors import ModelError
from betawatch_adapters.decoding.router import Router
from betawatch_adapters.mqtt.filters import cover
from betawatch_agent.site.assets import WiredChannel
from tests.reference import CASES

T0 = datetime(2026, 3, 1, 10, tzinfo=UTC)
T1, NOW = T0 + timedelta(minutes=10), T0 + timedelta(hours=1)
SECONDS = 1772359200
DEVICE = "spBv1.0/county/{}/gw1/weir-bridge"


def router(form, *fields, topic="in/#", memory=(), channel=(), **source):
    """Return one with a channel named after each field."""
    source = {"topic": topic, "format": form, **source}
    own = {x: WiredChannel(samples="S", source=source, **dict(channel)) for x in fields}
    return Router({"a": own}, "UTC", dict(memory))


def read(router, message, topic="in/x"):
    payload = message if isinstance(message, bytes) else json.dumps(message).encode()
    observations, delivery = router.decode(topic, payload, NOW)
    return [(each.time, each.values) for each in observations.get("a", [])], delivery.problems


def after(seconds):
    return T0 + timedelta(seconds=seconds)


EXAMPLES = {
    "senml.json": (
        "senml",
        [
            (T0, {"weir-bridge:crack-a": 0.00031, "mill-culvert:span": 2.25}),
            (T1, {"weir-bridge:crack-a": 0.00033, "weir-bridge:deck-temp": 7.5}),
        ],
    ),
    "things_stack.json": ("things-stack", [(after(0.123456), {"tilt_x": 0.125, "tilt_y": -0.04})]),
    "chirpstack.json": ("chirpstack", [(after(0.25), {"crack_mm": 0.42, "temp_c": 6.5})]),
    "influx.lp": ("influx", [(T0, {"width_mm": 0.31, "cycles": 1200}), (None, {"ue": -112.5})]),
    "campbell_csijson.json": (
        "campbell",
        [(T0, {"Strain(1)": 212.5, "DeckT": 7.25}), (T1, {"DeckT": 7.5})],
    ),
    "campbell_geojson.json": (
        "campbell",
        [(T0, {"Strain_Avg": 212.5, "DeckT": 7.25}), (T1, {"Strain_Avg": 214.0, "DeckT": 7.5})],
    ),
    "bare.txt": ("number", [(None, {"strain": -112.5})]),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_message_yields_its_readings(name):
    form, expected = EXAMPLES[name]
    fields = {field for _, values in expected for field in values}
    payload = (CASES / "payloads" / name).read_bytes()
    readings, problems = read(router(form, *fields), payload)
    assert readings == expected
    assert problems == ['record 2: Strain(1): "NAN" is not a number.'] * ("csijson" in name)


def test_the_sparkplug_example_needs_its_birth():
    birth, data = (
        (CASES / "payloads" / f"sparkplug_{kind}.bin").read_bytes() for kind in ("dbirth", "ddata")
    )
    node = router("sparkplug", "g1/strain", "a/crack_mm", topic=DEVICE.format("DDATA"))
    assert read(node, data, DEVICE.format("DDATA"))[0] == []
    born = [(T0, {"g1/strain": -112, "a/crack_mm": 0.31})]
    assert read(node, birth, DEVICE.format("DBIRTH")) == (born, [])
    assert read(node, data, DEVICE.format("DDATA")) == ([(T1, {"g1/strain": -118})], [])


@pytest.mark.parametrize(
    ("source", "message", "expected"),
    [
        ({}, {"x": "1.5", "timestamp": SECONDS}, [(T0, 1.5)]),
        ({"time": ""}, {"x": 1, "time": 42}, [(None, 1)]),
        ({"field": 'd."a-b"', "time": "m.at"}, {"d": {"a-b": 0}, "m": {"at": SECONDS}}, [(T0, 0)]),
        ({"field": "s[?n=='a'].v"}, {"s": [{"n": "b", "v": 1}, {"n": "a", "v": 2}]}, [(None, 2)]),
        ({"field": "[1]"}, [5, 6], [(None, 6)]),
        ({"time": "t"}, {"t": [SECONDS, SECONDS + 600], "x": [1, 2]}, [(T0, 1), (T1, 2)]),
        ({}, [{"x": 1}, {"x": 1}], [(None, 1), (None, 1)]),
        (
            {"records": "rows", "field": "value", "where": {"id": 2}},
            {"rows": [{"id": 1, "value": 7}, {"id": 2, "value": 0.5, "unit": "cm"}]},
            [(None, 5)],
        ),
        ({}, {"x": 1, "unit": "m", "ts": SECONDS * 1000}, [(T0, 1000)]),
        ({}, {"x": 1, "x_unit": "cm", "units": "Cel"}, [(None, 10)]),
        ({}, {"x": 1, "units": {"x": "cm", "y": "Cel"}}, [(None, 10)]),
        ({"unit_field": ""}, {"x": 1, "unit": "Pier 2"}, [(None, 1)]),
        ({"field": 'd."a-b"[1]'}, {"d": {"a-b": [1, 2], "unit": "m"}}, [(None, 2000)]),
        ({"field": "s[?n==`1`].v | [0]"}, {"s": [{"n": 1, "v": 1, "unit": "m"}]}, [(None, 1000)]),
        (
            {"field": "s[*].v"},
            {"s": [{"v": 1}, {"unit": "cm"}, {"v": 2, "unit": "m"}]},
            [(None, 1), (None, 2000)],
        ),
        ({"records": "r"}, {"time": SECONDS, "unit": "m", "r": [{"x": 1}]}, [(T0, 1000)]),
        ({"records": "r", "time": "at"}, {"at": SECONDS, "r": [{"x": 1}]}, [(T0, 1)]),
        ({"where": {"n": 2}}, {"x": 1, "n": 2.0}, [(None, 1)]),
        ({}, b'{"x": 1, "y": -nan, "z": inf}', [(None, 1)]),
        ({"unit_field": "u"}, {"x": 1, "u": "m"}, [(None, 1000)]),
        ({"timezone": "+01:00"}, {"x": 1, "time": "2026-03-01 11:00"}, [(T0, 1)]),
        ({"time_format": "excel"}, {"x": 1, "time": 46082.41667}, [(T0, 1)]),
    ],
)
def test_any_json_is_read_through_paths(source, message, expected):
    readings, problems = read(router("json", "x", channel={"unit": "mm"}, **source), message)
    assert (readings, problems) == ([(time, {"x": x}) for time, x in expected], [])


@pytest.mark.parametrize(
    ("form", "message", "reason"),
    [
        ("json", {"y": 1}, 'no field "x". It has: "y"'),
        ("json", {"x": True}, "true is not a number"),
        ("json", {"x": 1, "time": 46082}, "may count from when a clock was switched on"),
        ("json", {"x": [1, 2], "time": [SECONDS]}, "not equally many"),
        ("json", {"x": [1] * 100_001}, "over 100,000 readings"),
        ("json", {"x": [1, 2], "unit": ["m"]}, "not one unit for each value"),
        ("json", [{"x": 1, "unit": f"u{n}"} for n in range(201)], "over 200 different units"),
        ("json", b'{"x": nan}', "not a finite number"),
        ("senml", [{"bn": "x" * 1001}], "base name"),
        ("senml", [{"n": "x", "v": "3", "bv": 10}], "malformed"),
        ("influx", b'm x=1,unit="kN"', "cannot be converted"),
        ("senml", [{"n": "x", "v": 1}, {"new_": 1}], "must be understood"),
        ("senml", [{"n": "x", "v": 1, "bver": 99}], "version 99"),
        ("senml", [{"n": "x", "v": 1, "u": "Cel"}], "cannot be converted"),
        ("senml", [{"n": "x", "v": 1, "t": "soon"}], "malformed"),
        ("influx", b'm x="1"', "is not a number"),
        ("influx", b"m x=1 12:00", "is not line protocol"),
        ("influx", b"m x=1 5000", "may count from"),
        ("things-stack", {"end_device_ids": {}, "uplink_message": {"f_port": 1}}, "formatter"),
        ("chirpstack", {"deviceInfo": {}, "fPort": 1}, "codec"),
        ("campbell", {"head": 1}, "neither"),
        (
            "campbell",
            {"Properties": {"observationNames": ["x"], "observations": {"2026-03-01": [-(2**31)]}}},
            "marks a missing value",
        ),
        (
            "campbell",
            {"head": {"fields": [{"name": "x"}]}, "data": [{"time": "2026-03-01", "vals": [1, 2]}]},
            "a time and 1 values",
        ),
    ],
    ids=lambda each: repr(each)[:30],
)
def test_what_gives_no_reading_says_why(form, message, reason):
    readings, problems = read(router(form, "x", channel={"unit": "mm"}), message)
    assert readings == []
    assert reason in problems[0]


def test_a_join_and_a_sensor_that_takes_turns_are_no_rejections():
    assert read(router("things-stack", "x"), {"end_device_ids": {}, "join_accept": {}}) == ([], [])
    turns = router("senml", "x", "y")
    assert 'no field "y"' in read(turns, [{"n": "x", "v": 1}])[1][0]
    assert read(turns, [{"n": "y", "v": 1}])[1] == read(turns, [{"n": "x", "v": 1}])[1] == []


def test_senml_times_below_2_to_the_28_count_from_arrival():
    pack = [{"bn": "x", "bt": -3000, "t": -600, "v": 1}, {"bt": 0, "v": 2}]
    assert read(router("senml", "x"), pack)[0] == [(T0, {"x": 1}), (None, {"x": 2})]


def test_line_protocol_escapes_tags_and_precisions():
    lines = [
        "# a comment",
        rf'cr\ ack,at=pier\ 2\,n a\=b=1u,note="x=9, \"y\" z" {SECONDS}',
        rf"cr\ ack,at=other a\=b=2 {SECONDS}",
        "broken",
        rf"cr\ ack,at=pier\ 2\,n a\=b=-3i {SECONDS + 600}000000",
    ]
    wanted = router("influx", "a=b", where={"measurement": "cr ack", "at": "pier 2,n"})
    readings, [problem] = read(wanted, "\r\n".join(lines).encode())
    assert readings == [(T0, {"a=b": 1}), (T1, {"a=b": -3})]
    assert problem.startswith("line 4")


def test_one_message_feeds_several_assets_and_devices_do_not_share_ids():
    source = {"topic": "in/+", "format": "json", "id": "n"}
    assets = {x: {x: WiredChannel(samples="S", source=source)} for x in "ab"}
    decode = Router(assets, "UTC", {}).decode
    first, second = (decode(x, b'{"a": 1, "b": 2, "n": 7}', NOW)[0] for x in ("in/1", "in/2"))
    assert [first[x][0].values for x in "ab"] == [{"a": 1}, {"b": 2}]
    assert first["a"][0].id != second["a"][0].id
    assert decode("out/1", b"{}", NOW) is None


def protobuf(*fields):
    """Encode by the wire format's own rules, independently of the decoder's schema."""

    def varint(n):
        return bytes([n]) if n < 128 else bytes([n & 127 | 128]) + varint(n >> 7)

    def field(number, value):
        if isinstance(value, float):
            return varint(number << 3 | 5) + struct.pack("<f", value)
        if isinstance(value, int):
            return varint(number << 3) + varint(value)
        return varint(number << 3 | 2) + varint(len(value)) + value

    return b"".join(field(*each) for each in fields)


def metrics(*each):
    return protobuf((1, SECONDS * 1000), *((2, protobuf(*fields)) for fields in each))


def properties(key, *value):
    return 9, protobuf((1, key), (2, protobuf(value)))


@pytest.mark.parametrize(
    ("datatype", "value", "expected"),
    [
        (1, (10, 255), -1),
        (1, (10, 2**32 - 1), -1),
        (2, (10, 2**16 - 5), -5),
        (3, (10, 2**31), -(2**31)),
        (4, (11, 2**64 - 7), -7),
        (7, (10, 2**32 - 1), 2**32 - 1),
        (9, (12, 0.31), 0.31),
    ],
)
def test_sparkplug_aliases_types_and_units_outlive_a_restart(datatype, value, expected):
    keys = {"topic": DEVICE.format("+"), "channel": {"unit": "mm"}}
    birth = metrics([(1, b"x"), (2, 0), (4, datatype), (7, 1), properties(b"engUnit", 8, b"m")])
    learned = (
        router("sparkplug", "x", **keys).decode(DEVICE.format("DBIRTH"), birth, NOW)[1].learned
    )
    restarted = router("sparkplug", "x", memory=json.loads(json.dumps(learned)), **keys)
    readings = read(restarted, metrics([(2, 0), value]), DEVICE.format("DDATA"))
    assert readings == ([(T0, {"x": expected * 1000})], [])


def test_sparkplug_uses_neither_stale_aliases_nor_bad_quality_nor_commands():
    node = router("sparkplug", "x", topic=DEVICE.format("+"))
    read(node, metrics([(1, b"x"), (2, 1), (4, 3), (10, 5)]), DEVICE.format("DBIRTH"))
    data = [(2, 1), (10, 6)]
    assert read(node, metrics(data), DEVICE.format("DCMD")) == ([], [])
    stale = metrics([*data, properties(b"Quality", 3, 500)])
    assert "bad quality" in read(node, stale, DEVICE.format("DDATA"))[1][0]
    own = metrics([(1, b"x"), (4, 3), (10, 9)])
    assert read(node, own, "spBv1.0/county/NBIRTH/gw1") == ([], [])
    readings, [problem] = read(node, metrics(data), DEVICE.format("DDATA"))
    assert readings == []
    assert "rebirth" in problem


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"format": "senmll"}, 'Did you mean "senml"'),
        ({"topic": "a/#/b"}, "whole last one"),
        ({"topic": "betawatch/assets/a/readings"}, "not the agent's"),
        ({"field": "a..b"}, "source.field: should be a JMESPath"),
        ({"field": "a." * 300 + "b"}, "at most 500"),
        ({"format": "number", "field": "x"}, "no use for this key"),
        ({"format": "sparkplug"}, "source.topic: should look like"),
        ({"timezone": "Europe/Londn"}, "Europe/London"),
        ({"time_format": "iso"}, "should be one of"),
    ],
)
def test_a_mistaken_source_is_refused(source, message):
    with pytest.raises(ModelError, match=message):
        WiredChannel(samples="S", source={"topic": "a", "format": "json"} | source)


SEEDS = {
    "json": b'[{"x": [1.5, 2], "time": ["2026-03-01T10:00:00Z", 1772359200]}, {"x": {"above": 1}}]',
    "number": b"-1.125e2",
    "senml": b'[{"bn": "x", "bt": 1772359200, "bu": "m", "bv": 1, "v": 2, "t": 5}, {"vb": true}]',
    "influx": b'm,a=b\\ c x=1.5,y="s",z=3i 1772359200000000000\nm x=2',
    "things-stack": b'{"end_device_ids": {}, "received_at": "2026-03-01T10:00:00Z", '
    b'"uplink_message": {"f_port": 1, "decoded_payload": {"x": 1}}}',
    "chirpstack": b'{"deviceInfo": {}, "deduplicationId": "a", "fPort": 1, "object": {"x": 1}}',
    "campbell": b'{"head": {"fields": [{"name": "x", "units": "m"}]}, '
    b'"data": [{"time": "2026-03-01T10:00:00", "vals": [1]}]}',
    "sparkplug": metrics([(1, b"x"), (2, 1), (4, 3), (10, 5), properties(b"engUnit", 8, b"m")]),
}
junk = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text("xv", max_size=1), inner),
    max_leaves=3,
)


def damaged(data, seed):
    """Return the message with some bytes changed or, in JSON, with one value replaced."""

    def replace(value):
        if not (isinstance(value, dict | list) and value and data.draw(st.integers(0, 4))):
            return data.draw(junk)
        key = data.draw(
            st.sampled_from(list(value) if isinstance(value, dict) else range(len(value)))
        )
        value[key] = replace(value[key])
        return value

    if seed[0] in b"[{" and data.draw(st.booleans()):
        return json.dumps(replace(json.loads(seed))).encode()
    start = data.draw(st.integers(0, len(seed)))
    return (
        seed[:start]
        + data.draw(st.binary(max_size=4))
        + seed[start + data.draw(st.integers(0, 9)) :]
    )


@pytest.mark.parametrize("form", SEEDS)
@settings(max_examples=150)
@given(data=st.data())
def test_a_damaged_message_gives_finite_values_or_a_plain_reason(form, data):
    topic = DEVICE.format("DBIRTH")
    fresh = router(form, "x", topic=topic, channel={"unit": "mm", "scale": 2})
    assert read(fresh, SEEDS[form], topic)[0]
    readings, problems = read(fresh, damaged(data, SEEDS[form]), topic)
    json.dumps([values for _, values in readings], allow_nan=False)
    assert all(each.isprintable() and "could not be decoded" not in each for each in problems)


def paths(levels):
    return st.lists(st.sampled_from(levels), min_size=1, max_size=3).map("/".join)


filters = st.tuples(paths("ab+"), st.sampled_from(["", "/#"])).map("".join)


@settings(max_examples=200)
@given(st.lists(filters, max_size=6), paths("abc"), st.none() | st.integers(1, 3))
def test_each_wanted_topic_matches_exactly_one_filter(wanted, topic, most):
    chosen = cover(wanted, most=most)
    matches = sum(topic_matches_sub(each, topic) for each in chosen)
    assert any(topic_matches_sub(each, topic) for each in wanted) <= matches <= 1
    assert len(chosen) <= (most or len(wanted))
