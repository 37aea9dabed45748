from concurrent.futures import Future

from adapters.mqtt import NOT_CONNECTED
from agent.publisher import Publisher
from tests.rig import wait_for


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
