"""The files in deploy/, as far as they can be run without a container engine or systemd."""

import re
import shutil
import subprocess
import sys

import pytest

from betawatch import ModelError
from betawatch_agent.runtime.supervisor import Supervisor
from betawatch_agent.site.settings import load_site
from tests.certificates import issue
from tests.rig import BAR, RISK, ROOT, Mosquitto, program, unused_port, wait_for

DEPLOY = ROOT / "deploy"
PASSWORDS = {"agent": "s3cret-1", "bar": "s3cret-2", "twin": "s3cret-3", "control-room": "s3cret-4"}


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    """Mosquitto as it is shipped for a network, but on loopback."""
    broker = Mosquitto(folder := tmp_path_factory.mktemp("secured"))
    issue(folder, "ca")
    issue(folder, "stranger")
    issue(folder, "broker", by="ca")
    issue(folder, "agent", by="ca", password="s3cret-5")
    (folder / "passwords").touch(0o600)
    for login in PASSWORDS.items():
        subprocess.run(
            [program("mosquitto_passwd"), "-b", folder / "passwords", *login], check=True
        )
    shutil.copy(DEPLOY / "mosquitto.acl", folder)
    broker.tls, broker.mutual = unused_port(), unused_port()
    text = (DEPLOY / "mosquitto-network.conf").read_text()
    places = {"8883": broker.tls, "8884": broker.mutual, "/etc/mosquitto": folder}
    places["0.0.0.0"] = "127.0.0.1"
    broker.start(re.sub("|".join(places), lambda found: str(places[found[0]]), text))
    yield broker
    broker.stop()


@pytest.fixture
def pipeline(broker, write_site, tmp_path):
    for file in (*broker.folder.glob("*.crt"), *broker.folder.glob("*.key")):
        shutil.copy(file, tmp_path)

    def make(port, keys, host="127.0.0.1"):
        table = f'[web]\nenabled = false\n[mqtt]\nurl = "mqtts://{host}:{port}"\n{keys}'
        return Supervisor(load_site(write_site(table + BAR + RISK)))

    return make


@pytest.fixture
def log_in(broker, connect):
    ca = broker.folder / "ca.crt"
    return lambda user: connect(broker.tls, login=(user, PASSWORDS[user]), ca=ca)


LOGIN = 'ca = "ca.crt"\nusername = "agent"\npassword = { file = "mqtt.password" }'
CERTIFICATE = 'ca = "ca.crt"\ncertificate = "agent.crt"\nkey = "agent.key"\n'


def test_each_user_can_do_its_own_job_and_no_other(broker, pipeline, log_in, tmp_path, caplog):
    caplog.set_level("DEBUG")
    (tmp_path / "mqtt.password").write_text("s3cret-1\n")
    with pipeline(broker.tls, LOGIN):
        room, sensor, neighbour = map(log_in, ("control-room", "bar", "twin"))
        room.wait_for_status("online")
        neighbour.send("99", to="bar/readings/S")
        room.send("99", to="bar/readings/S")
        sensor.send({"forged": True}, to="bar/assessment")
        sensor.send({"reset": "2026-01-01", "by": "a", "reason": "b"}, to="bar/corrections")
        sensor.send({"id": 1, "time": "2025-01-01", "values": {"S": 35}}, {"values": {"S": 35}})
        assert room.assessment(2)["parameters"]["mu_S"]["mean"] == pytest.approx(35, abs=0.1)
        room.alert("clear")
        room.send({"retract": {"id": 1}, "by": "a", "reason": "b"}, to="bar/corrections")
        room.assessment(1)
    assert "forged" not in str(room.heard("/assessment"))
    assert not sensor.messages
    assert "s3cret" not in caplog.text
    assert not any(b"s3cret" in each.read_bytes() for each in tmp_path.glob("betawatch.db*"))


def test_a_client_certificate_logs_in(broker, pipeline, log_in, monkeypatch):
    monkeypatch.setenv("KEY_PASSWORD", "s3cret-5")
    with pipeline(broker.mutual, CERTIFICATE + 'key_password = { env = "KEY_PASSWORD" }') as agent:
        wait_for(lambda: agent.online)
        log_in("control-room").wait_for_status("online")


@pytest.mark.parametrize(
    ("listener", "keys", "host", "complaint"),
    [
        ("tls", 'ca = "ca.crt"', "127.0.0.1", "Not authorized"),
        ("tls", 'ca = "ca.crt"\nusername = "agent"\npassword = "s3cret"', "127.0.0.1", "Not auth"),
        ("tls", 'ca = "stranger.crt"', "127.0.0.1", "CERTIFICATE_VERIFY_FAILED"),
        ("tls", 'ca = "ca.crt"', "localhost", "Hostname mismatch"),
        ("mutual", 'ca = "ca.crt"', "127.0.0.1", "Trying again"),
        ("mutual", CERTIFICATE.replace("agent", "stranger"), "127.0.0.1", "Trying again"),
    ],
)
def test_no_connection_is_made_unless_both_sides_are_sure(
    broker, pipeline, caplog, listener, keys, host, complaint
):
    caplog.set_level("INFO")
    with pipeline(getattr(broker, listener), keys, host):
        wait_for(lambda: complaint in caplog.text)
    assert "Connected" not in caplog.text
    assert "s3cret" not in caplog.text


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        (LOGIN, r"mqtt: .*mqtt.password: No such file"),
        ('username = "a"\npassword = { env = "UNSET_HERE" }', "mqtt: .* UNSET_HERE is not set"),
        ('ca = "absent.crt"', r"mqtt: .*absent.crt: No such file"),
        (CERTIFICATE, "agent.key: .* its password does not fit"),
    ],
)
def test_a_secret_that_cannot_be_read_stops_the_start(broker, pipeline, keys, complaint):
    with pytest.raises(ModelError, match=complaint):
        pipeline(broker.tls, keys).__enter__()


def test_systemd_accepts_the_unit_and_finds_it_hardened(tmp_path):
    text = (DEPLOY / "betawatch.service").read_text()
    unit = tmp_path / "betawatch.service"
    unit.write_text(text.replace("/opt/betawatch/bin/betawatch", sys.executable))
    analyze = program("systemd-analyze")
    verdict = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    assert verdict.returncode == 0
    assert unit.name not in verdict.stderr  # An unknown key is only a warning.
    exposure = [analyze, "security", "--offline=true", "--threshold=15", unit]
    assert subprocess.run(exposure, capture_output=True).returncode == 0


def test_the_shipped_tables_make_a_site(write_site):
    site = load_site(write_site((DEPLOY / "site.toml").read_text() + BAR))
    assert (
        f"StateDirectory={site.store.path.parent.name}"
        in (DEPLOY / "betawatch.service").read_text()
    )
    assert f":{site.store.path.parent}\n" in (DEPLOY / "compose.yaml").read_text()


@pytest.mark.parametrize("rights", ["shipped", "0.1.0"])
def test_the_agents_own_alert_gets_through_and_is_operated(
    mosquitto, write_site, connect, store, rights
):
    acl = (
        DEPLOY / "mosquitto.acl"
        if rights == "shipped"
        else ROOT / "tests/stores/mosquitto-0.1.0.acl"
    )
    mosquitto.restart(f"acl_file {shutil.copy(acl, mosquitto.folder)}")
    tables = f'web.enabled = false\nmqtt = {{ url = "{mosquitto.url}", username = "agent" }}\n'
    tables += 'agent.name = "gate"\nalerting = { operate_over_mqtt = true, disk.below_mb = 1e12 }'
    topic = f"{'agents/gate' if rights == 'shipped' else 'assets/bar'}/alerts/agent:disk"
    room, other = (connect(mosquitto.port, login=[x]) for x in ("control-room", "agent"))
    with Supervisor(load_site(write_site(tables + BAR))):
        fired = room.latest(topic, state="firing")
        room.publish(f"betawatch/{topic}/acknowledge", {"by": "control room"})
        room.latest("assets/bar/alerts/agent:disk", status="acknowledged", id=fired["id"])
        other.latest("agents/gate/alerts/agent:disk", status="acknowledged", id=fired["id"])
        wait_for(lambda: not store.outbox.count())
