"""The change test, for one channel and for several together."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

import betawatch as bw
from benchmarks import sensors
from benchmarks.sensors import BRIDGES, DAMAGE, delay, follow, gauges, series
from betawatch.series import storage
from betawatch.series.joint_buffer import JointBuffer, joint_groups
from betawatch.series.notes import reading_notes
from betawatch.series.series import ChannelSeries
from betawatch.series.statistics import RunningStatistics
from tests.reference import normal

HOUR, NEVER = 3600.0, 4e9
AUTO = {"correlation_time": "auto", "memory": "auto"}
BUILT = datetime(2000, 1, 1, tzinfo=UTC)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def changes(statistics):
    found = statistics.state(NEVER).series.items()
    return {name: each.changed for name, each in found if each.changed is not None}


def columns(values):
    return {f"f{index}": each for index, each in enumerate(values.T)}


@pytest.mark.parametrize("keys", [{}, AUTO, {"correlation_time": "9h", "memory": "30d"}])
@pytest.mark.parametrize("rho", sensors.CORRELATIONS)
def test_a_step_of_ten_is_flagged_within_five_readings_after_a_short_history(rng, rho, keys):
    assert all(sensors.is_flagged(rng, rho, 10, 100, 5, **keys) for _ in range(3))


def test_a_step_of_four_under_high_correlation_is_flagged_within_thirty(rng):
    assert sum(sensors.is_flagged(rng, 0.9, 4, 100, 30) for _ in range(20)) >= 18


def test_a_shift_of_one_after_a_healthy_year_is_flagged_within_two_days(rng):
    assert sum(sensors.is_flagged(rng, 0, 1, sensors.HOURS, 48) for _ in range(10)) >= 9


def test_a_doubled_scatter_is_flagged(rng):
    assert delay(series(rng, 1096, 0) * np.repeat([1, 2], [1000, 96]), 1000, 8) <= 96


def test_a_step_is_dated_and_sized_and_its_alarm_ends_after_it(rng):
    values = series(rng, 500, 0.9) - 20 * np.repeat([0, 1, 0], [300, 90, 110])
    statistics = RunningStatistics(gauges(1))
    statistics.add({"f0": values[:390]}, HOUR * np.arange(390))
    detector = statistics.state(NEVER).series["f0"].detector
    assert (detector.changed, detector.since_change) == (300 * HOUR, 4)
    assert detector.shift == pytest.approx(-20, rel=0.3)
    statistics.add({"f0": values[390:]}, HOUR * np.arange(390, 500))
    assert not changes(statistics)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("rho", [0, 0.9, 0.99])
def test_a_stray_reading_is_no_change_and_hides_no_later_step(rng, rho, channels):
    values = sensors.stepped(rng, rho, 10, 400, 5, channels)
    values[[70, 150, 230, 310]] += np.array([[1e9], [-3], [50], [-8]])
    found = follow(values, [*range(10, 401, 10), 405])
    assert np.isnan(found[:-1]).all()
    assert (found[-1] == 400).all()


@pytest.mark.parametrize("kind", sensors.KINDS)
def test_two_healthy_years_raise_no_alarm(rng, kind):
    values = sensors.KINDS[kind](rng, 2 * sensors.HOURS, 0.5)
    assert sensors.false_alarms(values) == 0


def test_a_drift_is_not_learnt_as_correlation():
    path = Path(__file__).parents[1] / "cases/misfits/drift_correlation_auto/readings.csv"
    values = np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1]
    hours = np.arange(len(values))
    rest = values - np.polyval(np.polyfit(hours, values, 1), hours)
    statistics = RunningStatistics(gauges(1, correlation_time="auto"))
    statistics.add({"f0": values}, HOUR * hours)
    learnt = statistics.state(NEVER).series["f0"].detector.pairs.correlation.time
    assert learnt / HOUR == pytest.approx(-1 / np.log(np.corrcoef(rest[1:], rest[:-1])[0, 1]), 0.12)


@pytest.mark.parametrize(("rho", "rise"), [(0, 0.01), (0.9, 0.02), (0.99, 0.5)])
def test_a_drift_is_flagged_before_the_reference_absorbs_it(rng, rho, rise):
    values = series(rng, 1500, rho) + rise * np.maximum(np.arange(1500) - 1000, 0)
    assert delay(values, 1000, 500) == 500


@pytest.mark.parametrize("rho", sensors.CORRELATIONS)
def test_small_steps_in_four_channels_are_flagged_sooner_than_in_any_alone(rng, rho):
    records = [sensors.stepped(rng, rho, 2, 400, 16, channels=4) for _ in range(3)]
    alone = [min(delay(own, 400) for own in each.T) for each in records]
    assert np.median([delay(each, 400) for each in records]) < np.median(alone)


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("bridge", ["Frost", "Student's t noise, ν = 3", "10% missing"])
def test_damage_shows_beneath_a_shared_wander_that_raises_nothing(rng, bridge, damage):
    found = follow(BRIDGES[bridge].record(rng, DAMAGE[damage]), range(24, 217, 24))
    assert np.isnan(found[:-1]).all()
    assert 190 <= np.nanmin(found[-1]) <= 204


def test_a_year_of_seasons_and_frost_raises_nothing(rng):
    assert sensors.false_alarms(BRIDGES["Frost"].record(rng, count=sensors.HOURS)) == 0


def test_days_far_apart_that_are_joined_into_one_record_raise_nothing(rng):
    values = BRIDGES["No frost"].record(rng)
    values += np.outer(np.repeat([0, 3, -3, 2, -2, 3, -3, 4, -3], 24), [1, 0.8, 1.2, 0.9])
    assert np.isnan(follow(values, range(120, 217, 24))[-3:]).all()


def damaged(rng, count=216):
    """The second frequency falls by a unit, which its own wander hides."""
    return BRIDGES["No frost"].record(rng, DAMAGE["One falls"], count)


def test_a_joint_change_is_laid_on_its_channel_and_noted(rng):
    statistics = RunningStatistics(model := gauges(4))
    statistics.add(columns(damaged(rng)), HOUR * np.arange(216))
    assert changes(statistics) == {"f1": 192 * HOUR}
    (note,) = (text for _, text in reading_notes(model, statistics.state(NEVER)) if "joint" in text)
    assert '"f1"' in note


def test_a_joint_change_starts_its_channel_again_once(rng):
    statistics = RunningStatistics(gauges(4, memory="auto"))
    values = BRIDGES["No frost"].record(rng, count=400)
    values[192:, 1] -= 1.2
    statistics.add(columns(values), HOUR * np.arange(400))
    found = statistics.state(NEVER).series
    assert [each.restarted for each in found.values()] == [None, 192 * HOUR, None, None]
    assert statistics.sensors(NEVER)["f1"].effective == 400 - 192


def test_a_joint_alarm_ends_when_the_channels_fit_again(rng):
    values = BRIDGES["No frost"].record(rng, count=320)
    values[200:240, 1] -= 1.5
    assert np.isfinite(follow(values, [200, 240, 320])[:, 1]).tolist() == [False, True, False]


def test_channels_that_come_in_turn_with_gaps_are_tested_together(rng):
    statistics, values = RunningStatistics(gauges(4)), damaged(rng)
    for name, own in columns(values).items():
        is_sent = rng.random(216) > 0.05
        statistics.add(
            {name: own[is_sent]}, (HOUR * np.arange(216) + rng.uniform(-9, 9, 216))[is_sent]
        )
    assert changes(statistics) == {"f1": pytest.approx(193 * HOUR, abs=2 * HOUR)}


def test_a_slow_channel_is_tested_with_fast_ones(rng):
    statistics, values = RunningStatistics(gauges(4)), damaged(rng, 400)
    values[np.arange(400) % 3 > 0, 1] = np.nan
    statistics.add(columns(values), HOUR * np.arange(400))
    assert [*changes(statistics)] == ["f1"]


def test_rows_with_no_time_stay_together_across_gaps(rng):
    statistics = RunningStatistics(gauges(4))
    statistics.add(columns(BRIDGES["10% missing"].record(rng, DAMAGE["One falls"])))
    assert [*changes(statistics)] == ["f1"]


def test_the_others_are_still_tested_together_when_a_sensor_has_died(rng):
    statistics, values = RunningStatistics(gauges(4)), damaged(rng, 400)
    values[200:, 3] = np.nan
    statistics.add(columns(values), HOUR * np.arange(400))
    assert [*changes(statistics)] == ["f1"]


def test_block_means_are_tested_together(rng):
    channel = {"samples": "S", "block": {"every": "1h", "take": "mean"}}
    model = bw.Model(
        limit_state="4 - S",
        parameters={"level": normal()},
        variables={"S": normal("level", 1)},
        channels=dict.fromkeys(("f0", "f1", "f2", "f3"), channel),
    )
    statistics = RunningStatistics(model.compiled)
    statistics.add(columns(damaged(rng).repeat(3, axis=0)), HOUR / 3 * np.arange(3 * 216))
    assert changes(statistics) == {"f1": 192 * HOUR}


def test_many_channels_are_tested_in_small_groups():
    groups = list(joint_groups(gauges(40)))
    assert [name for each in groups for name in each] == [*gauges(40).channels]
    assert [len(each) for each in groups] == [10] * 4


def said(statistics):
    found = statistics.state(NEVER).series.values()
    return [(each.changed, each.restarted, each.is_change_joint) for each in found]


@pytest.mark.parametrize("keys", [{}, {"memory": "auto"}])
def test_order_batching_and_checkpoints_do_not_change_a_joint_verdict(rng, keys):
    model, count = gauges(4, **keys), 1700
    values, times = BRIDGES["10% missing"].record(rng, count=count), HOUR * np.arange(count)
    values[250:330, 0] += 1.5
    values[1640:, 1] -= 1.5
    whole, parts = RunningStatistics(model), RunningStatistics(model)
    whole.add(columns(values), times)
    order = np.argsort(np.arange(count) + rng.exponential(30, count))
    for index, rows in enumerate(np.array_split(order, 7)):
        parts.add(columns(values[rows]), times[rows])
        said(parts)
        parts = storage.loads(model, storage.dumps(parts)) if index % 3 == 1 else parts
    assert said(parts) == said(whole)
    assert said(whole)[1][::2] == (pytest.approx(1641 * HOUR, abs=3 * HOUR), True)


def test_messages_that_wait_for_the_joint_test_would_have_changed_nothing(rng, monkeypatch):
    values = sensors.stepped(rng, 0.5, 2.5, 150, 20, channels=3)
    waiting = follow(values, range(1, 171))
    monkeypatch.setattr(ChannelSeries, "can_wait", lambda *_: False)
    monkeypatch.setattr(JointBuffer, "_can_wait", lambda _: False)
    assert np.array_equal(waiting, follow(values, range(1, 171)), equal_nan=True)
    assert np.isfinite(waiting[-1]).any()


def ageing(measures, parameters, **keys):
    return bw.Model(
        limit_state="99 - S",
        built=BUILT,
        parameters=parameters,
        variables={"S": normal()},
        channels={"x": {"measures": measures, "noise": 0.01} | keys},
    ).compiled


def ever_changed(model, years, values):
    statistics, found = RunningStatistics(model), []
    for rows in np.array_split(np.arange(len(years)), 40):
        statistics.add({"x": values[rows]}, BUILT.timestamp() + years[rows] * 365.25 * 86400)
        found += changes(statistics)
    return bool(found)


KINK = "a + k * max(t - t0, 0)", {"a": normal(), "k": normal(1, 0.3), "t0": normal(10, 3)}


@pytest.mark.parametrize("onset", [6.3, 9.1, 13.7])
def test_a_kink_that_the_model_allows_is_no_change_but_a_step_after_it_is(rng, onset):
    years = np.linspace(0, 20, 1500)
    values = 0.2 + 1.2 * np.maximum(years - onset, 0) + 0.01 * rng.standard_normal(1500)
    assert not ever_changed(ageing(*KINK), years, values)
    assert ever_changed(ageing(*KINK), years, values + 0.1 * (years > 17))


def test_a_crack_that_grows_by_its_law_is_no_change(rng):
    parameters = {"a0": bw.Lognormal(mean=1, std=0.2), "c": bw.Lognormal(mean=0.04, std=0.015)}
    years = np.linspace(0, 20, 1000)
    values = (1.1**-0.5 - 0.043 * years) ** -2 + 0.01 * rng.standard_normal(1000)
    assert not ever_changed(ageing("max(a0**-0.5 - c * t, 0.01) ** -2", parameters), years, values)


def test_a_declared_wander_is_no_change_but_a_step_is(rng):
    discrepancy = {"std": 0.03, "correlation_time": "2y"}
    model = ageing("a", {"a": normal()}, discrepancy=discrepancy)
    years = np.linspace(0, 4, 3000)
    values = 0.03 * series(rng, 3000, np.exp(-years[1] / 2)) + 0.01 * rng.standard_normal(3000)
    assert ever_changed(ageing("a", {"a": normal()}), years, values)
    assert not ever_changed(model, years, values)
    assert ever_changed(model, years, values + 0.3 * (years > 3))
