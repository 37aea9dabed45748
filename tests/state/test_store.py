import sqlite3
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta

import pytest

from betawatch_state.checkpoints import Checkpoint, Position
from betawatch_state.claim import AlreadyClaimed, claim, is_claimed
from betawatch_state.database import Database, StoreError
from betawatch_state.rejected import Rejection
from betawatch_state.store import Store

NOW = datetime(2026, 3, 1, tzinfo=UTC)


def test_the_file_is_in_wal_mode_with_full_sync(tmp_path):
    with closing(Database(tmp_path / "a.db", patience=1)) as database:
        assert database.value("pragma journal_mode") == "wal"
        assert database.value("pragma synchronous") == 2


def test_each_store_keeps_a_client_id_of_its_own(tmp_path):
    ids = []
    for name in ("a.db", "a.db", "b.db"):
        with Store(tmp_path / name) as store:
            ids.append(store.session.client_id())
    assert ids[0] == ids[1] != ids[2]
    assert len(ids[0]) <= 23  # All that MQTT obliges a broker to accept.


def test_a_transaction_that_fails_writes_nothing(store):
    def write_and_fail():
        with store.transaction():
            store.assessments.add("beam", NOW, "{}")
            store.outbox.put("topic", "payload")
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        write_and_fail()
    assert store.assessments.latest("beam") == store.outbox.waiting() == []


def test_a_locked_store_can_be_read_and_is_written_once_it_is_free(tmp_path, store):
    with closing(sqlite3.connect(tmp_path / "betawatch.db")) as other:
        other.execute("begin immediate")
        with Store(tmp_path / "betawatch.db", patience=0.01) as impatient:
            assert impatient.outbox.count() == 0
            with pytest.raises(StoreError, match="locked"):
                impatient.outbox.put("topic", "payload")
            other.rollback()
            impatient.outbox.put("topic", "payload")
    assert store.outbox.count() == 1


def from_a_newer_version(path):
    Store(path).close()
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("insert into _sqlite_migrations (migration_set, name) values ('betawatch', 'x')")


def from_another_program(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute("create table invoices (total)")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (from_a_newer_version, "a newer betawatch"),
        (from_another_program, "another program"),
        (lambda path: path.write_text("b,h\n" * 100), "not a database"),
    ],
)
def test_a_file_that_is_not_ours_is_refused_and_untouched(tmp_path, make, message):
    make(path := tmp_path / "a.db")
    before = path.read_bytes()
    with pytest.raises(StoreError, match=message):
        Store(path)
    assert path.read_bytes() == before


def test_one_agent_at_a_time_may_claim_a_store_by_any_name(tmp_path):
    (path := tmp_path / "a.db").touch()
    (link := tmp_path / "link.db").symlink_to(path)
    with claim(path):
        assert is_claimed(path)
        with pytest.raises(AlreadyClaimed), claim(link, patience=0):
            pass
    assert not is_claimed(path)


def test_a_checkpoint_serves_only_the_model_it_was_made_for(store):
    store.checkpoints.save("beam", "f1", [checkpoint := Checkpoint(Position(12, 12), b"x")], 0)
    assert list(store.checkpoints.newest_first("beam", "f1", None)) == [checkpoint]
    assert list(store.checkpoints.newest_first("beam", "f2", None)) == []


def test_few_checkpoints_are_kept_and_none_is_more_than_twice_too_old(store):
    for count in range(1, 1001):
        store.checkpoints.save("beam", "f", [Checkpoint(Position(count), b"")], count - 1)
    kept = [each.position.counted for each in store.checkpoints.newest_first("beam", "f", None)]
    assert len(kept) <= 20
    for back in range(1, 1000):
        assert 1000 - max(each for each in [*kept, 0] if each <= 1000 - back) <= 2 * back


def test_the_latest_grid_of_a_model_is_the_one_saved_last(store):
    for fingerprint, text in [("v1", "a"), ("v2", "b"), ("v1", "c")]:
        store.grids.save(fingerprint, "model", text)
    assert store.grids.latest("model").text == "c"
    assert store.grids.load("v2").text == "b"
    assert store.grids.latest("other") is None


def test_thinning_bounds_a_fast_stream_but_keeps_what_changed_an_alert(store):
    ages = [timedelta(days=100, seconds=-s) for s in range(1, 500)]
    ages += [timedelta(days=2, seconds=-10 * s) for s in range(1, 720)]
    ages += [timedelta(hours=1, seconds=-s) for s in range(1, 180)]
    ages += [timedelta(seconds=s) for s in range(50, 0, -1)]
    with store.transaction():
        for index, age in enumerate(ages):
            store.assessments.add("beam", NOW - age, str(index), pinned=index == 7)
    store.assessments.thin("beam", NOW)
    kept = store.assessments.latest("beam", 10_000)
    assert len(kept) == 1 + 1 + 2 + 3 + 50  # Pinned, a day, two hours, three minutes, recent.
    assert "7" in kept


def test_thinning_after_a_leap_of_the_clock_keeps_the_latest(store):
    store.assessments.add("beam", NOW, "first")
    store.assessments.add("beam", NOW - timedelta(days=400), "after the clock was set back")
    store.assessments.thin("beam", NOW + timedelta(days=9999))
    assert store.assessments.latest("beam") == ["after the clock was set back"]


@pytest.mark.parametrize("limit", [{"count": 3}, {"size": 35}])
def test_trimming_keeps_the_newest_rejections(store, limit):
    for index in range(6):
        store.rejected.add(Rejection(NOW, "topic", str(index), b"0123456789"))
    store.rejected.trim(**limit)
    assert [each.reason for each in store.rejected.latest(9)] == ["5", "4", "3"]


def drain(outbox):
    sent = []
    while rows := outbox.waiting():
        sent += [(row.topic, row.payload) for row in rows]
        outbox.remove(row.id for row in rows)
    return sent


def assess(store, text):
    with store.transaction():
        store.assessments.add("beam", NOW, text)
        store.outbox.put_assessment("assessment", "beam")


def test_the_outbox_keeps_every_alert_in_order_but_only_the_last_assessment(store):
    for state in ("firing", "clear"):
        store.outbox.put("alert", state)
        assess(store, state)
    sent = drain(store.outbox)
    assert [payload for topic, payload in sent if topic == "alert"] == ["firing", "clear"]
    assert [payload for topic, payload in sent if topic == "assessment"] == ["clear"]


def test_an_assessment_goes_ahead_of_its_alert_unless_it_is_only_repeated(store):
    assess(store, "high")
    store.outbox.put("alert", "firing")
    assert drain(store.outbox) == [("assessment", "high"), ("alert", "firing")]
    store.outbox.repeat_retained()
    assert drain(store.outbox) == [("alert", "firing"), ("assessment", "high")]


def test_acknowledging_a_superseded_message_does_not_remove_its_successor(store):
    assess(store, "old")
    [in_flight] = store.outbox.waiting()
    assess(store, "new")
    store.outbox.remove([in_flight.id])
    assert drain(store.outbox) == [("assessment", "new")]


def test_retained_topics_are_repeated_until_they_are_retired(store):
    store.outbox.put("a", "1")
    store.outbox.put("b", "2")
    store.outbox.repeat_retained()
    assert drain(store.outbox) == [("a", "1"), ("b", "2")]
    store.outbox.retire_all_but(["a"])
    store.outbox.repeat_retained()
    assert drain(store.outbox) == [("b", ""), ("a", "1")]


def test_an_unsent_assessment_survives_a_restart_until_its_topic_is_retired(tmp_path):
    with Store(tmp_path / "own.db") as store:
        assess(store, "last")
    with Store(tmp_path / "own.db") as store:
        store.outbox.repeat_retained()
        assert drain(store.outbox) == [("assessment", "last")]
        store.outbox.retire_all_but([])
        store.outbox.repeat_retained()
        assert drain(store.outbox) == [("assessment", "")]


def test_an_assessment_that_is_rolled_back_is_never_sent(store):
    with suppress(ZeroDivisionError), store.transaction():
        assess(store, "never committed")
        raise ZeroDivisionError
    assert drain(store.outbox) == []
