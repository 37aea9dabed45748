"""A member that loses strength in a straight line, for which all is known in closed form."""

from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

import betawatch as bw
from betawatch.durations import YEAR
from betawatch.updating.assessment import Threshold
from tests.reference import normal
from tests.rig import beta_gap

BUILT = datetime(2000, 1, 1, tzinfo=UTC)
AGES, LOSSES = np.array([5.0, 12.0, 20.0]), np.array([0.8, 1.5, 2.7])
STD = (0.05**-2 + AGES @ AGES / 0.3**2) ** -0.5
MEAN = STD**2 * (0.1 / 0.05**2 + AGES @ LOSSES / 0.3**2)


def beta(age):
    return (8 - MEAN * age) / np.hypot(1, STD * age)


def age_of(time):
    return (time - BUILT) / YEAR


@pytest.fixture(params=["parameters", "variables"])
def monitor(request):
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
    monitor = bw.Monitor(model, thresholds={"risk": Threshold("pf.mean", 1e-3)})
    monitor.add({"loss": LOSSES}, times=[BUILT + age * YEAR for age in AGES])
    return monitor


def test_each_reading_counts_at_its_own_age_and_pf_is_forecast(monitor):
    allowed = 0.01 if monitor.model.parameters else 0.05
    for age in (25, 28):
        got = monitor.assess(time=BUILT + age * YEAR)
        assert (got.quality, got.age) == ("ok", pytest.approx(age, abs=0.01))
        assert beta_gap(got.pf.mean, ndtr(-beta(age))) <= allowed
    for time, pf in zip(got.forecast.times, got.forecast.pf["mean"], strict=True):
        assert beta_gap(pf, ndtr(-beta(age_of(time)))) <= 2 * allowed

    due = got.forecast.alerts["risk"]
    exact = brentq(lambda age: beta(age) + ndtri(1e-3), 20, 60)
    assert age_of(due.date) == pytest.approx(exact, abs=10 * allowed)
    assert due.years == pytest.approx(exact - 28, abs=10 * allowed)
    if monitor.model.parameters:
        ends = (8 + ndtri(1e-3)) / (MEAN + STD * ndtri([0.95, 0.05]))
        assert [age_of(due.earliest), age_of(due.latest)] == pytest.approx(ends, abs=0.15)


def test_readings_of_an_ageing_asset_need_their_times(monitor):
    with pytest.raises(bw.ReadingError, match='"times"'):
        monitor.add({"loss": 1.0})
