import random
import socket
import subprocess

import pytest
from paho.mqtt import client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from betawatch.errors import ModelError
from betawatch_adapters.broker.embedded import BrokerSettings, EmbeddedBroker
from betawatch_adapters.mqtt.link import NOT_CONNECTED, Link, Subscription
from betawatch_adapters.mqtt.settings import MqttSettings
from tests.certificates import issue
from tests.rig import program, unused_port, wait_for

STATUS = "betawatch/agents/test/status"
both_protocols = pytest.mark.parametrize("protocol", ["5", "3.1.1"])


class Receiver:
    def __init__(self, url, filters=("in/#",), old_filters=(), **settings):
        self.messages, self.connections, self.poisoned = [], 0, False
        subscription = Subscription(
            "receiver", STATUS, filters, self.receive, self.went_online, old_filters
        )
        self.link = Link(MqttSettings(url=url, **settings), subscription)

    def __enter__(self):
        self.link.__enter__()
        wait_for(lambda: self.connections)
        return self

    def __exit__(self, *exception):
        self.link.__exit__()

    def receive(self, message):
        if message.payload == b"poison" and not self.poisoned:
            self.poisoned = True
            raise RuntimeError("a fault in a callback")
        self.messages.append(message)

    def went_online(self):
        self.connections += 1

    def payloads(self, count):
        wait_for(lambda: len(self.messages) >= count)
        return [message.payload.decode() for message in self.messages]


@both_protocols
def test_the_session_keeps_what_was_unacknowledged_or_sent_meanwhile(mosquitto, connect, protocol):
    sensor = connect(mosquitto.port)
    with Receiver(mosquitto.url, protocol=protocol) as first:
        sensor.publish("in/a", "stored", "not stored")
        first.payloads(2)
        first.messages[0].acknowledge()
    sensor.publish("in/a", "meanwhile")
    with Receiver(mosquitto.url, protocol=protocol) as second:
        assert second.payloads(2) == ["not stored", "meanwhile"]


@both_protocols
def test_a_backlog_of_any_sizes_and_kinds_arrives_as_it_was_sent(mosquitto, protocol):
    with Receiver(mosquitto.url, protocol=protocol):
        pass
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = [("site", "north" * 40)]
    sizes = [*range(300), 16_370, 16_400, 70_000, *range(100, 400)]
    sent = [(f"in/ü{n % 7}", random.Random(n).randbytes(size)) for n, size in enumerate(sizes)]
    sensor = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
    sensor.connect("127.0.0.1", mosquitto.port)
    sensor.loop_start()
    for n, each in enumerate(sent):
        keys = {"qos": int(n % 50 != 5), "properties": None if n % 3 else properties}
        sensor.publish(*each, **keys).wait_for_publish()
    sensor.disconnect()
    with Receiver(mosquitto.url, protocol=protocol) as receiver:
        wait_for(lambda: len(receiver.messages) == len(sent))
        assert sorted(each[:2] for each in receiver.messages) == sorted(sent)
        for each in receiver.messages:
            each.acknowledge()
    with Receiver(mosquitto.url, protocol=protocol) as receiver:
        receiver.link.publish("in/last", "nothing came again", retain=False)
        assert receiver.payloads(1) == ["nothing came again"]


def test_the_shipped_configuration_keeps_a_long_queue_through_a_restart(mosquitto, connect):
    with Receiver(mosquitto.url):
        pass
    sent = [str(number) for number in range(2500)]
    connect(mosquitto.port).publish("in/a", *sent)
    mosquitto.restart()
    with Receiver(mosquitto.url) as receiver:
        for index in range(len(sent)):
            wait_for(lambda index=index: len(receiver.messages) > index)
            receiver.messages[index].acknowledge()
        assert receiver.payloads(len(sent)) == sent


@both_protocols
def test_a_late_acknowledgement_does_not_discard_a_new_message(mosquitto, connect, protocol):
    with Receiver(mosquitto.url, protocol=protocol) as receiver:
        connect(mosquitto.port).publish("in/a", "old")
        receiver.payloads(1)
        mosquitto.restart(forget=True)  # Packet ids start again from 1.
        wait_for(lambda: receiver.connections == 2)
        sensor = connect(mosquitto.port)
        sensor.wait_for_status("online")
        sensor.publish("in/a", "new")
        receiver.payloads(2)
        receiver.messages[0].acknowledge()
    with Receiver(mosquitto.url, protocol=protocol) as second:
        assert second.payloads(1) == ["new"]


def test_a_message_whose_acknowledgement_was_cut_off_is_known_as_a_repeat(mosquitto, connect):
    with Receiver(mosquitto.url) as receiver:
        connect(mosquitto.port).publish("in/a", "5.0")
        receiver.payloads(1)
        mosquitto.restart()
        wait_for(lambda: receiver.connections == 2)
        connect(mosquitto.port).publish("in/a", "5.0")
        receiver.payloads(3)
        assert [message.repeat for message in receiver.messages] == [False, True, False]


def test_a_message_that_nats_sends_again_during_a_slow_commit_is_handed_over_once(
    tmp_path, connect, monkeypatch, caplog
):
    monkeypatch.setattr("betawatch_adapters.broker.configuration.ACK_WAIT", "100ms")
    caplog.set_level("DEBUG", "betawatch_adapters.mqtt.link")
    settings = BrokerSettings(port=unused_port())
    with EmbeddedBroker(settings, tmp_path), Receiver(settings.mqtt.address) as receiver:
        connect(settings.port).publish("in/a", "5.0", "5.0")
        wait_for(lambda: caplog.text.count("sent again") >= 2)
        assert receiver.payloads(2) == ["5.0", "5.0"]


def test_an_exception_in_a_callback_leads_to_a_new_connection(mosquitto, connect):
    with Receiver(mosquitto.url) as receiver:
        connect(mosquitto.port).publish("in/a", "poison", "next")
        assert receiver.payloads(2) == ["poison", "next"]
        assert not any(message.repeat for message in receiver.messages)


def test_old_filters_leave_the_session(mosquitto, connect):
    with Receiver(mosquitto.url, ["old/#"]):
        pass
    with Receiver(mosquitto.url, old_filters=["old/#"]) as receiver:
        sensor = connect(mosquitto.port)
        sensor.publish("old/a", "unwanted")
        sensor.publish("in/a", "wanted")
        assert receiver.payloads(1) == ["wanted"]


def test_small_packets_are_not_held_back(mosquitto):
    with Receiver(mosquitto.url) as receiver:
        sock = receiver.link._connection.socket()
        assert sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_publishing_reports_a_refusal_and_an_absent_broker(mosquitto):
    (rights := mosquitto.folder / "rights").write_text("topic readwrite in/#\n")
    mosquitto.restart(f"acl_file {rights}")
    with Receiver(mosquitto.url) as receiver:
        assert receiver.link.publish("in/a", "x").result(60) is None
        assert receiver.link.publish("forbidden", "x").result(60) == "Not authorized"
        mosquitto.stop()
        assert receiver.link.publish("in/a", "x").result(60) == NOT_CONNECTED


def test_the_link_waits_for_a_broker_that_starts_later(mosquitto, caplog):
    mosquitto.stop()
    receiver = Receiver(mosquitto.url)
    with receiver.link:
        wait_for(lambda: "Trying again in 0.4 s" in caplog.text)
        mosquitto.start()
        assert wait_for(lambda: receiver.link.online)


def test_two_clients_with_one_id_are_told_so(mosquitto, caplog):
    with Receiver(mosquitto.url), Receiver(mosquitto.url):
        assert wait_for(lambda: 'Does another client use the id "receiver"?' in caplog.text)


def test_a_password_logs_in_but_never_reaches_the_log(mosquitto, caplog):
    caplog.set_level("DEBUG")
    passwords = mosquitto.folder / "passwords"
    command = [program("mosquitto_passwd"), "-b", "-c", passwords, "gate", "s3cret@1"]
    subprocess.run(command, check=True)
    mosquitto.restart(f"password_file {passwords}")
    with Receiver(mosquitto.url.replace("//", "//gate:s3cret%401@")):
        pass
    with Receiver(mosquitto.url, username="gate", password="s3cret-wrong").link:
        wait_for(lambda: "refused us (Not authorized)" in caplog.text)
    assert "s3cret" not in caplog.text


def test_tls_needs_a_certificate_that_is_trusted(mosquitto, monkeypatch, caplog):
    issue(mosquitto.folder, "ca")
    issue(mosquitto.folder, "broker", by="ca")
    key, certificate = mosquitto.folder / "broker.key", mosquitto.folder / "broker.crt"
    port = unused_port()
    mosquitto.restart(f"listener {port} 127.0.0.1", f"certfile {certificate}", f"keyfile {key}")
    receiver = Receiver(f"mqtts://127.0.0.1:{port}")
    with receiver.link:
        wait_for(lambda: "CERTIFICATE_VERIFY_FAILED" in caplog.text)
        monkeypatch.setenv("SSL_CERT_FILE", str(mosquitto.folder / "ca.crt"))
        assert wait_for(lambda: receiver.link.online)


@pytest.mark.parametrize(
    "url",
    ["s3cret", "http://u:s3cret@host", "mqtt://u:s3cret", "mqtt://u:s3cret/1@host", "mqtt://a..b"],
)
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(ModelError, match="url: should look like") as caught:
        MqttSettings(url=url)
    assert "s3cret" not in str(caught.value)
