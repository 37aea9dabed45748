"""Signals, systemd, and the agent's watch over itself."""

import signal
import socket
import sqlite3
import time
from contextlib import closing
from itertools import count

import pytest
import requests

from betawatch_agent.alerts import current_alerts
from betawatch_agent.runtime.supervisor import Supervisor
from betawatch_agent.runtime.watchdog import PATIENCE
from betawatch_agent.site.settings import load_site
from betawatch_state import backups
from tests.receivers import Webhook
from tests.rig import BAR, RISK, is_listening, scattered, unused_port, wait_for

NO_WEB = "[web]\nenabled = false\n"


@pytest.fixture
def port():
    return unused_port()


@pytest.fixture
def make_site(write_site, port):
    def make(tables="", rest=BAR + RISK, web=NO_WEB):
        return load_site(write_site(f"{web}[broker]\nport = {port}\n{tables}{rest}"))

    return make


@pytest.fixture
def hook():
    with Webhook() as running:
        yield running


def route(name, hook, keys=""):
    return f'[routes."{name}"]\nwebhook = "{hook.url}"\n{keys}\n'


def heard(hook, alert, event):
    found = (x for x in hook.messages if (x["alert"], x["event"]) == (alert, event))
    return next(found, None)


def test_sighup_takes_up_a_good_site_and_systemd_is_told(
    write_site, port, connect, start_agent, tmp_path
):
    site = write_site(text := f"{NO_WEB}[broker]\nport = {port}{BAR}{RISK}")
    said = []
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := f"\0betawatch-test-{port}")
        systemd.settimeout(60)

        def expect(start):
            while not (said and said[-1].startswith(start)):
                said.append(systemd.recv(4096).decode())
            return said.pop()

        agent = start_agent(site, NOTIFY_SOCKET=address.replace("\0", "@"))
        expect("READY=1")
        expect("WATCHDOG=1")
        (client := connect(port)).send(*map(str, scattered(39, 100)), to="bar/readings/S")
        firing = client.alert("firing")

        site.write_text(text + "[assets.bar")
        agent.process.send_signal(signal.SIGHUP)
        assert "Kept the former site" in expect("READY=1")
        client.send("39", to="bar/readings/S")
        client.assessment(101)

        site.write_text(text.replace("mean = 50", "mean = 60"))
        agent.process.send_signal(signal.SIGHUP)
        client.send(*map(str, scattered(39, 99)), to="bar/readings/S")
        assert "Reloaded" in expect("READY=1")
        assert client.alert("clear")["id"] == firing["id"]
        wait_for(lambda: client.assessment(200)["pf"]["mean"] < 0.01)
        assert agent.stop() == 0
        expect("STOPPING=1")
    assert agent.log.count("Server is ready") == 1  # The sensors were never disconnected.


def test_a_site_that_fails_only_as_it_starts_leaves_the_former_and_its_alerts(
    make_site, write_site, port, connect, store
):
    with Supervisor(make_site()) as pipeline, socket.create_server(("127.0.0.1", 0)) as taken:
        (client := connect(port)).send(*["39"] * 100, to="bar/readings/S")
        firing = client.alert("firing")
        busy, other = taken.getsockname()[1], unused_port()
        web = f'[web]\nlisten = "127.0.0.1:{busy}"\n[broker]\nport = {other}{BAR}'
        assert "web.listen" in pipeline.reload(load_site(write_site(web)))
        assert "needs a restart" in pipeline.reload(make_site('[store]\npath = "other.db"'))
        assert "UNSET_HERE" in pipeline.reload(make_site('password = { env = "UNSET_HERE" }'))
        assert not is_listening(other)
        (client := connect(port)).send("39", to="bar/readings/S")
        client.assessment(101)
        assert current_alerts(store, "bar")["risk"].id == firing["id"]


def test_the_watchdog_tells_stuck_from_idle_and_from_waiting(make_site, port, connect, tmp_path):
    clock = count(time.monotonic(), PATIENCE + 1)  # Each look is a long while after the last.
    with Supervisor(make_site()) as pipeline:

        def is_stuck(part):
            return part in pipeline._pipeline.poll(next(clock))

        (client := connect(port)).assessment(0)
        assert not any(is_stuck(part) for part in ["storing", "connecting"] * 2)
        wait_for(lambda: not is_stuck("scheduling"))
        with pipeline._store.transaction():  # As if a thread had hung with the store in its hand.
            client.send("38", to="bar/readings/S")
            wait_for(lambda: is_stuck("storing"))
        client.assessment(1)

        pipeline._store._database.execute("pragma busy_timeout = 10")
        with closing(sqlite3.connect(tmp_path / "betawatch.db", timeout=60)) as other:
            other.execute("begin immediate")
            client.send("38", to="bar/readings/S")
            wait_for(lambda: is_stuck("storing"))
            wait_for(lambda: not is_stuck("storing"))  # It has tried again.
            assert "locked" in pipeline.reload(make_site())
        client.assessment(2)


def test_little_disk_space_reaches_every_route_and_can_be_acknowledged(make_site, hook, betawatch):
    assets = BAR + BAR.replace("bar", "twin")
    duty = route("duty", hook, 'assets = ["twin"]')
    web = f'[web]\nlisten = "127.0.0.1:{unused_port()}"\n'
    site = make_site(f"[alerting.disk]\nbelow_mb = 1e12\n{duty}", assets, web)
    with Supervisor(site) as pipeline:
        fired = wait_for(lambda: heard(hook, "agent:disk", "fired"))
        assert (fired["kind"], fired["title"]) == ("agent", "WARNING: agent:disk")
        assert "MB free" in fired["text"]
        assert (fired["asset"], fired["agent"], fired["assessment"]) == ("bar", site.name, None)
        assert fired["link"] == f"{site.web.address}/alerts"
        assert "MB free" in requests.get(f"{site.web.address}/alerts", timeout=60).text
        betawatch("acknowledge", "site.toml", "agent:disk", "--asset", "bar")
        assert pipeline.reload(make_site(f"[alerting.disk]\nbelow_mb = 1\n{duty}", assets)) is None
        assert wait_for(lambda: heard(hook, "agent:disk", "cleared"))["id"] == fired["id"]


def test_a_route_that_keeps_failing_is_reported_on_the_others(make_site, hook, port, connect):
    down = Webhook()
    tables = '[alerting.route]\nfor = "1s"\n' + route("duty", hook) + route("night/#", down)
    with Supervisor(make_site(tables, BAR + RISK.replace("0.0", "0.00"))):
        fired = wait_for(lambda: heard(hook, "route:night%2F%23", "fired"))
        assert fired["summary"] == "The route night/# is failing: the server could not be reached."
        connect(port).alert("firing", "route:night%2F%23")
        with down:
            wait_for(lambda: heard(hook, "route:night%2F%23", "cleared"))
        assert heard(down, "risk", "fired")


def test_people_hear_of_a_store_that_cannot_be_written_and_of_a_missing_broker(
    write_site, mosquitto, hook, connect, tmp_path
):
    tables = '[alerting]\nstore.for = "1s"\nbroker.for = "1s"\n' + route("duty", hook)
    site = write_site(f'{NO_WEB}[mqtt]\nurl = "{mosquitto.url}"\n{tables}{BAR}')
    with Supervisor(load_site(site)) as pipeline:
        (client := connect(mosquitto.port)).assessment(0)
        pipeline._store._database.execute("pragma busy_timeout = 10")
        with closing(sqlite3.connect(tmp_path / "betawatch.db", timeout=60)) as other:
            other.execute("begin immediate")
            client.send("38", to="bar/readings/S")
            fired = wait_for(lambda: heard(hook, "agent:store", "fired"))
        assert (fired["severity"], "locked" in fired["text"]) == ("critical", True)
        client.assessment(1)
        wait_for(lambda: heard(hook, "agent:store", "cleared"))
        mosquitto.stop()
        assert "gets no readings" in wait_for(lambda: heard(hook, "agent:broker", "fired"))["text"]


def test_backups_are_made_and_pruned_and_missed(make_site, hook, store, tmp_path):
    folder = tmp_path / "stick/backups"
    table = '[store.backup]\nfolder = "stick/backups"\nevery = "1s"\nkeep = 2\n'
    with Supervisor(make_site(table + route("duty", hook))):
        assert "No such file" in wait_for(lambda: heard(hook, "agent:backup", "fired"))["text"]
        folder.mkdir(parents=True)
        (folder / "notes.txt").touch()
        (folder / "betawatch.db.20990101T000000Z.backup").touch()  # The clock was wrong then.
        wait_for(lambda: heard(hook, "agent:backup", "cleared"))
        seen = set()
        wait_for(lambda: seen.update(folder.glob("*.db.*.backup")) or len(seen) > 3)
    made = backups.listed(tmp_path / "betawatch.db", folder)
    assert [time.year < 2099 for time in made.values()] == [True, True]
    assert set(folder.iterdir()) == {*made, folder / "notes.txt"}


def test_a_second_agent_with_the_client_id_takes_no_reading(
    write_site, mosquitto, connect, caplog, monkeypatch
):
    def agent(store):
        tables = f'[mqtt]\nurl = "{mosquitto.url}"\nclient_id = "same"\n[store]\npath = "{store}"'
        return Supervisor(load_site(write_site(NO_WEB + tables + BAR)))

    with monkeypatch.context() as patch:
        patch.setattr("betawatch_agent.runtime.duplicate_session.CALLS", 0)
        first = agent("first.db").__enter__()
        wait_for(lambda: first.online)
    try:
        with agent("second.db") as second:
            wait_for(lambda: 'another agent is running with the client id "same"' in caplog.text)
            (client := connect(mosquitto.port)).send(*["38"] * 50, to="bar/readings/S")
            client.assessment(50)
            assert not second.online
    finally:
        first.__exit__()
    assert "Trying again" not in caplog.text
