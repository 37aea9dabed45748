"""The agent's own alerts, which belong to no asset."""

import gzip
import json
import shutil
from collections import namedtuple

import pytest

from betawatch_agent.alerts import AGENT, Alerting, alert_history, current_alerts
from betawatch_agent.runtime.self_checks import SelfChecks
from betawatch_state.store import Store
from tests.alert_rig import AlertRig, make_site
from tests.rig import BAR, ROOT

NAME, TWIN = 'agent.name = "gateway"\n', BAR.replace("bar", "twin")
DUTY = '[routes.duty]\nwebhook = "http://127.0.0.1:9/"\n'
OWN_TOPIC = "betawatch/agents/gateway/alerts/agent:disk"


def published(store):
    """Empty the outbox, and return each topic's last message."""
    found = {}
    while rows := store.outbox.waiting():
        found |= {row.topic: row.payload and json.loads(row.payload) for row in rows}
        store.outbox.remove(row.id for row in rows)
    return found


def test_one_is_published_on_the_agents_topic_and_repeated_on_the_first_assets(store):
    AlertRig(store, "", NAME + BAR + TWIN).check_disk(low=True)
    messages = published(store)
    own = messages.pop(OWN_TOPIC)
    assert (own["asset"], own["state"]) == ("", "firing")
    assert messages == {"betawatch/assets/bar/alerts/agent:disk": own | {"asset": "bar"}}
    assert (current_alerts(store, "bar"), alert_history(store, "bar")) == ({}, [])


@pytest.mark.parametrize("assets", [TWIN + BAR, TWIN], ids=["reordered", "removed"])
def test_one_is_neither_cleared_nor_repeated_when_another_asset_comes_first(store, assets):
    rig = AlertRig(store, DUTY, NAME + BAR + TWIN)
    rig.check_disk(low=True)
    rig.acknowledge("agent:disk")
    before = published(store)[OWN_TOPIC]
    rig.restart(DUTY, NAME + assets)
    rig.check_disk(low=True)
    rig.wait("1d")
    assert published(store) == {
        OWN_TOPIC: before,
        "betawatch/assets/twin/alerts/agent:disk": before | {"asset": "twin"},
        "betawatch/assets/bar/alerts/agent:disk": "",
    }
    assert rig.events("agent:disk") == rig.heard("duty") == "fired acknowledged"


def test_the_disk_alert_stays_in_its_deadband_across_a_reload(store, monkeypatch):
    site, usage, states = make_site(""), namedtuple("usage", "free"), []
    for megabytes in (260, 240, 290, 310):  # It fires below 250, and clears at 300.
        monkeypatch.setattr(shutil, "disk_usage", lambda _, free=megabytes: usage(free * 1e6))
        with Alerting(site.alert_config(), store, lambda _: None) as alerting:
            nothing = dict.fromkeys(("storing", "broker", "backups"), lambda: None)
            SelfChecks(site, store, alerting, **nothing).check()
        states.append(sum(each.firing for each in current_alerts(store, AGENT).values()))
    assert states == [0, 1, 1, 0]


def test_the_commands_need_no_asset_for_one_and_repeat_it_under_the_first(
    store, write_site, betawatch
):
    site = write_site(NAME + BAR + TWIN)
    rig = AlertRig(store, "", NAME + BAR + TWIN)
    rig.assess(0.01)
    rig.check_disk(low=True)
    refusal = betawatch("acknowledge", site, "agent:disk", "--asset", "twin", status=2)
    assert "twin has no alert" in refusal.stderr
    assert "agent: alert agent:disk is ack" in betawatch("acknowledge", site, "agent:disk").stdout
    betawatch("shelve", site, "agent:disk", "--asset", "bar", "--until", "8h")
    line = json.loads(betawatch("status", site, "--json").stdout)
    [own] = line["agent_alerts"]
    assert (own["status"], own["asset"]) == ("shelved", "")
    assert line["alerts"] == [own | {"asset": "bar"}]
    assert "agent:disk is FIRING" in betawatch("status", site, "--asset", "twin").stdout
    history = ("status", site, "--history", "--json", "--asset")
    events = map(json.loads, betawatch(*history, "bar").stdout.splitlines())
    assert [(each["asset"], each["event"]) for each in events] == [
        ("bar", event) for event in ("fired", "acknowledged", "shelved")
    ]
    assert not betawatch(*history, "twin").stdout


def test_those_of_a_release_store_carry_over_with_their_ids_and_history(tmp_path):
    """Release 0.1.0 ran with a low disk, a missing backup folder and a route that was down."""
    packed = (ROOT / "tests/stores/agent-alerts-0.1.0.sqlite.gz").read_bytes()
    (path := tmp_path / "betawatch.db").write_bytes(gzip.decompress(packed))
    with Store(path) as store:
        rig = AlertRig(store, DUTY + '[store.backup]\nfolder = "absent"', NAME + TWIN + BAR)
        found = {name: (x.id, x.status) for name, x in current_alerts(store, AGENT).items()}
        assert found == {
            "agent:disk": ("e40ec201ebff44d9b0804d781c24b33a", "acknowledged"),
            "agent:backup": ("6dd7d499ac0f4feba736818f4bfe5775", "shelved"),
            "route:duty": ("dc927a65c85e4b84a38de77f5d0f0cdf", "unacknowledged"),
        }
        assert [each.asset for each in alert_history(store)] == [AGENT] * 5
        assert not current_alerts(store, "bar")
        rig.check_disk(low=False)
        assert published(store)[OWN_TOPIC]["id"] == found["agent:disk"][0]
        # The all-clear reaches the route that knew of the firing, behind what was queued for it.
        heard = [x["event"] for x in rig.messages("duty") if x["alert"] == "agent:disk"]
        assert heard == ["fired", "acknowledged", "cleared"]
