import socket
import sys
from pathlib import Path
from threading import Event

import pytest

from betawatch import ModelError
from betawatch_adapters.broker.embedded import BrokerError, BrokerSettings, EmbeddedBroker
from betawatch_adapters.mqtt.link import Link, Subscription
from betawatch_adapters.mqtt.settings import MqttSettings
from tests.certificates import issue
from tests.rig import is_listening, unused_port, wait_for

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it looks in /proc")


@pytest.fixture
def broker(tmp_path):
    with EmbeddedBroker(BrokerSettings(port=unused_port()), tmp_path / "a földer") as running:
        yield running


@on_linux
def test_both_listeners_are_on_loopback(broker):
    guard = broker._guard.pid
    [server] = Path(f"/proc/{guard}/task/{guard}/children").read_text().split()
    sockets = {str(each.readlink()) for each in Path(f"/proc/{server}/fd").iterdir()}
    tables = "".join(path.read_text() for path in Path("/proc/net").glob("tcp*"))
    rows = [line.split() for line in tables.splitlines()]
    listening = [row[1] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in sockets]
    assert [address.partition(":")[0] for address in listening] == ["0100007F"] * 2


@on_linux
def test_a_broker_that_is_killed_comes_back_with_its_retained_messages(broker, connect):
    port = broker.mqtt.port
    connect(port).publish("betawatch/agents/a/status", "online", retain=True)
    wait_for(lambda: connect(port).messages)
    broker._guard.kill()
    broker._guard.wait()
    wait_for(lambda: not is_listening(port))
    broker.revive()
    connect(port).wait_for_status("online")


def test_a_port_in_use_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr("betawatch_adapters.broker.embedded.PORT_PATIENCE", 0)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        settings = BrokerSettings(port=taken.getsockname()[1])
        with pytest.raises(BrokerError, match=r"in use.*\[mqtt\] url.*\[broker\] port"):
            EmbeddedBroker(settings, tmp_path).__enter__()


PASSWORD = 's3cret "\\$ü {'  # None of it may be taken for the configuration's syntax.


@pytest.fixture
def secured(tmp_path, monkeypatch):
    issue(tmp_path, "ca")
    issue(tmp_path, "broker", by="ca")
    monkeypatch.setenv("LOGGER_PASSWORD", PASSWORD)
    return BrokerSettings(
        port=unused_port(),
        password="s3cret-own",
        users={"logger": {"env": "LOGGER_PASSWORD"}},
        certificate=tmp_path / "broker.crt",
        key=tmp_path / "broker.key",
    )


def test_with_logins_a_sensor_can_send_readings_and_not_speak_for_the_agent(
    secured, tmp_path, connect, caplog
):
    caplog.set_level("DEBUG")
    received, online = [], Event()
    subscription = Subscription("agent", "status", ["#"], received.append, online.set)
    with EmbeddedBroker(secured, tmp_path / "data"), Link(secured.mqtt, subscription) as link:
        assert online.wait(60)
        for login in ({}, {"username": "logger", "password": "s3cret-wrong"}):
            caplog.clear()
            url, ca = secured.mqtt.address, tmp_path / "ca.crt"
            stranger = MqttSettings(url=url, ca=ca, protocol="3.1.1", **login)
            with Link(stranger, Subscription("stranger", None, [], print)):
                wait_for(lambda: "refused us (Not authorized)" in caplog.text)
        sensor = connect(secured.port, login=("logger", PASSWORD), ca=tmp_path / "ca.crt")
        for topic in ("assessment", "alerts/risk", "alerts/risk/shelve", "corrections"):
            sensor.send("forged", to=f"bar/{topic}", retain=True)
        sensor.send("38", to="bar/readings/S", retain=True)
        wait_for(lambda: any(each.payload == b"38" for each in received))
        assert not any(each.payload == b"forged" for each in received)
        link.publish("betawatch/assets/bar/alerts/other", "true").result(60)
        later = connect(secured.port, login=("logger", PASSWORD), ca=tmp_path / "ca.crt")
        wait_for(lambda: later.heard("/other"))
        assert not any(each.payload == b"forged" for each in later.messages)
    files = (each for each in (tmp_path / "data").rglob("*") if each.is_file())
    assert not any(b"s3cret" in each.read_bytes() for each in files)
    assert "s3cret" not in caplog.text


def test_a_renewed_certificate_or_password_makes_it_another_broker(secured, tmp_path, monkeypatch):
    first = EmbeddedBroker(secured, tmp_path)
    assert EmbeddedBroker(secured, tmp_path).is_like(first)
    issue(tmp_path, "broker", by="ca")
    assert not (second := EmbeddedBroker(secured, tmp_path)).is_like(first)
    monkeypatch.setenv("LOGGER_PASSWORD", "another")
    assert not EmbeddedBroker(secured, tmp_path).is_like(second)
    monkeypatch.setenv("LOGGER_PASSWORD", " ")
    with pytest.raises(ModelError, match="broker: the password of logger is empty"):
        EmbeddedBroker(secured, tmp_path)


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1"])
def test_a_network_is_served_only_with_credentials(host):
    with pytest.raises(ModelError, match=r'host: to serve a network, set "password"'):
        BrokerSettings(host=host)
    assert BrokerSettings(host=host, password="s3cret").mqtt.login == ("betawatch", "s3cret")


def test_a_sender_whose_topic_has_a_space_harms_no_other(broker, connect):
    listener, careless = connect(broker.mqtt.port), connect(broker.mqtt.port)
    careless._client.publish("betawatch/assets/a bar/assessment", "1")
    connect(broker.mqtt.port).publish("betawatch/assets/bar/assessment", "2")
    assert wait_for(lambda: listener.heard("/bar/assessment")) == ["2"]
