import socket
import sys
from pathlib import Path

import pytest

from adapters.broker import BrokerError, BrokerSettings, EmbeddedBroker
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
    monkeypatch.setattr("adapters.broker.PORT_PATIENCE", 0)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        settings = BrokerSettings(port=taken.getsockname()[1])
        with pytest.raises(BrokerError, match=r"in use.*\[mqtt\] url.*\[broker\] port"):
            EmbeddedBroker(settings, tmp_path).__enter__()
