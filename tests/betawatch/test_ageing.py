"""A member that loses strength in a straight line, for which all is known in closed form."""

from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

import betawatch as bw
from betawatch.assessment.result import Threshold
from betawatch.durations import YEAR
from tests.reference import normal
from tests.rig import beta_gap
from tests.updaters import settled, updater

BUILT = datetime(2000, 1, 1, tzinfo=UTC)
AGES, LOSSES = np.array([5.0, 12.0, 20.0]), np.array([0.8, 1.5, 2.7])
STD = (0.05**-2 + AGES @ AGES / 0.3**2) ** -0.5
MEAN = STD**2 * (0.1 / 0.05**2 + AGES @ LOSSES / 0.3**2)


def beta(age):
    return (8 - MEAN * age) / np.hypot(1, STD * age)


def age_of(time):
    return (time - BUILT) / YEAR


@pytest.fixture(params=["parameters", "variables"])
def asset(request):
    """The rate is a parameter, on the grid, or a variable of this structure, and simulated."""
    tables = {"parameters": {}, "variables": {"S": normal(2, 1)}}
    tables[request.param]["rate"] = normal(0.1, 0.05)
    model = bw.Model(
        limit_state="10 - rate * t - S",
        **tables,
        channels={"loss": {"measures": "rate * t", "noise": 0.3}},
        built=BUILT,
        horizon="30y",
    )
    times = [BUILT + age * YEAR for age in AGES]
    return updater(model, {"loss": LOSSES}, times, thresholds={"risk": Threshold("pf.mean", 1e-3)})


def test_each_reading_counts_at_its_own_age_and_pf_is_forecast(asset):
    allowed = 0.01 if asset.model.parameters else 0.05
    for age in (25, 28):
        got = settled(asset, BUILT + age * YEAR)
        assert (got.quality, got.age) == ("ok", pytest.approx(age, abs=0.01))
        assert beta_gap(got.pf.mean, ndtr(-beta(age))) <= allowed
    for time, pf in zip(got.forecast.times, got.forecast.pf["mean"], strict=True):
        assert beta_gap(pf, ndtr(-beta(age_of(time)))) <= 2 * allowed

    due = got.forecast.alerts["risk"]
    exact = brentq(lambda age: beta(age) + ndtri(1e-3), 20, 60)
    assert age_of(due.date) == pytest.approx(exact, abs=10 * allowed)
    assert due.years == pytest.approx(exact - 28, abs=10 * allowed)
    if asset.model.parameters:
        ends = (8 + ndtri(1e-3)) / (MEAN + STD * ndtri([0.95, 0.05]))
        assert [age_of(due.earliest), age_of(due.latest)] == pytest.approx(ends, abs=0.15)


def test_readings_of_an_ageing_asset_need_their_times(asset):
    with pytest.raises(bw.ReadingError, match='"times"'):
        asset.statistics.add({"loss": 1.0})


def test_a_law_with_a_kink_needs_few_nodes_and_is_right_to_the_horizon():
    model = bw.Model(
        limit_state="R * (1 - rate * max(t - coating, 0)**0.5) - S",
        parameters={"rate": normal(0.06, 0.015), "coating": normal(20, 5)},
        variables={"R": normal(10, 1), "S": normal(4, 1)},
        built=BUILT,
        horizon="40y",
    )
    got = bw.assess(model, time=BUILT + 15 * YEAR)
    z = np.linspace(-6, 6, 601)
    weights = np.exp(-(z**2 + z[:, None] ** 2) / 2)
    assert got.quality == "ok"
    assert got.method.nodes < 100
    for time, pf in zip(got.forecast.times, got.forecast.pf["mean"], strict=True):
        left = 1 - (0.06 + 0.015 * z[:, None]) * np.maximum(age_of(time) - 20 - 5 * z, 0) ** 0.5
        exact = np.average(ndtr((4 - 10 * left) / np.hypot(left, 1)), weights=weights)
        assert beta_gap(pf, exact) <= 0.03


def test_a_crack_whose_law_runs_out_counts_as_failed():
    model = bw.Model(
        limit_state="critical - (1 - rate * t)**-0.5",
        parameters={"rate": normal(0.02, 0.002)},
        variables={"critical": normal(2, 0.2)},
        built=BUILT,
        horizon="60y",
    )
    got = bw.assess(model, time=BUILT + 20 * YEAR)
    assert got.quality == "ok"
    assert got.forecast.pf["mean"][-1] > 0.999
    assert "undefined" in bw.assess(model, time=BUILT + 50 * YEAR).notes[0]


def test_assets_whose_parameters_differ_in_order_can_share_a_grid():
    def pile(*order):
        priors = {"rate": normal(0.1, 0.02), "bias": normal(0, 0.01)}
        return bw.Model(
            limit_state="R - 10 * rate - t / 15",
            parameters={name: priors[name] for name in order},
            variables={"R": normal(5, 1)},
            built=BUILT,
        )

    first, second = updater(pile("rate", "bias")), pile("bias", "rate")
    assert first.grid.fingerprint == updater(second).grid.fingerprint
    got = settled(updater(second, grid=first.grid), BUILT + 30 * YEAR)
    assert got.beta.predictive == pytest.approx((5 - 3) / np.hypot(1, 0.2), abs=0.01)


def test_an_asset_that_ages_faster_than_it_is_simulated_still_settles():
    model = bw.Model(
        limit_state="R - t / 1000",
        variables={"R": normal(3, 1)},
        built=BUILT,
        horizon="1s",
        analysis={"updating": "augmented"},
    )
    assert bw.assess(model).quality == "ok"


@pytest.mark.parametrize("spread", [0.002, 0.1])
def test_the_dates_of_a_fixed_limit_are_those_of_the_time_to_failure(spread):
    model = bw.Model(
        limit_state="20 - rate * t",
        parameters={"rate": {"distribution": "normal", "mean": 1, "std": spread}},
        built="2020-01-01",
    )
    thresholds = {"mean": Threshold("pf.mean", 0.01), "q90": Threshold("pf.q90", 0.5)}
    got = settled(updater(model, thresholds=thresholds), datetime(2026, 1, 1, tzinfo=UTC))
    mean, q90 = got.forecast.alerts.values()
    dates = {0.01: mean.date, 0.1: q90.date, 0.05: q90.earliest, 0.95: q90.latest}
    for chance, date in dates.items():
        age = (date - model.built).days / 365.25
        assert age == pytest.approx(20 / (1 - spread * ndtri(chance)), abs=0.15), chance


def test_the_age_is_exact_where_hours_matter():
    model = bw.Model(limit_state="R - t", variables={"R": normal(10, 0.001)}, built=BUILT)
    got = bw.assess(model, time=BUILT + 9.9968 * YEAR)
    assert got.beta.predictive == pytest.approx(3.2, abs=0.01)
