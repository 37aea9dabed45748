"""With memory = "auto", what counts after a change."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy.special import ndtr

import betawatch as bw
from betawatch.inference.audit import Audit
from betawatch.series import storage
from betawatch.series.statistics import RunningStatistics
from tests.reference import normal

START, DAY = datetime(2024, 1, 1, tzinfo=UTC), 86400.0


def days(count, first=0):
    return START.timestamp() + DAY * np.arange(first, first + count)


def day(number):
    return START + timedelta(days=number)


def bar(limit_state="R - S", std=10, **keys):
    parameters = {"mu": normal(100, 20)}
    if std == "sigma":
        parameters["sigma"] = bw.Lognormal(mean=10, std=5)
    return bw.Model(
        limit_state=limit_state,
        parameters=parameters,
        variables={"R": normal(180, 12), "S": normal("mu", std)},
        channels={"S": {"samples": "S", "memory": "auto"}},
        **keys,
    )


def loads(*levels, count=300, std=10.0):
    means = np.repeat(levels, count)
    return means + std * np.random.default_rng(1).standard_normal(len(means))


def watched(values, model=None):
    monitor = bw.Monitor(model or bar())
    monitor.add({"S": values}, times=days(len(values)))
    return monitor


def level(assessment):
    return assessment.parameters["mu"].mean


def changes(assessment):
    return [each for each in assessment.model_check.findings if each.kind == "change"]


def test_history_counts_after_a_change_towards_safety_until_it_is_confirmed():
    monitor = watched(values := loads(125, 85))
    got = monitor.assess()
    variance = 1 / (1 / 400 + 600 / 100)
    mean = variance * (100 / 400 + values.sum() / 100)
    assert got.pf.mean == pytest.approx(ndtr((mean - 180) / np.sqrt(244 + variance)), rel=0.02)
    assert (got.quality, got.model_check.verdict) == ("ok", "failed")
    assert got.channels["S"].effective == 600
    assert abs(got.channels["S"].unconfirmed.since - day(300)) <= timedelta(days=3)
    assert any("still count" in note for note in got.notes)
    [finding] = changes(got)
    assert (finding.channel, finding.pf, finding.occasions) == ("S", "too low", 1)
    assert all(word in finding.summary for word in ("2024-10-2", "lower", "confirm", "retract"))

    monitor.confirm("S")
    got = monitor.assess()
    assert level(got) == pytest.approx(values[300:].mean(), abs=0.5)
    assert (changes(got), got.channels["S"].unconfirmed) == ([], None)
    with pytest.raises(bw.ReadingError, match="nothing to confirm"):
        monitor.confirm("S")
    with pytest.raises(bw.ReadingError, match="no channel"):
        monitor.confirm("T")
    # As at an earlier time, it had not been given.
    assert level(monitor.assess(time=day(449))) == pytest.approx(values[:450].mean(), abs=0.1)


@pytest.mark.parametrize(
    ("levels", "counted", "occasions"),
    [
        ((100, 130), [1], 0),
        ((120, 90, 140), [2], 0),
        ((130, 70, 100), [0, 2], 1),  # partly back: the slip is forgotten, but not the history
        ((100, 140, 100), [1, 2], 1),  # an overload ends
        ((140, 110, 80), [0, 1, 2], 2),
    ],
)
@pytest.mark.parametrize("std", [10, "sigma"])
def test_a_segment_counts_unless_a_later_one_is_worse(levels, counted, occasions, std):
    got = watched(values := loads(*levels), bar(std=std)).assess()
    assert level(got) == pytest.approx(values.reshape(-1, 300)[counted].mean(), abs=0.8)
    assert sum(each.occasions for each in changes(got)) == occasions


def test_a_slow_drift_towards_safety_loses_no_history_however_many_changes_it_makes():
    monitor = watched(values := loads(*np.linspace(150, 10, 4000), count=1))
    got = monitor.assess()
    assert level(got) == pytest.approx(values.mean(), abs=0.1)
    assert changes(got)[0].occasions > 3


@pytest.mark.parametrize("dated", [True, False])
def test_a_confirmation_is_not_of_a_later_change(dated):
    monitor, values = bw.Monitor(bar()), loads(140, 110, 80)
    monitor.add({"S": values[:600]}, times=days(600) if dated else None)
    monitor.confirm("S")
    monitor.add({"S": values[600:]}, times=days(300, 600) if dated else None)
    assert level(got := monitor.assess()) == pytest.approx(values[300:].mean(), abs=0.5)
    assert changes(got)[0].occasions == 1


def test_a_confirmation_holds_when_late_readings_move_its_change():
    monitor, values, late = bw.Monitor(bar()), loads(125, 85), np.arange(280, 320)
    monitor.add({"S": np.delete(values, late)}, times=np.delete(days(600), late))
    assert monitor.assess().channels["S"].unconfirmed.since > day(315)
    monitor.confirm("S")
    monitor.add({"S": values[late]}, times=days(600)[late])
    got = monitor.assess()
    assert got.channels["S"].effective == pytest.approx(300, abs=4)
    assert not changes(got)


def test_a_change_that_later_readings_do_not_bear_out_is_no_finding():
    values = loads(120, 120)
    values[300:309] = 92, 96, 94, 90, 95, 93, 91, 94, 92
    monitor = watched(values[:309])
    assert monitor.assess().channels["S"].changed
    monitor.add({"S": values[309:]}, times=days(291, 309))
    assert not changes(monitor.assess())


def test_a_wider_scatter_forgets_at_once_if_that_raises_pf():
    got = watched(loads(100, 98, std=np.repeat([6, 24], 300)), bar(std="sigma")).assess()
    assert got.parameters["sigma"].mean == pytest.approx(24, rel=0.12)
    assert not changes(got)


def test_the_end_of_a_wider_scatter_does_not_lower_pf_unconfirmed():
    values = loads(100, 112, std=np.repeat([24, 2], 300))  # higher, and yet safer
    got = watched(values, bar(std="sigma")).assess()
    assert got.parameters["sigma"].mean == pytest.approx(values.std(), rel=0.05)
    assert changes(got)


@pytest.mark.parametrize(("after", "is_held"), [(-20, True), (-150, False)])
def test_between_two_limits_history_is_held_only_if_forgetting_lowers_pf(after, is_held):
    values = loads(*[130] * 6, after, count=100)
    got = watched(values, bar("R - abs(S)")).assess()
    assert level(got) == pytest.approx(values.mean(), abs=0.1) if is_held else level(got) < -100
    assert bool(changes(got)) == is_held


def margin(R, S):
    return R - S


@pytest.mark.parametrize("keys", [{"limit_state": margin}, {"analysis": {"updating": "direct"}}])
@pytest.mark.parametrize(("levels", "expected"), [((100, 130), 130), ((130, 100), 115)])
def test_a_program_and_the_direct_method_tell_danger_from_safety_too(keys, levels, expected):
    got = watched(loads(*levels), bar(**keys)).assess()
    assert level(got) == pytest.approx(expected, abs=2)
    assert bool(changes(got)) == (expected == 115)


@pytest.mark.parametrize(("step", "share"), [(-3, 1), (3, 0.5)])
def test_a_change_is_judged_with_its_covariate_taken_out(step, share):
    """The temperature moves the readings by more than the step does, and the other way."""
    model = bw.Model(
        limit_state="k - S",
        parameters={"k": normal(50, 5)},
        variables={"S": normal(35, 4)},
        channels={
            "T": {"covariate": True},
            "f": {"measures": "k + T", "noise": 1, "memory": "auto"},
        },
    )
    after = np.arange(600) >= 300
    temperature = 5 * np.sin(np.arange(600)) - 2 * step * after
    values = loads(50, 50 + step, std=1) + temperature
    got = bw.assess(model, {"f": values, "T": temperature}, times=days(600))
    assert got.parameters["k"].mean == pytest.approx(50 + share * step, abs=0.2)
    assert bool(changes(got)) == (step > 0)


def test_a_line_through_a_slip_does_not_flatter_the_forecast():
    wall = "h0 - rate * t"
    model = bw.Model(
        limit_state=f"{wall} - S",
        built="2014-01-01",
        parameters={"h0": normal(16, 1), "rate": normal(0.2, 0.1)},
        variables={"S": normal(10, 1)},
        channels={"h": {"measures": wall, "noise": 0.1, "memory": "auto"}},
    )
    values = loads(13.5, 14, std=0.1) - 0.25 * np.arange(600) / 365
    both = bw.assess(model, {"h": values}, times=days(600), time=day(600))
    since = days(600) >= both.channels["h"].unconfirmed.since.timestamp()
    latest = bw.assess(model, {"h": values[since]}, times=days(600)[since], time=day(600))
    assert both.forecast.pf["mean"][-1] == pytest.approx(latest.forecast.pf["mean"][-1], rel=0.02)


def test_a_checkpoint_does_not_grow_with_the_number_of_changes():
    def size(cycles):
        statistics = RunningStatistics(model := bar().compiled)
        statistics.add({"S": (values := loads(*[130, 90] * cycles))}, days(len(values)))
        statistics.state(4e9)
        return len(storage.dumps(storage.loads(model, storage.dumps(statistics))))

    assert size(40) < 1.2 * size(8)


def test_assessing_an_earlier_time_again_needs_no_new_audit(monkeypatch):
    audits, audit = [], Audit.__call__
    monkeypatch.setattr(Audit, "__call__", lambda self: audits.append(self) or audit(self))
    monitor = watched(values := loads(120))
    found = [level(monitor.assess(time=day(count - 1))) for count in (200, 200, 201, 202)]
    expected = [(values[:n].sum() + 25) / (n + 0.25) for n in (200, 200, 201, 202)]
    assert found == pytest.approx(expected, abs=0.002)
    assert len(audits) == 1
