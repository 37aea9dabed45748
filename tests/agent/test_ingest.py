import sqlite3
import tomllib
from contextlib import closing
from unittest.mock import Mock

import pytest

from betawatch.errors import ReadingError
from betawatch_adapters.formats.content import MAX_BYTES
from betawatch_adapters.mqtt.link import Message
from betawatch_adapters.schedule import Schedule
from betawatch_agent.ingest.deliveries import retry
from betawatch_agent.ingest.ingest import Ingest
from betawatch_agent.site.settings import Site
from betawatch_state.store import Store
from tests.alert_rig import make_site
from tests.rig import BAR, wait_for

TOPIC = "betawatch/assets/bar/readings"


def obey(message):
    if message.payload != b"go":
        raise ReadingError("no such order.")
    return "twin"


class Sender:
    """Hands messages to an ``Ingest``, and notes what another process could see at each ack."""

    def __init__(self, store, path):
        self.store, self.path, self.acknowledged, self.changed = store, path, [], []
        self.site = site = Site.model_validate(tomllib.loads(BAR))
        self.ingest = Ingest(site, store, Schedule(), self.changed.append, {"orders/+": obey})
        self.sent = 0

    def queue(self, payload, topic=f"{TOPIC}/S", **flags):
        self.sent += 1
        self.ingest.receive(Message(topic, payload, self.acknowledge, **flags))

    def acknowledge(self, more):
        with closing(sqlite3.connect(self.path)) as db:
            self.acknowledged.append(db.execute("select count(*) from readings").fetchone()[0])

    def values(self):
        wait_for(lambda: len(self.acknowledged) == self.sent)
        return [each.values["S"] for batch in self.store.readings.batches("bar") for each in batch]


@pytest.fixture
def sender(tmp_path):
    with Store(path := tmp_path / "a.db", patience=0.01) as store:
        yield Sender(store, path)


def test_waiting_messages_share_one_commit_which_precedes_their_acknowledgements(sender):
    for _ in range(5):
        sender.queue(b"40")
    with sender.ingest:
        assert sender.values() == [40] * 5
    assert sender.acknowledged == [5] * 5
    assert sender.changed == ["bar"]


def test_bad_messages_are_acknowledged_and_kept_and_stop_nothing(sender):
    bound = b'{"values": {"S": {"above": 3.2, "below": 1}}}'
    sender.queue(b"nan")
    sender.queue(b"1" * (MAX_BYTES + 1))
    sender.queue(b"40", "betawatch/assets/baar/readings/S")
    sender.queue(b"40", f"{TOPIC}/S/more")
    sender.queue(bound, TOPIC)
    sender.queue(b'[{"values": {"S": NaN}}, {"values": {"S": 41}}]', TOPIC)
    with sender.ingest:
        assert sender.values() == [41]
    rejections = sender.store.rejected.latest(9)[::-1]
    reasons = ["not a number", "over 4 MiB", 'mean "bar"', "not a channel", "less than", "finite"]
    for rejection, reason in zip(rejections, reasons, strict=True):
        assert reason in rejection.reason
    assert rejections[4].payload == bound


def test_a_retained_message_counts_only_if_it_was_not_seen_before(sender):
    sender.queue(b"40", retained=True)
    sender.queue(b"41")
    sender.queue(b"42")
    sender.queue(b"41", retained=True)
    sender.queue(b"40", retained=True)
    sender.queue(b"40")
    sender.queue(b"40", repeat=True)
    sender.queue(b"bad", retained=True)
    sender.queue(b"bad", retained=True)
    with sender.ingest:
        assert sender.values() == [40, 41, 42, 40]
    assert sender.store.rejected.count() == 1


def test_an_id_that_comes_again_with_other_values_is_kept_as_rejected(sender):
    for value in (40, 40, 41):
        sender.queue(b'{"id": "a", "values": {"S": %d}}' % value, TOPIC)
    with sender.ingest:
        assert sender.values() == [40]
    [rejection] = sender.store.rejected.latest(9)
    assert 'the id "a" came before with other values' in rejection.reason


def test_commands_are_routed_by_filter_and_never_obeyed_when_retained(sender):
    sender.queue(b"go", "orders/1", retained=True)
    sender.queue(b"stay", "orders/1")
    sender.queue(b"go", "orders/1")
    sender.queue(b"go", "elsewhere")
    with sender.ingest:
        assert sender.values() == []
    assert "orders/+" in sender.ingest.filters
    assert sender.changed == ["twin"]
    stale, unknown = (each.reason for each in sender.store.rejected.each())
    assert ("may be stale" in stale, unknown) == (True, "no such order.")


def test_a_retry_never_takes_the_kept_part_of_an_oversize_message_for_the_whole(sender):
    sender.queue(b"4" + b" " * MAX_BYTES + b"0")
    sender.queue(b'{"time": "2099-01-01", "values": {"S": 41}}', TOPIC)
    with sender.ingest:
        assert sender.values() == []
    assert retry(sender.site, sender.store) == {"left": 2, "readings": 0}
    assert retry(sender.site, sender.store, trust_clock=True)["mended"] == 1
    assert sender.values() == [41]


def test_a_locked_store_acknowledges_nothing_and_is_tried_again(sender, caplog):
    with closing(sqlite3.connect(sender.path)) as other, sender.ingest:
        other.execute("begin immediate")
        sender.queue(b"40")
        wait_for(lambda: sender.ingest.trouble)
        sender.queue(b"41")
        assert sender.acknowledged == []
        other.rollback()
        assert sender.values() == [40, 41]
    assert caplog.text.count("database is locked") == 1


def test_a_full_store_acknowledges_nothing_and_recovers(sender):
    database = sender.store.readings._database
    database.execute("pragma max_page_count = 1")  # As small as the file already is.
    with sender.ingest:
        sender.queue(b"[%s]" % b",".join([b'{"values": {"S": 40}}'] * 2000), TOPIC)
        assert "full" in wait_for(lambda: sender.ingest.trouble)
        assert sender.acknowledged == []
        database.execute("pragma max_page_count = 100000")
        assert sender.values() == [40] * 2000
    assert sender.ingest.trouble is None


def test_a_backlog_is_announced_after_its_first_commit_and_its_last(store, monkeypatch):
    monkeypatch.setattr("betawatch_agent.ingest.ingest.BATCH", 10)
    monkeypatch.setattr("betawatch_agent.ingest.ingest.ANNOUNCING", 3600)
    stored = []
    ingest = Ingest(
        make_site(""), store, Mock(), lambda asset: stored.append(store.history.last(asset)), {}
    )
    for number in range(50):
        ingest.receive(Message("betawatch/assets/bar/readings/S", b"%d" % number, Mock()))
    with ingest:
        wait_for(lambda: 50 in stored)
    assert stored == [10, 50]
