"""What the release wrote opens whole. The solver of its grids is absent unless a test lays it."""

import csv
import json
import time

import pytest

from tests.harness.surroundings import Clock
from tests.receivers import Webhook
from tests.release import storing
from tests.release.figures import assert_same, pinned
from tests.release.make import expected
from tests.release.storing import MOVED, READINGS, STORED, SUMMARIES, contents, lines, unpack
from tests.rig import wait_for

KNOWN = expected("stored")
# Readings that change no figure, but have it computed afresh rather than published as stored.
NO_NEWS = {
    "girder": {"time": "2025-02-15T12:30:00Z", "values": {"S": 5}},
    "cells": {"values": {"temperature": 10}},
    "data-sets": {"values": {"campaign": {"estimate": [50], "covariance": [[1e6]]}}},
}


@pytest.fixture
def site(tmp_path):
    return storing.write_site(tmp_path)


def assert_within(then, now, path=""):
    """Objects may have gained keys. All else is equal."""
    if not isinstance(then, dict):
        assert now == then, path
        return
    for key, each in then.items():
        assert key in now, f"{path}.{key}"
        assert_within(each, now[key], f"{path}.{key}")


def without_the_agents_own(found):
    """They tell of the old shard's disk and routes, and need not follow an asset."""
    own = ("agent:", "route:")
    return found | {
        "alerts": {name: x for name, x in found["alerts"].items() if not name.startswith(own)},
        "history": [each for each in found["history"] if not each.startswith(own)],
    }


def assess(betawatch, site, asset, *options):
    file = storing.write_readings(site.parent, asset)
    (assessment,) = lines(betawatch("assess", site, file, "--asset", asset, "--json", *options))
    return pinned(assessment)


def test_the_commands_show_all_that_the_store_holds(betawatch, site, tmp_path):
    unpack("betawatch.db", tmp_path)
    assert_within(KNOWN["store"], contents(betawatch, site))
    for name in ("girder", "cells"):
        rows = csv.DictReader(betawatch("export", site, "--asset", name).stdout.splitlines())
        for row, sent in zip(rows, READINGS[name], strict=True):
            assert row["time"] == sent["time"].replace("+00:00", "Z")
            assert {key: float(row[key]) for key in sent["values"]} == sent["values"]


def test_the_first_assets_history_has_the_agents_own_alerts(betawatch, site, tmp_path):
    unpack("betawatch.db", tmp_path)
    for options in ((), ("--asset", "bar")):
        events = lines(betawatch("status", site, "--history", "--json", *options))
        found = [(x["asset"], x["event"]) for x in events if x["alert"] == "agent:disk"]
        assert found == [("bar", "fired"), ("bar", "acknowledged")]


def test_the_agent_goes_on_from_the_store(tmp_path, mosquitto, connect, start_agent):
    unpack("betawatch.db", tmp_path)
    # An hour after the release stopped, so that the shelving has not run out.
    (clock := Clock(tmp_path)).shift(KNOWN["made"] + 3600 - time.time())
    client, alerts = connect(mosquitto.port), KNOWN["store"]["alerts"]
    with Webhook() as hook:
        start_agent(storing.write_site(tmp_path, mosquitto.url, hook.url), **clock.environment)

        for name, then in KNOWN["figures"].items():
            client.send(NO_NEWS.get(name, {"values": {"S": {"below": 500}}}), to=f"{name}/readings")
            count = {"readings": then["readings"] + 1}
            now = pinned(client.assessment(count["readings"], name))
            assert_same(now, then | count | {"channels": {}})

        def notified():
            return [[each["alert"], each["event"], each["id"]] for each in hook.messages]

        wait_for(lambda: all(each in notified() for each in KNOWN["notifications"]))
        assert client.alert("clear", "route:duty")["id"] == alerts["route:duty"]["id"]

    for topic, queued in KNOWN["outbox"]:
        assert any(queued.items() <= json.loads(x).items() for x in client.heard(topic)), topic
    for name in ("risk", "spike", "stress", "calm", "agent:disk"):
        kept = {key: alerts[name][key] for key in ("id", "state", "status", "shelved_until")}
        assert_within(kept, client.latest(f"/bar/alerts/{name}"), name)
        assert {each[2] for each in notified() if each[0] == name} <= {kept["id"]}


def test_a_stored_grid_of_an_absent_solver_is_used(betawatch, site, tmp_path):
    unpack("betawatch.db", tmp_path)
    assert_same(assess(betawatch, site, "girder"), KNOWN["figures"]["girder"])


def test_the_backup_is_restored(betawatch, site, tmp_path):
    betawatch("restore", site, unpack("backup.db", tmp_path))
    assert_within(KNOWN["backup"], contents(betawatch, site))


def test_what_came_after_the_backup_is_salvaged(betawatch, site, tmp_path):
    unpack("betawatch.db", tmp_path)
    betawatch("restore", site, unpack("backup.db", tmp_path), "--salvage")
    found = contents(betawatch, site)
    for part in ("readings", "alerts", "history"):
        assert_within(KNOWN["store"][part], found[part], part)


def test_salvaged_alerts_are_as_they_would_be_in_the_store_itself(betawatch, site, tmp_path):
    unpack("betawatch.db", tmp_path)
    betawatch("restore", site, unpack("backup.db", tmp_path), "--salvage")
    (apart := tmp_path / "apart").mkdir()
    unpack("betawatch.db", apart)
    salvaged, opened = (
        lines(betawatch("status", each, "--json", "--asset", "bar"))
        for each in (site, storing.write_site(apart))
    )
    assert salvaged == opened


def test_the_parcel_moves_in_with_its_alerts_and_grids(betawatch, tmp_path):
    site, shard = storing.write_site(tmp_path, moved=MOVED), ("--shard", "2/2")
    betawatch("move", "in", site, unpack("parcel.db", tmp_path), *shard)
    found = contents(betawatch, site, MOVED, shard)
    assert_within(without_the_agents_own(KNOWN["parcel"]), without_the_agents_own(found))
    assert_same(assess(betawatch, site, "girder", *shard), KNOWN["figures"]["girder"])


@pytest.mark.parametrize("name", SUMMARIES)
def test_the_summary_in_a_grid_file_tells_where_nodes_are_needed(betawatch, site, tmp_path, name):
    file, solver = unpack(f"{name}.grid", tmp_path), storing.lay_solver(tmp_path)
    betawatch("grid", "build", site, "--asset", name, "--file", file, "--processes", 1)
    solver.unlink()
    assert_same(assess(betawatch, site, name, "--grid", file), KNOWN["figures"][name])


@pytest.mark.parametrize("name", ["plain", "cells"])
def test_a_built_grid_file_is_imported_without_the_solver(betawatch, site, tmp_path, name):
    betawatch("grid", "import", site, unpack(f"{name}.built.grid", tmp_path), "--asset", name)
    assert_same(assess(betawatch, site, name), KNOWN["figures"][name])


def test_a_built_grid_file_is_known_to_be_the_solvers_own(betawatch, site, tmp_path):
    storing.lay_solver(tmp_path)
    file = unpack("cells.built.grid", tmp_path)
    assert_same(assess(betawatch, site, "cells", "--grid", file), KNOWN["figures"]["cells"])


def test_a_table_of_nodes_that_was_out_during_the_upgrade_is_taken(betawatch, site, tmp_path):
    unpack("betawatch.db", tmp_path)
    betawatch("grid", "import", site, STORED / "nodes.csv", "--asset", "deck")
    got = assess(betawatch, site, "deck")
    # All is normal, so the posterior and the mean Pf have closed forms.
    values = [each["values"]["S"] for each in READINGS["deck"]]
    variance = 1 / (1 / 2**2 + len(values) / 7**2)
    mean = variance * (35 / 2**2 + sum(values) / 7**2)
    assert got["quality"] == "ok"
    exact = (60 - mean) / (5**2 + 7**2 + variance) ** 0.5
    assert got["beta"]["predictive"] == pytest.approx(exact, abs=0.01)
