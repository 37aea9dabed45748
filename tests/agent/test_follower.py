"""The statistics are those of the readings in order of time, however the readings came."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import betawatch as bw
from betawatch.inference.jobs import JobLoop
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.series.statistics import RunningStatistics
from betawatch_adapters.observations import Observation
from betawatch_agent.assessing import follower as following
from betawatch_agent.assessing import replay
from betawatch_agent.assessing.follower import Follower
from betawatch_state.corrections import Correction
from betawatch_state.database import StoreError
from betawatch_state.store import Store
from tests.reference import normal

START = datetime(2020, 1, 1, tzinfo=UTC)
MODEL = bw.Model(
    limit_state="R - S",
    parameters={"mu": normal(35, 2)},
    variables={"R": normal(50, 5), "S": normal("mu", 7)},
    channels={"S": {"samples": "S", "correlation_time": "3s", "change_test": False}},
).compiled


def value(second):
    return 35 + 7 * np.sin(second)


def send(store, seconds):
    found = [
        Observation({"S": float(value(s))}, START + timedelta(seconds=float(s))) for s in seconds
    ]
    store.readings.append("bar", found, received=START)


def retract(store, second):
    at = START + timedelta(seconds=float(second))
    (found,) = store.history.find("bar", sender_id=None, channel="S", times=(at, at), value=None)
    store.corrections.add("bar", [Correction(found.reading, None, START, "me", "wrong")])


def says(statistics):
    evidence = statistics.state(4e9).evidence
    slope = np.diff(evidence.log_likelihood(ParameterBatch(MODEL, np.array([[35.0], [36.0]]))))
    return [statistics.sensors(4e9)["S"].readings, evidence.size, *slope]


def expected(seconds):
    seconds = np.sort(np.array(list(seconds), float))
    (statistics := RunningStatistics(MODEL)).add({"S": value(seconds)}, START.timestamp() + seconds)
    return pytest.approx(says(statistics), rel=1e-7)


def follow(store):
    return Follower("bar", MODEL, store, saves=True)


@pytest.fixture
def values_read(monkeypatch):
    sizes, add = [], replay.add_batch
    monkeypatch.setattr(
        replay, "add_batch", lambda to, batch: sizes.append(batch.size) or add(to, batch)
    )
    return sizes


@pytest.mark.parametrize("change", ["late", "retracted"])
def test_a_recent_change_reads_only_recent_history(store, values_read, change):
    send(store, seconds := set(range(60_000)))
    (follower := follow(store)).complete(JobLoop())
    values_read.clear()
    if change == "late":
        send(store, [56_400.5])
        seconds.add(56_400.5)
    else:
        retract(store, 56_400)
        seconds.remove(56_400)
    follower.catch_up()
    assert follower.is_current
    assert 0 < sum(values_read) < 3 * 3600
    assert says(follower.statistics) == expected(seconds)


def test_an_earlier_time_is_read_from_the_checkpoint_before_it(store, values_read):
    send(store, range(20_000))
    follow(store).complete(JobLoop())
    send(store, late := [17_000.5, 19_000.5])
    values_read.clear()
    got = replay.statistics_until(store, "bar", MODEL, START + timedelta(seconds=18_000))
    assert says(got) == expected([*range(18_001), late[0]])
    assert sum(values_read) < 5000


def test_a_long_replay_says_how_far_behind_it_is_and_a_restart_resumes_it(
    store, values_read, monkeypatch
):
    monkeypatch.setattr(replay, "SLICE", 0)
    send(store, range(60_000))
    (first := follow(store)).catch_up()
    assert (first.statistics, first.behind) == (None, 60_000)
    for _ in range(2):
        (loop := JobLoop()).start(first.jobs())
        loop.collect()
    assert 0 < first.behind == 60_000 - sum(values_read) < 60_000

    assert says(follow(store).complete(JobLoop())) == expected(range(60_000))
    assert sum(values_read) == 60_000


def test_new_readings_go_on_counting_while_history_is_read_again(store):
    send(store, range(30_000))
    (follower := follow(store)).complete(JobLoop())
    send(store, [0.5, *range(30_000, 30_005)])
    follower.catch_up()
    send(store, range(30_005, 30_010))
    follower.catch_up()
    assert (follower.is_current, follower.behind) == (False, 1)
    assert says(follower.statistics) == expected(range(30_010))

    JobLoop().finish(follower.jobs)
    follower.catch_up()
    assert (follower.is_current, follower.behind) == (True, 0)
    assert says(follower.statistics) == expected([0.5, *range(30_010)])


def test_an_error_between_two_batches_counts_nothing_twice(store, monkeypatch):
    (follower := follow(store)).catch_up()
    send(store, range(15_000))
    by_arrival = store.history.by_arrival

    def failing(*arguments):
        yield next(by_arrival(*arguments))
        raise StoreError("locked")

    with monkeypatch.context() as patch:
        patch.setattr(store.history, "by_arrival", failing)
        with pytest.raises(StoreError):
            follower.catch_up()
    follower.catch_up()
    assert says(follower.statistics) == expected(range(15_000))


def test_a_replay_never_takes_a_missing_store_for_an_empty_one(tmp_path):
    with pytest.raises(StoreError, match="no store"):
        replay.Replay("bar", MODEL, 10, 0, None)(tmp_path / "moved.db")


def test_a_checkpoint_beyond_the_end_is_passed_over(store):
    send(store, range(5000))
    follow(store).catch_up()
    progress = replay.Replay("bar", MODEL, 4000, 0, None).advance(store)
    assert progress.checkpoints[-1].position.counted == 4000


@settings(max_examples=8)
@given(st.integers(0, 2**32))
def test_any_mix_of_late_readings_corrections_and_restarts_ends_right(tmp_path_factory, seed):
    rng, seconds, now, since = np.random.default_rng(seed), set(), 0, -1
    with (
        Store(tmp_path_factory.mktemp("store") / "s.db") as store,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(following, "MOST_AT_ONCE", 3000)
        patch.setattr(following, "MOST_NEW", 3000)
        patch.setattr(replay, "SLICE", 0)
        follower, loop = follow(store), JobLoop()
        for event in [
            "new",
            *rng.choice(["new", "new", "late", "retract", "reset", "restart", "work", "work"], 24),
        ]:
            if event == "new":
                send(store, new := range(now, now := now + int(rng.integers(50, 4000))))
                seconds.update(new)
            elif event == "late":
                send(store, new := set((now * rng.random(3) ** 0.3).round(3) + 0.0005) - seconds)
                seconds.update(new)
            elif event == "retract":
                retract(store, wrong := rng.choice(sorted(seconds)))
                seconds.remove(wrong)
            elif event == "reset":
                since = int(now * rng.random() / 2)
                store.corrections.add(
                    "bar", [Correction(None, START + timedelta(seconds=since), START, "me", "")]
                )
            elif event == "restart":
                follower, loop = follow(store), JobLoop()
            else:
                loop.collect()
            follower.catch_up()
            follower.save_checkpoint_if_due()
            loop.start(follower.jobs())
            if follower.is_current:
                assert says(follower.statistics) == expected(s for s in seconds if s >= since)
        while not follower.is_current:
            loop.finish(follower.jobs)
            follower.catch_up()
        assert says(follower.statistics) == expected(s for s in seconds if s >= since)
