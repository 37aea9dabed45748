"""A monitor in time: readings with no time, an earlier time, and covariates at another pace."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import betawatch as bw
from benchmarks.sensors import gauge, series
from betawatch.series import recent, reordering
from tests.reference import normal

START = datetime(2024, 3, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)
VALUES = np.random.default_rng(0).normal(0.5, 1, 3000)
TIMES = START.timestamp() + 3600.0 * np.arange(3000)


def assert_counts(got, values):
    """The gauge's level has a standard normal prior, and its noise is standard normal too."""
    assert (got.quality, got.readings) == ("ok", len(values))
    assert got.parameters["level"].mean == pytest.approx(sum(values) / (len(values) + 1), abs=2e-3)


@pytest.mark.parametrize("keys", [{}, {"correlation_time": "auto"}])
def test_a_reading_with_no_time_is_heard_when_it_is_added(keys):
    monitor = bw.Monitor(gauge(silent="1h", **keys))
    before = datetime.now(UTC)
    monitor.add({"S": 0.1})
    after = datetime.now(UTC)
    assert before <= monitor.assess().channels["S"].last_time <= after
    assert monitor.assess(time=before + HOUR).channels["S"].fault is None
    assert monitor.assess(time=after + 2 * HOUR).channels["S"].fault == "silent"


def test_how_fast_correlated_readings_with_no_time_are_added_changes_no_figure():
    model, values = gauge(correlation_time="auto"), series(np.random.default_rng(1), 400, 0.8)
    monitor = bw.Monitor(model)
    for part in np.split(values, [*range(1, 200), 300]):
        monitor.add({"S": part})
    live, whole = monitor.assess(), bw.assess(model, {"S": values})
    assert live.channels["S"].effective == whole.channels["S"].effective < 100


def test_readings_after_the_time_do_not_count_but_one_at_it_does():
    got = bw.assess(gauge(), {"S": VALUES}, times=TIMES, time=START + 9 * HOUR)
    assert_counts(got, VALUES[:10])
    assert got.channels["S"].last_time == START + 9 * HOUR
    assert_counts(bw.assess(gauge(), {"S": VALUES}, times=TIMES, time=START - HOUR), [])


def test_readings_with_no_time_count_at_any_time():
    monitor = bw.Monitor(gauge())
    monitor.add({"S": VALUES[:5]})
    assert_counts(monitor.assess(time=START), VALUES[:5])
    monitor.add({"S": VALUES[5:20]}, times=TIMES[5:20])
    assert_counts(monitor.assess(time=START + 7 * HOUR), VALUES[:8])


def test_a_monitor_goes_back_as_far_as_it_keeps_readings_and_then_says_so(monkeypatch):
    monkeypatch.setattr(recent, "KEPT", 600)
    monitor = bw.Monitor(gauge(frozen=9))
    for value, time in zip(VALUES[:2000], TIMES, strict=False):
        monitor.add({"S": value}, times=time)
    for count in (1900, 1400, 2000):
        assert_counts(monitor.assess(time=START + (count - 1) * HOUR), VALUES[:count])
    early = monitor.assess(time=START + 100 * HOUR)
    assert (early.quality, early.pf.mean) == ("unreliable", None)
    assert "no longer" in early.notes[0]
    assert_counts(monitor.assess(), VALUES[:2000])


def test_later_bounds_and_data_sets_do_not_count():
    model = bw.Model(
        limit_state="4 - S",
        parameters={"level": normal(0, 1)},
        variables={"S": normal("level", 1)},
        channels={"S": {"samples": "S"}, "tests": {"samples": ["S"]}},
    )
    sets = [{"estimate": [x], "covariance": [[1]]} for x in (9, 2)]
    monitor = bw.Monitor(model)
    monitor.add({"S": [1, {"above": 3}]}, times=TIMES[[0, 5]])
    monitor.add({"tests": sets}, times=TIMES[[6, 1]])
    got = monitor.assess(time=START + 2 * HOUR)
    assert got.readings == 2
    assert got.parameters["level"].mean == pytest.approx((1 + 2 / 2) / 2.5, abs=0.01)


COMPENSATED = bw.Model(
    limit_state="4 - S",
    parameters={"level": normal(0, 1), "slope": normal(0, 1)},
    variables={"S": normal("level", 1)},
    channels={"T": {"covariate": True}, "S": {"measures": "level + slope * T", "noise": 0.5}},
)


def streamed(seconds, covariate_seconds):
    """Return the live assessment and the exact slope's mean and std, over three hours."""
    known = np.arange(0, 10_801, covariate_seconds)
    times, degrees = np.arange(seconds / 2, 10_800, seconds), 10 + 8 * np.sin(known / 2000)
    between = np.interp(times, known, degrees)
    values = 0.7 + 0.3 * between + np.random.default_rng(2).normal(0, 0.5, len(times))
    monitor = bw.Monitor(COMPENSATED)
    for minute in range(181):
        for name, own, readings in (("T", known, degrees), ("S", times, values)):
            rows = own // 60 == minute
            monitor.add({name: readings[rows]}, times=TIMES[0] + own[rows])
    design = np.column_stack([np.ones(len(times)), between]) / 0.5
    covariance = np.linalg.inv(np.eye(2) + design.T @ design)
    return monitor.assess(), (covariance @ design.T @ values / 0.5)[1], covariance[1, 1] ** 0.5


@pytest.mark.parametrize(("seconds", "covariate_seconds"), [(0.1, 3600), (60, 0.25)])
def test_a_covariate_far_slower_or_faster_than_its_channel_is_interpolated_live(
    seconds, covariate_seconds
):
    got, mean, std = streamed(seconds, covariate_seconds)
    assert (got.quality, got.channels["S"].readings) == ("ok", round(10_800 / seconds))
    assert got.parameters["slope"].mean == pytest.approx(mean, abs=0.03 * std)
    assert got.parameters["slope"].std == pytest.approx(std, rel=0.02)


def test_readings_that_are_too_many_to_wait_for_their_covariate_get_a_note(monkeypatch):
    monkeypatch.setattr(reordering, "_MOST", 2000)
    assert any("not interpolated" in note for note in streamed(1, 3600)[0].notes)
