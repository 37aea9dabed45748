"""Stores that earlier releases wrote. ``tests/stores/make.py`` adds the present one's."""

import gzip
import json
import sqlite3
from contextlib import closing

import pytest

from betawatch import Assessment
from betawatch_agent.alerts import alert_history
from betawatch_agent.runtime.supervisor import Supervisor
from betawatch_agent.site.settings import load_site
from betawatch_state.claim import claim
from betawatch_state.database import StoreError
from betawatch_state.store import Store
from tests.receivers import Webhook
from tests.rig import beta_gap, wait_for
from tests.stores.make import DROPPED, HERE, OBSERVATIONS, RETRACTED, UNTIMED, sizes, write_site


@pytest.fixture(params=sorted(each.stem for each in HERE.glob("*.json")))
def release(request, tmp_path):
    """Lay the store in ``tmp_path``, and return what is known of it."""
    content = gzip.decompress((HERE / f"{request.param}.sqlite.gz").read_bytes())
    (tmp_path / "betawatch.db").write_bytes(content)
    return json.loads((HERE / f"{request.param}.json").read_text())


def schema(path):
    with closing(sqlite3.connect(path)) as db:
        return sorted(db.execute("select name, sql from sqlite_master where sql is not null"))


def test_it_migrates_to_the_schema_of_a_new_store_with_everything_whole(release, store, tmp_path):
    Store(tmp_path / "new.db").close()
    assert schema(tmp_path / "betawatch.db") == schema(tmp_path / "new.db")
    rows = sizes(tmp_path / "betawatch.db")
    assert all(rows[table] >= count > 0 for table, count in release["rows"].items())
    found = [each for batch in store.readings.batches("bar") for each in batch]
    assert [each.values["S"] for each in found[:3]] == [DROPPED, *UNTIMED]
    assert [(each.time.isoformat(), each.values, each.id) for each in found[3:]] == [
        (each["time"], each["values"], each.get("id")) for each in OBSERVATIONS
    ]
    [correction] = store.corrections.of("bar")
    assert (correction.reading, correction.by) == (found[3 + RETRACTED].last_reading, "inspector")
    assert store.session.client_id() == release["client_id"]
    assert store.rejected.latest(1)[0].payload == b"not JSON"
    assert (alert_history(store)[0].id, alert_history(store)[0].by) == (
        release["alert"],
        "duty engineer",
    )
    history = [*map(Assessment.model_validate_json, store.assessments.latest("bar", 1000))]
    assert history[0].pf.mean == release["pf"]["bar"]


def test_a_command_does_not_migrate_it_under_a_running_agent(release, tmp_path):
    before = schema(path := tmp_path / "betawatch.db")
    with claim(path), pytest.raises(StoreError, match="restart the agent"):
        Store(path)
    assert schema(path) == before


def test_the_agent_goes_on_from_it(release, tmp_path, connect):
    with Webhook() as hook:
        site, port = write_site(tmp_path, hook)
        with Supervisor(load_site(site)):
            (client := connect(port)).wait_for_status("online")
            client.send([*OBSERVATIONS, {"values": {"S": 38.5}}])
            assessment = client.assessment(len(OBSERVATIONS) + 3)
            assert beta_gap(assessment["pf"]["mean"], release["pf"]["bar"]) < 0.005
            assert (
                beta_gap(client.assessment(1, "fleet")["pf"]["mean"], release["pf"]["fleet"])
                < 0.005
            )
            alert = client.alert("firing")
            assert (alert["id"], alert["status"]) == (release["alert"], "acknowledged")
            wait_for(lambda: "acknowledged" in hook.events)
    assert {each["id"] for each in hook.messages if each["alert"] == "risk"} == {release["alert"]}
