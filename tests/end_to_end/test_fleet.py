import json
from contextlib import ExitStack
from threading import Event, Thread

import pytest
import requests

from benchmarks.fleet import kill_the_leader
from betawatch_agent.runtime.supervisor import Supervisor
from betawatch_agent.site.file import Shard, SiteFile
from betawatch_agent.site.settings import load_site
from betawatch_state.store import Store
from tests.fleets import fleet_text
from tests.rig import unused_port, wait_for

SOURCE = 'samples = "S", source = { topic = "plant/{asset}/+", format = "number" }'
HOSTILE = "<img src=x onerror=alert(1)>"


class Machine:
    """A shard with a folder of its own, whose agent runs in this process."""

    def __init__(self, folder, index, broker):
        folder.mkdir()
        self.path, self.shard, self._broker = folder / "site.toml", Shard(index, 2), broker
        self.port, self._running = unused_port(), ExitStack()

    def assign(self, **shards):
        self.path.write_text(
            f'[agent]\nname = "gate"\n[mqtt]\nurl = "{self._broker.url}"\n'
            f'[web]\nlisten = "127.0.0.1:{self.port - self.shard.index + 1}"\n'
            "[alerting.disk]\nbelow_mb = 1e12\n"  # The agent's own alert must colour no asset.
            + fleet_text(shards).replace('samples = "S"', SOURCE)
        )

    def start(self, *, alone=False):
        self.stop()
        self.site = load_site(SiteFile(self.path, None if alone else self.shard))
        pipeline = self._running.enter_context(Supervisor(self.site))
        wait_for(lambda: pipeline.online)

    def stop(self):
        self._running.close()

    def page(self):
        with requests.Session() as session:
            session.trust_env = False
            response = session.get(f"http://127.0.0.1:{self.port}/fleet", timeout=60)
        assert response.status_code == 200
        return response.text


@pytest.fixture
def machines(tmp_path, mosquitto):
    both = [Machine(tmp_path / f"machine-{index}", index, mosquitto) for index in (1, 2)]
    yield both
    for each in both:
        each.stop()


def test_an_asset_moves_to_another_machine_while_readings_flow(
    machines, mosquitto, connect, betawatch, caplog, monkeypatch
):
    monkeypatch.setattr(
        "betawatch_agent.fleet.handover.REDELIVERY", 0
    )  # Mosquitto keeps the order.
    (old, new), client, sent, done = machines, connect(mosquitto.port), [], Event()
    for each in machines:
        each.assign(bar=1, other=2)
        each.start()
    client.send([{"values": {"S": 62}}] * 3)
    fired = client.latest("/bar/alerts/risk", state="firing")

    def stream():
        while not done.wait(0.02):
            sent.append(value := 60 + len(sent) / 1000)
            client.send(value, to="bar/readings/S")  # Neither id nor time shows a copy.

    (sensor := Thread(target=stream, daemon=True)).start()
    for each in machines:
        each.assign(bar=2, other=2)
        each.start()
    wait_for(lambda: 'Ready for "betawatch move out": bar' in caplog.text)
    old.stop()
    betawatch("move", "out", old.path, "parcel", "--shard", old.shard)
    old.start()
    assert (
        "history is with the agent gate" in client.assessment(0, quality="unreliable")["notes"][0]
    )
    new.stop()
    betawatch("move", "in", new.path, "parcel", "--shard", new.shard)
    new.start()
    done.set()
    sensor.join()

    client.assessment(3 + len(sent))
    with Store(new.site.store.path) as store:
        values = [each.values["S"] for batch in store.readings.batches("bar") for each in batch]
        assert values == [62] * 3 + sent
        assert json.loads(store.alerts.current("bar")["risk"])["id"] == fired["id"]
    with Store(old.site.store.path) as store:
        assert (store.history.last("bar"), store.rejected.count()) == (0, 0)
    heard = [json.loads(each) for each in client.heard("/bar/assessment")]
    counts = [each["readings"] for each in heard if each["quality"] == "ok"]
    assert counts == sorted(counts)
    assert client.latest("/bar/alerts/risk", state="firing")["id"] == fired["id"]


def test_a_shard_without_the_history_says_so_until_the_asset_starts_afresh(
    machines, mosquitto, connect, betawatch
):
    (old, new), client = machines, connect(mosquitto.port)
    for each in machines:
        each.assign(bar=2)
    old.start(alone=True)  # So only its retained assessment tells of it.
    client.send({"values": {"S": 62}})
    client.assessment(1)
    old.stop()
    heard = len(client.heard("/assessment"))
    new.start()
    assert client.assessment(0, quality="unreliable")["pf"]["mean"] is None
    client.send({"values": {"S": 30}})
    new.start()  # That reading is no history, and the retained assessment is now its own.
    wait_for(lambda: "Moving to gate-2" in new.page())
    assert {json.loads(x)["quality"] for x in client.heard("/assessment")[heard:]} == {"unreliable"}
    betawatch("reset", new.path, "--shard", new.shard, "--by", "ann", "--reason", "disk lost")
    client.assessment(0)


def test_a_shard_passes_over_the_others_messages(machines, mosquitto, connect):
    client = connect(mosquitto.port)
    for each in machines:
        each.assign(**{f"bar{n}": 1 + n % 2 for n in range(22)})  # So their filters are merged.
        each.start()
    for name in ("bar0", "bar1"):
        client.publish(f"plant/{name}/load", "36")
        client.send({"id": "a", "values": {"S": 30}}, to=f"{name}/readings")
        client.send(
            {"retract": {"id": "a"}, "by": "ann", "reason": "typo"}, to=f"{name}/corrections"
        )
        client.send("37", to=f"{name}/readings/S")
    for each, own, other in zip(machines, ("bar0", "bar1"), ("bar1", "bar0"), strict=True):
        with Store(each.site.store.path) as store:
            wait_for(lambda own=own: store.history.last(own) == 3)
            assert (len(store.corrections.of(own)), store.history.last(other)) == (1, 0)
            assert store.rejected.count() == 0


def test_one_dashboard_lists_the_fleet_and_trusts_nothing_on_the_broker(
    machines, mosquitto, connect
):
    (first, second), client = machines, connect(mosquitto.port)
    for each in machines:
        each.assign(near=1, bar=2)
        each.start()
    wait_for(lambda: "2 normal" in (page := first.page()) and page.count("agent:disk") == 2)
    assert f'href="http://127.0.0.1:{second.port}/assets/bar"' in first.page()
    second.stop()
    wait_for(lambda: "Offline" in (page := first.page()) and "1 out of date" in page)

    alert = client.alert("clear") | {"asset": "odd", "alert": "<img src=x>", "state": "firing"}
    odd = client.assessment(0) | {"pf": {"mean": -1}, "parameters": {}}
    roster = {"store": "a", "shard": "<img>", "url": "javascript:alert(1)", "assets": ["odd"]}
    client.publish("betawatch/assets/odd/alerts/<img src=x>", alert, retain=True)
    client.publish("betawatch/assets/odd/assessment", odd, retain=True)
    client.publish("betawatch/assets/bar/assessment", b"\xff", retain=True)
    client.publish(f"betawatch/agents/{HOSTILE}/roster", roster, retain=True)
    wait_for(lambda: "asset-odd" in first.page())
    page = first.page().partition("<main")[2]
    assert ("&lt;img" in page, "<img" in page, "javascript:" in page) == (True, False, False)


def test_three_shards_lose_nothing_when_the_brokers_leader_is_killed(tmp_path):
    outcome = kill_the_leader(tmp_path, assets=9, count=300)
    assert (outcome.acknowledged, outcome.lost, outcome.doubled) == (300, 0, 0)
