import json
import random
import signal
from datetime import UTC, datetime, timedelta

import psutil
import pytest

from betawatch_adapters.broker.embedded import BrokerSettings, EmbeddedBroker
from betawatch_adapters.observations import Observation
from tests.rig import (
    BAR,
    RISK,
    assert_exact,
    beta_gap,
    is_listening,
    scattered,
    unused_port,
    wait_for,
)

SITE = "\n[web]\nenabled = false" + BAR + RISK


@pytest.fixture
def site(write_site, mosquitto):
    return write_site(f'[mqtt]\nurl = "{mosquitto.url}"' + SITE)


@pytest.fixture
def port():
    return unused_port()


@pytest.fixture
def embedded_site(write_site, port):
    return write_site(f"[broker]\nport = {port}" + SITE)


@pytest.fixture(params=["5", "3.1.1", "embedded"])
def any_broker(request, write_site):
    """A site file and its broker's port, for each kind of broker."""
    if request.param == "embedded":
        return request.getfixturevalue("embedded_site"), request.getfixturevalue("port")
    broker = request.getfixturevalue("mosquitto")
    table = f'[mqtt]\nurl = "{broker.url}"\nprotocol = "{request.param}"'
    return write_site(table + SITE), broker.port


def rows(values):
    start = datetime(2025, 12, 31, 23, tzinfo=UTC)
    return [
        {"time": (start + timedelta(minutes=index)).isoformat(), "values": {"S": value}}
        for index, value in enumerate(values)
    ]


def test_order_batching_repeats_and_kills_do_not_change_the_answer(
    any_broker, connect, start_agent, betawatch
):
    site, port = any_broker
    generator = random.Random(1)
    values = [round(generator.gauss(38.5, 7), 2) for _ in range(3000)]
    waiting = generator.sample(rows(values), len(values))
    messages = []
    while waiting:
        size = generator.choice([1, 1, 1, 7, 60])
        messages.append(waiting[:size] if size > 1 else waiting[0])
        del waiting[:size]
    messages += generator.sample(messages, 30)
    generator.shuffle(messages)

    for part, ending in enumerate([signal.SIGKILL, signal.SIGTERM, signal.SIGKILL]):
        agent = start_agent(site)
        (client := connect(port)).send(*messages[part::3])
        agent.stop(ending)
        client.close()
    start_agent(site)
    assert_exact(connect(port).assessment(3000), values)
    assert len(betawatch("export", site, "--asset", "bar").stdout.splitlines()) == 1 + 3000


def test_a_retained_reading_counts_once_after_a_restart(any_broker, connect, start_agent):
    site, port = any_broker
    agent = start_agent(site)
    client = connect(port)
    client.send("38", to="bar/readings/S", retain=True)
    client.send("36", to="bar/readings/S")
    client.assessment(2)
    assert agent.stop() == 0
    start_agent(site)
    (client := connect(port)).send("37", "37", to="bar/readings/S")
    assert_exact(client.assessment(4), [38, 36, 37, 37])


def test_a_retained_reading_behind_a_long_queue_counts_once(
    embedded_site, port, connect, start_agent
):
    start_agent(embedded_site).stop()
    with EmbeddedBroker(BrokerSettings(port=port), embedded_site.parent / "betawatch.db-broker"):
        (client := connect(port)).send(*["36"] * 1200, to="bar/readings/S")
        client.send("38", to="bar/readings/S", retain=True)
        client.send("37", to="bar/readings/S")
    agent = start_agent(embedded_site)
    connect(port).assessment(1202)
    agent.stop()
    assert "1,203" not in agent.log


def test_a_restart_keeps_a_firing_alert_and_its_id_and_computes_nothing(
    site, mosquitto, connect, start_agent, betawatch
):
    client, agent = connect(mosquitto.port), start_agent(site)
    client.assessment(0)
    client.alert("clear")
    client.send(rows(scattered(39, 100)))
    client.assessment(100)
    firing = client.alert("firing")
    assert " ".join(firing).startswith("id asset alert state severity metric value threshold time")
    agent.kill()
    client.wait_for_status("offline")

    status = betawatch("status", site)
    assert "NOT RUNNING" in status.stdout
    assert "risk is FIRING" in status.stdout
    agent = start_agent(site, until="100 readings, ok")
    assert "Computing" not in agent.log
    stored = json.loads(betawatch("status", site, "--json").stdout)
    assert (stored["readings"], stored["alerts"]) == (100, [firing])

    client.send(rows(scattered(33, 100)))
    assert client.alert("clear")["id"] == firing["id"]


def test_a_broker_that_forgot_everything_is_told_again(site, mosquitto, connect, start_agent):
    client, agent = connect(mosquitto.port), start_agent(site)
    client.send(rows(scattered(39, 100)))
    client.assessment(100)
    firing = client.alert("firing")
    mosquitto.restart(forget=True)
    agent.wait_for_log("Connected to", times=2)

    client = connect(mosquitto.port)
    client.wait_for_status("online")
    assert client.alert("firing") == firing
    client.assessment(100)
    client.send("40", to="bar/readings/S")
    client.assessment(101)
    assert agent.stop() == 0
    connect(mosquitto.port).wait_for_status("offline")


def test_an_alert_raised_while_the_broker_is_down_is_sent_later(
    site, mosquitto, connect, start_agent
):
    mosquitto.stop()
    site.write_text(site.read_text().replace("mean = 35", "mean = 40"))
    start_agent(site, until="FIRING").kill()
    mosquitto.start()
    start_agent(site)
    assert connect(mosquitto.port).alert("firing")["value"] > 0.08


def test_more_bad_messages_than_the_window_holds_do_not_stop_the_good(
    site, mosquitto, connect, start_agent, betawatch
):
    agent, client = start_agent(site), connect(mosquitto.port)
    client.send(*[b"", b"\xff", b"{", b'{"values": {"S": NaN}}'] * 300, {"values": {"S": 38}})
    client.assessment(1)
    assert "in part: 1,200" in betawatch("status", site).stdout
    assert agent.log.count("Rejected") < 10


def test_a_slow_asset_holds_up_neither_ingest_nor_another_asset(
    site, mosquitto, connect, start_agent
):
    (site.parent / "slow.py").write_text("import time\ndef margin(R, S):\n    time.sleep(3600)\n")
    slow = BAR.replace("bar", "slow").replace('"R - S"', '{ python = "slow.py:margin" }')
    site.write_text(site.read_text().replace(BAR, slow + BAR))
    agent, client = start_agent(site), connect(mosquitto.port)
    client.send("38", to="slow/readings/S")
    client.send("38", to="bar/readings/S")
    client.assessment(1, "slow", quality="provisional")
    client.assessment(1)
    assert agent.stop() == 0


def test_reading_history_again_holds_up_no_reading_alert_or_reload(
    site, store, mosquitto, connect, start_agent
):
    site.write_text(site.read_text() + BAR.replace("bar", "old").replace("= 50", "= 51"))
    agent, client = start_agent(site), connect(mosquitto.port)
    client.assessment(0)
    client.assessment(0, "old")
    agent.stop()
    store.readings.append("old", [Observation({"S": 36.0})] * 30_000, received=datetime.now(UTC))

    agent = start_agent(site, until="is watching")
    children = psutil.Process(agent.process.pid).children
    (worker,) = wait_for(lambda: [each for each in children() if "serve" in str(each.cmdline())])
    worker.suspend()  # so that the replay lasts as long as the test needs
    client.send("36", to="old/readings/S")
    behind = client.latest("/old/assessment", quality="provisional", behind=30_001)
    assert "30,001 stored reading(s) are not counted yet" in behind["notes"][0]
    client.send(rows([42] * 100))
    client.alert("firing")

    agent.process.send_signal(signal.SIGHUP)
    agent.wait_for_log("Reloaded")
    assert client.assessment(30_001, "old")["behind"] == 0
    assert agent.stop() == 0


def test_assets_with_one_model_share_a_grid_but_not_their_readings(
    site, mosquitto, connect, start_agent
):
    site.write_text(site.read_text() + BAR.replace("bar", "twin"))
    agent, client = start_agent(site), connect(mosquitto.port)
    client.send(rows([46] * 1000))
    client.send(rows([27] * 1000), to="twin/readings")
    assert_exact(client.assessment(1000), [46] * 1000)
    assert_exact(client.assessment(1000, "twin"), [27] * 1000)
    agent.stop()
    agent = start_agent(site)
    agent.wait_for_log("1,000 readings, ok", times=2)
    assert "Computing" not in agent.log


def test_kill_9_leaves_no_broker_behind(embedded_site, port, connect, start_agent):
    agent = start_agent(embedded_site)
    connect(port).send("38", to="bar/readings/S")
    agent.kill()
    wait_for(lambda: not is_listening(port))
    start_agent(embedded_site).kill()
    start_agent(embedded_site)  # At once, while the last broker may still be going.
    client = connect(port)
    client.wait_for_status("online")
    assert client.latest("/assessment", quality="ok")


def test_on_its_own_broker_the_agent_keeps_readings_for_a_misspelt_asset(
    embedded_site, port, connect, start_agent, store
):
    start_agent(embedded_site)
    connect(port).send("38", to="baar/readings/S")
    [rejection] = wait_for(lambda: store.rejected.latest(1))
    assert 'Did you mean "bar"?' in rejection.reason


def test_a_second_agent_on_one_store_is_refused(
    embedded_site, port, connect, start_agent, betawatch
):
    start_agent(embedded_site)
    assert "The agent is running" in betawatch("status", embedded_site).stdout
    assert "another agent is running" in betawatch("run", embedded_site, status=2).stderr
    (client := connect(port)).send("38", to="bar/readings/S")
    assert client.assessment(1)


def test_an_export_assesses_to_what_the_agent_published(
    embedded_site, port, connect, start_agent, betawatch, tmp_path
):
    start_agent(embedded_site)
    client = connect(port)
    client.send(rows([38, 39]), {"id": "=1+1", "values": {"S": 41}}, [{"values": {"S": 40}}] * 2)
    published = client.assessment(5)
    (tmp_path / "out.csv").write_text(betawatch("export", embedded_site, "--asset", "bar").stdout)
    replayed = json.loads(betawatch("assess", embedded_site, "out.csv", "--json").stdout)
    assert replayed["readings"] == 5
    assert beta_gap(replayed["pf"]["mean"], published["pf"]["mean"]) < 0.005
