from concurrent.futures import Future
from threading import Event, Timer

from betawatch_adapters.broker.embedded import BrokerSettings, EmbeddedBroker
from betawatch_adapters.mqtt.link import NOT_CONNECTED, Link, Subscription
from betawatch_agent.runtime.publisher import Publisher
from tests.rig import unused_port, wait_for


class Broker:
    def __init__(self, answers):
        self.answers, self.sent = answers, []

    def publish(self, topic, payload):
        self.sent.append((payload, receipt := Future()))
        if topic in self.answers:
            receipt.set_result(self.answers[topic])
        return receipt


def test_a_row_goes_only_after_its_acknowledgement(store):
    broker = Broker({})
    store.outbox.put("alert", "firing")
    store.outbox.put("alert", "clear")
    with Publisher(store, broker.publish) as publisher:
        for count, answer in enumerate([NOT_CONNECTED, None, None], start=1):
            publisher.wake()
            wait_for(lambda count=count: len(broker.sent) == count)
            assert store.outbox.count() == (2 if count < 3 else 1)
            broker.sent[-1][1].set_result(answer)
        wait_for(lambda: store.outbox.count() == 0)
    assert [payload for payload, _ in broker.sent] == ["firing", "firing", "clear"]


def test_a_topic_that_the_broker_refuses_is_kept_and_blocks_no_other(store, caplog):
    store.outbox.put("forbidden", "a")
    store.outbox.put("allowed", "b")
    store.outbox.put("allowed", "c")
    broker = Broker({"forbidden": "Not authorized", "allowed": None})
    with Publisher(store, broker.publish) as publisher:
        publisher.wake()
        wait_for(lambda: store.outbox.count() == 1)
    assert [row.topic for row in store.outbox.waiting()] == ["forbidden"]
    assert caplog.text.count("forbidden: Not authorized") == 1


def test_whoever_subscribes_just_as_an_alert_is_published_still_hears_it(
    store, tmp_path, connect, monkeypatch
):
    """Without the echo, NATS leaves about half of these with the message before."""
    monkeypatch.setattr("betawatch_agent.runtime.publisher.ECHO", 0.3)
    settings, online = BrokerSettings(port=unused_port()), Event()
    with (
        EmbeddedBroker(settings, tmp_path / "broker"),
        Link(settings.mqtt, Subscription("agent", "status", [], print, online.set)) as link,
        Publisher(store, link.publish, link.echo) as publisher,
    ):
        assert online.wait(60)
        for number in range(8):
            store.outbox.put("betawatch/assets/bar/alerts/risk", str(number))
            Timer(0.004 * number, publisher.wake).start()
            client = connect(settings.port)
            wait_for(lambda n=number, each=client: each.heard("/risk")[-1:] == [str(n)])
