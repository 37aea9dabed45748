import sqlite3
from collections import Counter
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from betawatch_adapters.observations import Observation
from betawatch_state.database import StoreError
from betawatch_state.repeats import Sent
from betawatch_state.store import Store

T0 = datetime(2026, 3, 1, 10, tzinfo=UTC)
NOW = T0 + timedelta(days=1)


def append(store, *observations, asset="beam", **options):
    return store.readings.append(asset, observations, received=NOW, **options)


def stored(store, asset="beam", **options):
    return [each for batch in store.readings.batches(asset, **options) for each in batch]


def test_an_id_counts_once_for_its_asset(store):
    reading = Observation({"b": 0.18, "h": 0.026}, id="a")
    assert append(store, reading, reading) == (2, 2, [])
    assert append(store, reading) == (0, 2, [])
    assert append(store, reading, asset="other") == (2, 0, [])


def test_an_id_that_comes_again_with_other_values_is_reported(store):
    append(store, Observation({"b": 0.18}, id="a"))
    assert append(store, Observation({"b": 0.19}, id="a")).reused_ids == ["a"]
    assert [each.values for each in stored(store)] == [{"b": 0.18}]


def test_an_id_that_comes_again_with_a_further_channel_adds_that_once(store):
    append(store, Observation({"b": 0.18}, id="a"))
    fuller = Observation({"b": 0.18, "h": {"above": 1.0}}, id="a")
    assert [append(store, fuller) for _ in "12"] == [(1, 1, []), (0, 2, [])]
    assert [each.values for each in stored(store)] == [{"b": 0.18}, {"h": {"above": 1.0}}]


def test_different_ids_are_different_readings_whatever_else_they_share(store):
    for sender_id in "ab":
        assert append(store, Observation({"b": 0.18}, T0, sender_id)).new == 1


def test_equal_rows_in_one_message_are_separate_and_count_once_when_sent_again(store):
    rows = [Observation({"b": 0.18}, T0)] * 3
    assert append(store, *rows).new == 3
    assert append(store, *rows).new == 0
    assert append(store, rows[0]).new == 0


def test_a_record_that_has_grown_adds_only_its_further_equal_rows(store):
    row = Observation({"b": 0.18}, T0)
    append(store, row, row)
    assert append(store, row, row, row).new == 1


def test_a_repeat_needs_the_same_channel_time_and_value(store):
    append(store, Observation({"b": 0.18}, T0))
    assert append(store, Observation({"h": 0.18}, T0)).new == 1
    assert append(store, Observation({"b": 0.19}, T0)).new == 1
    assert append(store, Observation({"b": 0.18}, T0 + timedelta(microseconds=1))).new == 1
    assert append(store, Observation({"b": 0.18, "h": 0.5}, T0)) == (1, 1, [])


def test_with_neither_id_nor_time_each_message_is_new(store):
    for _ in range(2):
        assert append(store, Observation({"b": 0.18}), digest=7).new == 1
    assert [each.time for each in stored(store)] == [NOW, NOW]


def test_a_retained_message_with_neither_id_nor_time_counts_once(store):
    append(store, Observation({"b": 0.18}), digest=7)
    again = [Sent("beam", [Observation({"b": 0.18})], NOW, x, retained=True) for x in (7, 8, 8)]
    assert store.readings.append_all(again) == ({"beam": 1}, 2, {})


@pytest.mark.parametrize("year", [1, 1927, 1969, 9999])
def test_times_of_any_century_are_exact(store, year):
    time = datetime(year, 2, 20, 16, 0, 0, 123457, tzinfo=UTC)
    append(store, Observation({"b": 1.0}, time))
    assert stored(store)[0].time == time


def test_nan_is_refused_loudly_and_nothing_of_its_message_is_stored(store):
    with pytest.raises(StoreError):
        append(store, Observation({"b": 1.0}), Observation({"b": float("nan")}))
    assert stored(store) == []


@pytest.mark.parametrize("size", [1, 2, 3, 4, 100])
def test_batches_never_split_a_joint_observation(store, size):
    rows = [{"a": 1.0, "b": 2.0, "c": 3.0}, {"b": 4.0}, {"a": 5.0, "c": 6.0}] * 3
    for row in rows:
        append(store, Observation(row))
        append(store, Observation({"a": 0.0}), asset="other")
    everything = stored(store, size=size)
    assert [each.values for each in everything] == rows
    assert stored(store, size=size, after=everything[3].last_reading) == everything[4:]


rows = st.builds(
    Observation,
    st.dictionaries(st.sampled_from("bh"), st.sampled_from([1.0, 2.0]), min_size=1),
    st.sampled_from([T0, NOW]),
)


@given(st.lists(st.lists(rows, max_size=5), max_size=5), st.randoms())
def test_the_order_and_repetition_of_messages_do_not_change_what_is_stored(messages, random):
    def tally(observations):
        return Counter((o.time, *item) for o in observations for item in o.values.items())

    expected = Counter()
    for message in messages:
        expected |= tally(message)
    with Store(None) as store:
        for message in random.sample(messages * 2, 2 * len(messages)):
            append(store, *message)
        assert tally(stored(store)) == expected


OBSERVATIONS = st.builds(
    Observation,
    st.dictionaries(
        st.sampled_from("bhw"), st.sampled_from([1.0, 2.0, {"above": 1.0}]), min_size=1
    ),
    st.none() | st.sampled_from([T0, T0 + timedelta(hours=1), NOW]),
    st.none() | st.sampled_from("xyz"),
)
MESSAGES = st.builds(
    Sent,
    st.sampled_from(["beam", "bar"]),
    st.lists(OBSERVATIONS, min_size=1, max_size=2),
    st.just(NOW),
    st.none(),
)


@settings(max_examples=300)
@given(st.lists(st.lists(MESSAGES, min_size=1, max_size=3), max_size=4))
def test_messages_stored_together_give_the_rows_that_they_give_one_by_one(groups):
    with Store(None) as together, Store(None) as singly:
        for group in groups:
            one_by_one = [append(singly, *each.observations, asset=each.asset) for each in group]
            new, repeated, reused_ids = together.readings.append_all(group)
            assert new.total() == sum(each.new for each in one_by_one)
            assert repeated == sum(each.repeated for each in one_by_one)
            assert reused_ids == {i: x.reused_ids for i, x in enumerate(one_by_one) if x.reused_ids}
        for asset in ("beam", "bar"):
            assert list(together.readings.rows(asset)) == list(singly.readings.rows(asset))


def test_a_backlog_counts_once_in_whatever_order_it_comes_again(store):
    backlog = [
        Sent("beam", [Observation({"b": n / 7}, T0 + timedelta(seconds=n))], NOW)
        for n in range(531)
    ]
    assert store.readings.append_all(backlog[::2]) == ({"beam": 266}, 0, {})
    assert store.readings.append_all(backlog[::-1]) == ({"beam": 265}, 266, {})
    assert sorted(each.values["b"] for each in stored(store)) == [n / 7 for n in range(531)]


def deck(second):
    """24 channels a second, and one more every ten minutes."""
    values = {f"s{n}": second + n / 100 for n in range(24)}
    return Observation(values | ({} if second % 600 else {"rare": -1.0}), T0 + timedelta(0, second))


def test_a_message_of_many_channels_writes_few_pages(store, tmp_path):
    append(store, *map(deck, range(1000)))
    with closing(sqlite3.connect(tmp_path / "betawatch.db")) as other:
        pages = 0
        for second in range(1000, 1200):
            other.execute("pragma wal_checkpoint(truncate)")
            append(store, deck(second))
            pages += other.execute("pragma wal_checkpoint").fetchone()[1]
    assert pages / 200 < 7  # A page for each channel would be 24.


@pytest.mark.parametrize("channel", ["rare", "s3"])
def test_one_channel_is_found_without_reading_the_others(store, channel):
    append(store, *map(deck, range(2350)))
    for second in range(2350, 2410):
        assert append(store, deck(second), deck(second - 1)).repeated >= 24
    seconds = range(0, 2410, 600) if channel == "rare" else range(2410)
    steps = []
    store.readings._database._connection.set_progress_handler(lambda: steps.append(1), 100)
    latest = store.overview.readings("beam", channel=channel, count=70)
    assert [(each.time - T0).seconds for each in latest] == [*seconds[::-1][:70]]
    assert store.overview.latest("beam", channel) == latest[0]
    assert append(store, deck(1200), deck(2400)).new == 0
    assert 100 * len(steps) < 2410 * 24 / 2  # To look at a reading takes several steps.


def test_readings_of_many_channels_are_found_by_channel_wherever_they_are(store, monkeypatch):
    monkeypatch.setattr("betawatch_state.packs.SIZE", 300)
    for second in range(400):
        received = NOW + timedelta(seconds=second + 3600 * (second >= 20))
        store.readings.append("beam", [deck(second)], received=received)
        append(store, deck(second), asset="other")
    execute = store.readings._database.execute
    assert 0 < execute("select count(*) from readings where pending")[0][0] < 400 * 24
    assert store.readings.channels("beam") == sorted(deck(0).values)
    while store.packs.thin("beam", timedelta(1), NOW + timedelta(9)):
        pass
    sql = "select id, asset, observation, channel, time, value from {} order by id"
    assert execute(sql.format("readings_by_channel")) == execute(sql.format("readings"))
    counts = {name: each.readings for name, each in store.overview.tallies("beam").items()}
    assert counts == {f"s{n}": 400 for n in range(24)} | {"rare": 1}


def test_readings_of_one_time_keep_their_order_when_they_enter_the_index(store):
    store.alerts.follow_only(["beam"])
    append(store, *(Observation(dict.fromkeys("abc", value), T0) for value in (2.0, 3.0, 1.0)))
    store.alerts.follow("beam", store.history.last("beam"), 0)
    for _ in ("pending", "indexed"):
        assert store.overview.latest("beam", "a").value == 3
        assert [x.value for x in store.overview.series("beam", "a", None, 9).readings] == [1, 2, 3]
        assert [value for _, value in store.alerts.latest_readings("beam", "a", None)] == [3, 2, 1]
        store.pending.index("beam")
