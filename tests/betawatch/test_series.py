"""Readings in time: blocks, correlation, covariates, change and sensor faults."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

import betawatch as bw
from benchmarks import sensors
from benchmarks.sensors import gauge
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.series.notes import reading_notes
from betawatch.series.series import ChannelSeries
from betawatch.series.statistics import RunningStatistics
from tests.reference import normal
from tests.rig import beta_gap

START = datetime(2024, 3, 1, tzinfo=UTC)
DAILY = {"every": "1d", "take": "max"}


def hours(count, first=0):
    return START.timestamp() + 3600.0 * np.arange(first, first + count)


def level(model, values, times=None, **keys):
    times = hours(len(values)) if times is None else times
    got = bw.assess(model, {"S": values}, times=times, **keys)
    return got, got.parameters["level"]


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def test_daily_maxima_with_repeats_give_the_yearly_pf():
    model = bw.Model(
        limit_state="R - S",
        parameters={"mu": normal(5, 1)},
        variables={
            "R": normal(17, 1),
            "S": {"distribution": "gumbel", "mean": "mu", "std": 1, "repeats": 365},
        },
        channels={"S": {"samples": "S", "block": DAILY}},
    )
    values = np.random.default_rng(0).gumbel(3, 0.78, 40 * 24)
    got = bw.assess(model, {"S": values}, times=hours(len(values)))

    mu, r, scale = np.linspace(3, 8, 2001)[:, None], np.linspace(10, 24, 561), 6**0.5 / np.pi
    day = stats.gumbel_r(mu - np.euler_gamma * scale, scale)
    weights = np.exp(day.logpdf(values.reshape(40, 24).max(axis=1)).sum(axis=1))
    weights *= stats.norm(5, 1).pdf(mu[:, 0])
    weights /= weights.sum()
    pf = -np.expm1(365 * day.logcdf(r)) @ stats.norm(17, 1).pdf(r) * (r[1] - r[0])
    assert (got.quality, got.reference_period, got.readings) == ("ok", "1y", 960)
    assert beta_gap(got.pf.mean, weights @ pf) <= 0.01
    assert beta_gap(got.pf.q90, np.interp(0.9, weights.cumsum(), pf)) <= 0.01


@pytest.mark.parametrize("take", ["max", "min", "mean"])
def test_blocks_begin_at_local_midnight_across_a_change_of_the_clocks(take):
    model = gauge(block={"every": "1d", "take": take}).model_copy(
        update={"timezone": "Europe/Berlin"}
    )
    values = noise(24 + 23 + 24)  # 30 March to 1 April 2024
    first = datetime(2024, 3, 29, 23, tzinfo=UTC).timestamp()
    got, posterior = level(model, values, first + 3600.0 * np.arange(len(values)))
    days = [getattr(np, take)(day) for day in np.split(values, [24, 47])]
    assert got.channels["S"].effective == 3
    assert posterior.mean == pytest.approx(sum(days) / 4, abs=0.005)


def test_an_open_block_counts_as_a_bound_so_only_an_extreme_moves_pf():
    model, now = gauge(block=DAILY), START + timedelta(hours=2)
    mu = np.linspace(-6, 8, 2801)
    for value in (-3.0, 5.0):
        weights = stats.norm.pdf(mu) * ndtr(mu - value)
        got, _ = level(model, [value], time=now)
        assert beta_gap(got.pf.mean, weights @ ndtr(mu - 4) / weights.sum()) <= 0.01


def test_a_poorly_covered_block_is_noted_until_late_readings_fill_it():
    monitor, values, times = bw.Monitor(gauge(block=DAILY)), noise(240), hours(240)
    late = (np.arange(240) >= 50) & (np.arange(240) < 70)
    monitor.add({"S": values[~late]}, times=times[~late])
    assert "too little coverage" in monitor.assess().notes[0]
    monitor.add({"S": values[late]}, times=times[late])
    got = monitor.assess()
    assert got.notes == []
    exact = values.reshape(10, 24).max(axis=1).sum() / 11
    assert got.parameters["level"].mean == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize("size", [1, 7, 200])
def test_a_block_is_judged_for_coverage_alike_in_any_batches(size):
    statistics = RunningStatistics(gauge(block={"every": "1d", "take": "mean"}).compiled)
    times = np.concatenate([hours(72)[::2], hours(72, first=72)])  # three sparse days, three full
    for start in range(0, len(times), size):
        statistics.add({"S": noise(len(times))[start : start + size]}, times[start : start + size])
        effective = statistics.sensors(4e9)["S"].effective
    assert effective == 3


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.lists(st.integers(1, 899), max_size=5))
def test_order_and_batching_do_not_change_what_a_series_says(seed, cuts):
    rng = np.random.default_rng(seed)
    keys = {"block": {"every": "3h", "take": "max"}, "correlation_time": "auto", "frozen": 4}
    model = gauge(**keys, memory="auto").compiled
    values = sensors.series(rng, 900, 0.8).round(1) + 3 * (np.arange(900) > 600)

    def summary(parts):
        record = RunningStatistics(model)
        for part in parts:
            record.add({"S": values[part]}, hours(900)[part])
            state = record.state(4e9)
        logs = state.evidence.log_likelihood(ParameterBatch(model, np.array([[0.0], [3.0]])))
        return [*logs, state.evidence.effective_size, state.series["S"].changed or 0]

    shuffled = np.split(rng.permutation(900), sorted(set(cuts)))
    assert summary(shuffled) == pytest.approx(summary([np.arange(900)]), rel=1e-9, abs=1e-6)


@pytest.mark.parametrize("rho", sensors.CORRELATIONS)
@pytest.mark.parametrize("kept", [1.0, 0.3])
def test_a_correlated_series_gets_the_weight_that_it_deserves(rho, kept):
    ratio = sensors.width_ratio(np.random.default_rng(0), rho, kept, correlation_time="auto")
    assert ratio == pytest.approx(1, abs=0.25)


def test_a_given_correlation_time_is_used_as_it_is():
    ratio = sensors.width_ratio(np.random.default_rng(0), np.exp(-0.1), correlation_time="10h")
    assert ratio == pytest.approx(1, abs=0.01)


def test_correlated_readings_get_a_note_that_names_the_key():
    assert level(gauge(), noise(500))[0].notes == []
    correlated = sensors.series(np.random.default_rng(0), 500, 0.8)
    assert "correlation_time" in level(gauge(), correlated)[0].notes[0]


def test_memory_lets_damage_show_through_a_healthy_past():
    values = noise(3000) + 2 * (np.arange(3000) >= 2800)
    got, blended = level(gauge(), values)
    assert blended.mean < 0.2
    assert abs(got.channels["S"].changed - (START + timedelta(hours=2800))) < timedelta(hours=6)
    assert level(gauge(memory="auto"), values)[1].mean == pytest.approx(2, abs=0.2)
    _, recent = level(gauge(memory="100h"), values)
    assert recent.mean == pytest.approx(values[-100:].sum() / 101, abs=0.02)
    assert recent.std == pytest.approx(101**-0.5, rel=0.02)


def compensated():
    return bw.Model(
        limit_state="4 - S",
        parameters={"level": normal(0, 1), "slope": normal(0, 1)},
        variables={"S": normal("level", 1)},
        channels={
            "T": {"covariate": True},
            "S": {"measures": "level + slope * T", "noise": 0.5},
        },
    )


@pytest.mark.parametrize("count", [30, 5000])
def test_a_covariate_that_comes_apart_and_later_is_regressed_out(count):
    temperature = 10 + 8 * np.sin(np.arange(count + 1) / 20)
    between = (temperature[1:] + temperature[:-1]) / 2
    values = 0.7 + 0.3 * between + 0.5 * noise(count)
    monitor = bw.Monitor(compensated())
    monitor.add({"S": values}, times=hours(count) + 1800)
    assert 'for want of "T"' in monitor.assess().notes[0]
    monitor.add({"T": temperature}, times=hours(count + 1))
    got = monitor.assess()

    design = np.column_stack([np.ones(count), between]) / 0.5
    covariance = np.linalg.inv(np.eye(2) + design.T @ design)
    mean, std = (covariance @ design.T @ values / 0.5)[0], covariance[0, 0] ** 0.5
    assert (got.quality, got.notes, got.channels["S"].changed) == ("ok", [], None)
    assert got.parameters["level"].mean == pytest.approx(mean, abs=0.02 * std)
    assert got.parameters["level"].std == pytest.approx(std, rel=0.02)


def test_a_change_shows_beneath_a_season_ten_times_its_size():
    temperature = 10 + 25 * np.sin(np.arange(2048) / 500)
    values = 0.3 * temperature + 0.5 * noise(2048) + 0.7 * (np.arange(2048) >= 2000)
    got = bw.assess(compensated(), {"S": values, "T": temperature}, times=hours(2048))
    assert abs(got.channels["S"].changed - (START + timedelta(hours=2000))) < timedelta(hours=12)


@pytest.mark.parametrize(
    ("values", "fault", "counted"),
    [
        ([0.5, 1.0, 99.0], "invalid", [0.5, 1.0]),
        ([0.5, 1.0, -1.0], "sentinel", [0.5, 1.0]),
        ([0.5, 2.0, 2.0, 2.0, 2.0], "frozen", [0.5, 2.0]),
        ([2.0, 2.0, 2.0, 2.0, 0.5], None, [2.0, 0.5]),
        ([0.5, 2.0, 2.0], None, [0.5, 2.0, 2.0]),
        ([0.5, 9.0], None, [0.5, 9.0]),  # merely surprising
    ],
)
def test_a_faulty_reading_is_named_and_not_counted(values, fault, counted):
    got, posterior = level(gauge(valid=(-10, 10), sentinels=(-1,), frozen=4), values)
    sensor = got.channels["S"]
    assert (sensor.fault, got.readings) == (fault, len(counted))
    assert sensor.excluded == len(values) - len(counted)
    assert posterior.mean == pytest.approx(sum(counted) / (len(counted) + 1), abs=0.005)


def test_a_sensor_falls_silent_by_the_clock():
    monitor = bw.Monitor(gauge(silent="2h"))
    monitor.add({"S": 0.1}, times=START)
    faults = [monitor.assess(time=START + timedelta(hours=n)).channels["S"].fault for n in (1, 3)]
    assert faults == [None, "silent"]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"frozen": 3},
        {"block": {"every": "1d", "take": "max"}, "frozen": "3min"},
        {"block": {"every": "4h", "take": "min"}},
        {"block": {"every": "4h", "take": "mean"}},
    ],
)
def test_readings_that_wait_in_the_buffer_would_have_changed_nothing(keys, monkeypatch):
    model = gauge(**keys).model_copy(update={"timezone": "Europe/Berlin"}).compiled
    values = sensors.series(np.random.default_rng(1), 700, 0.5).round(1)
    values[300:340] += 3
    values[600:660] = 0.5
    times = datetime(2024, 10, 26, 19, tzinfo=UTC).timestamp() + 60.0 * np.arange(700)

    def said():
        statistics, at = RunningStatistics(model), ParameterBatch(model, np.array([[0.0], [1.0]]))
        for value, time in zip(values, times, strict=True):
            statistics.add({"S": value}, time)
            state = statistics.state(time)
            figures = state.evidence.log_likelihood(at).round(6).tolist()
            yield figures, statistics.sensors(time), list(reading_notes(model, state))

    waiting = list(said())
    monkeypatch.setattr(ChannelSeries, "can_wait", lambda *_: False)
    assert waiting == list(said())


def test_a_covariate_that_comes_between_readings_revises_those_beside_it():
    model, values, temperature = compensated().compiled, noise(60), noise(60, seed=1)
    live, whole = RunningStatistics(model), RunningStatistics(model)
    for value, degrees, time in zip(values, temperature, hours(60), strict=True):
        for channel, reading, delay in (("S", value, 0), ("T", degrees, 900)):
            live.add({channel: reading}, time + delay)
            live.state(time)
    whole.add({"T": temperature}, hours(60) + 900)
    whole.add({"S": values}, hours(60))
    got, expected = (
        each.state(4e9).evidence.log_likelihood(ParameterBatch(model, np.eye(2)))
        for each in (live, whole)
    )
    assert got == pytest.approx(expected)
