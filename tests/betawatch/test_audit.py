"""Errors are planted in each approximation, and the audit must find them."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import betawatch as bw
from betawatch.inference import adaptive, node_job
from betawatch.inference.direct.solver import PointSolver
from betawatch.inference.jobs import JobLoop
from betawatch.likelihood.coreset import Coreset
from betawatch.likelihood.evidence import Evidence
from betawatch.surrogate.grid import Grid
from tests.reference import normal
from tests.updaters import settled, updater

# β = 4 − m, and m is normal with a mean of 0.2 and a variance of 0.2 after these readings.
PLAIN = {
    "limit_state": "4 - X",
    "parameters": {"m": normal()},
    "variables": {"X": normal("m")},
    "channels": {"X": {"samples": "X"}},
}
READINGS = {"X": [0.5, -0.7, 1.0, 0.2]}
MEAN, Q90 = 3.8 / np.sqrt(1.2), 3.8 - ndtri(0.9) * np.sqrt(0.2)


def assess(**changes):
    return bw.assess(bw.Model(**PLAIN | changes), READINGS)


def assert_right(got, mean=MEAN, q90=Q90):
    assert got.quality == "ok", got.notes
    assert -ndtri([got.pf.mean, got.pf.q90]) == pytest.approx([mean, q90], abs=0.01)


def plant_in_surface(monkeypatch, error):
    """``error`` is a function of the grid's parameter values."""
    surface_at = Grid.surface_at

    def wrong(grid, u, theta):
        values = surface_at(grid, u, theta)
        return replace(values, beta=values.beta + error(theta[:, 0]))

    monkeypatch.setattr(Grid, "surface_at", wrong)


def test_a_sound_grid_is_kept_and_its_audit_finds_nothing():
    assert_right(got := assess())
    assert (got.method.updating, got.error.audit) == ("adaptive", 0)


@pytest.mark.parametrize(
    "error",
    [
        pytest.param(lambda m: 0.03 + 0 * m, id="too safe"),
        pytest.param(lambda m: -0.03 + 0 * m, id="too unsafe"),
        pytest.param(lambda m: 2.0 * (m > 1.3), id="in the tail"),
        pytest.param(lambda m: 0.5 * (m < -0.4), id="where it leaves the mean alone"),
    ],
)
def test_a_wrong_surface_is_replaced(monkeypatch, error):
    plant_in_surface(monkeypatch, error)
    assert_right(got := assess())
    assert got.method.updating == "direct"


def test_wrong_nodes_are_replaced(monkeypatch):
    solve = node_job.solve
    monkeypatch.setattr(
        node_job, "solve", lambda *given: replace(found := solve(*given), beta=found.beta + 0.04)
    )
    assert_right(assess())


def test_points_that_miss_the_posteriors_tail_are_replaced(monkeypatch):
    density = adaptive.log_standard_normal
    monkeypatch.setattr(
        adaptive, "log_standard_normal", lambda u: density(u) - 20 * np.maximum(u[:, 0] - 1, 0) ** 2
    )
    assert_right(assess())


def test_a_grid_that_the_model_asks_for_is_kept_and_says_how_wrong_it_is(monkeypatch):
    plant_in_surface(monkeypatch, lambda m: 0.1 + 0 * m)
    got = assess(analysis={"level": 3})
    assert (got.quality, got.method.updating) == ("unreliable", "adaptive")
    assert got.error.total == pytest.approx(0.1, abs=0.015)


@pytest.mark.parametrize("updating", ["adaptive", "direct"])
def test_a_wrong_summary_goes_into_the_error(monkeypatch, updating):
    """The log-likelihood lacks m / 2, which would move the posterior by 0.1."""
    monkeypatch.setattr(Evidence, "summary_gap", lambda _, at: at.theta.T / 2)
    got = assess(analysis={"updating": updating})
    assert got.quality == "unreliable"
    assert got.error.total == pytest.approx(0.1, abs=0.02)
    assert "summary of the readings" in got.notes[-1]


@pytest.mark.parametrize("slope", [1e3, np.nan])
def test_a_summary_that_is_wrong_beyond_all_the_points_is_no_small_error(monkeypatch, slope):
    monkeypatch.setattr(Evidence, "summary_gap", lambda _, at: slope * at.theta.T)
    assert bw.assess(bw.Model(**PLAIN), {"X": np.zeros(10_000)}).quality == "unreliable"


def test_a_wrong_short_summary_gives_way_to_the_readings(monkeypatch):
    monkeypatch.setattr(
        Coreset,
        "shortest",
        lambda own: own.copy(rows=own.rows[:5], weights=own.weights[:5], sample=((1.0, own),)),
    )
    channels = {"x": {"covariate": True}, "y": {"measures": "tanh(m * x)", "noise": 0.2}}
    x = np.linspace(0.1, 2, 40)
    got = bw.assess(bw.Model(**PLAIN | {"channels": channels}), {"x": x, "y": np.tanh(x / 2)})
    m = np.linspace(-1, 2, 3001)
    logs = -(m**2) / 2 - ((np.tanh(m[:, None] * x) - np.tanh(x / 2)) ** 2).sum(axis=1) / 0.08
    exact = -ndtri(np.average(ndtr(m - 4), weights=np.exp(logs)))
    assert (got.quality, got.beta.predictive) == ("ok", pytest.approx(exact, abs=0.005))


def test_form_keeps_its_figure_and_is_told_its_error():
    variables = {"X": normal(), "Y": normal()}
    model = {"limit_state": "4 - X - 0.1 * Y**2", "variables": variables}
    y = np.linspace(-9, 9, 4001)
    exact = -ndtri(np.average(ndtr(0.1 * y**2 - 4), weights=np.exp(-(y**2) / 2)))
    got = bw.assess(bw.Model(**model, analysis={"reliability": "form"}))
    assert (got.quality, got.beta.predictive) == ("unreliable", pytest.approx(4))
    assert got.error.total == pytest.approx(4 - exact, abs=0.015)
    assert "FORM does not suit" in got.notes[-1]


@pytest.mark.parametrize(("centre", "width"), [(0.7, 0.002), (-2.1, 0.01), (4.2, 0.1)])
def test_a_narrow_band_counts(centre, width):
    share = ndtr(centre + width) - ndtr(centre - width)
    model = bw.Model(
        limit_state=f"where(abs(m - {centre}) < {width}, 1, 5.5) - X",
        parameters={"m": normal()},
        variables={"X": normal()},
    )
    assert_right(bw.assess(model), -ndtri(share * ndtr(-1) + (1 - share) * ndtr(-5.5)), 5.5)


def test_a_fixed_limit_that_only_the_forecast_reaches_is_found():
    model = bw.Model(
        limit_state="limit - rate * t",
        parameters={"rate": normal(1, 0.02)},
        variables={"limit": normal(20, 0.001)},
        built="2020-01-01",
        horizon="10y",
    )
    got = bw.assess(model, time=datetime(2029, 1, 1, tzinfo=UTC))
    age = got.age + 10
    assert -ndtri(got.forecast.pf["mean"][-1]) == pytest.approx((20 / age - 1) / 0.02, abs=0.05)


def test_an_assessment_is_provisional_until_it_is_audited_and_again_after_a_move():
    live = updater(bw.Model(**PLAIN), READINGS)
    settled(live)
    live.statistics.add({"X": 0.25}, None)
    assert (live.assess().quality, live.jobs()) == ("ok", [])
    live.statistics.add({"X": 6.0}, None)
    assert live.assess().quality == "provisional"
    assert [job.unit for job in live.jobs()] == ["audits"]
    JobLoop().finish(live.jobs)
    assert live.assess().quality == "ok"


def test_a_posterior_that_drifts_into_a_band_stays_right():
    limit_state = "where(abs(m - 1.5) < 0.02, 2, 6) - X"
    monitor = bw.Monitor(bw.Model(**PLAIN | {"limit_state": limit_state}))
    values = [0.0] * 30 + [2.5] * 40
    monitor.add({"X": values[:30]})
    for count in range(31, len(values), 2):
        monitor.add({"X": values[count - 1 : count + 1]})
        mean, std = sum(values[: count + 1]) / (count + 2), (count + 2) ** -0.5
        share = ndtr((mean - 1.48) / std) - ndtr((mean - 1.52) / std)
        exact = -ndtri(share * ndtr(-0.51) + ndtr((mean - 6) / np.hypot(1, std)))
        got = monitor.assess()
        assert (got.quality, got.beta.predictive) == ("ok", pytest.approx(exact, abs=0.03)), count


def test_the_direct_method_weights_its_points_for_a_small_change():
    monitor = bw.Monitor(bw.Model(**PLAIN, analysis={"updating": "direct"}))
    monitor.add({"X": [0.2] * 48})
    monitor.assess()
    monitor.add({"X": 0.9})
    got, mean = monitor.assess(), (48 * 0.2 + 0.9) / 50
    assert got.method.integration == "reweighted"
    assert_right(got, (4 - mean) / np.sqrt(1.02), 4 - mean - ndtri(0.9) * np.sqrt(0.02))


@pytest.mark.parametrize("seed", range(3))
def test_weighting_anew_moves_an_even_chance_the_right_way(seed):
    model = bw.Model(
        limit_state="0.02 - m",
        parameters={"m": normal()},
        channels={"y": {"measures": "m", "noise": 5}},
        analysis={"seed": seed},
    )
    (monitor := bw.Monitor(model)).assess()
    monitor.add({"y": 8.0})
    assert monitor.assess().pf.mean == pytest.approx(ndtr((8 / 26 - 0.02) / 0.9806), abs=0.01)


def test_a_remote_risk_is_audited_again_before_it_has_grown():
    model = bw.Model(
        limit_state="5 + 0.05 * m - X - 30 * exp(-((m - 4.9) / 0.002)**2)",
        parameters={"m": normal()},
        variables={"X": normal()},
        channels={"y": {"measures": "m", "noise": 10}},
    )
    (monitor := bw.Monitor(model)).assess()
    monitor.add({"y": [12.0] * 4})
    m, mean, std = np.linspace(-8, 8, 400_001), 0.48 / 1.04, 1.04**-0.5
    pf = ndtr(30 * np.exp(-(((m - 4.9) / 0.002) ** 2)) - 5 - 0.05 * m)
    exact = np.average(pf, weights=np.exp(-(((m - mean) / std) ** 2) / 2))
    assert monitor.assess().beta.predictive == pytest.approx(-ndtri(exact), abs=0.02)


def test_a_state_and_a_driver_give_each_point_its_own_beta():
    model = bw.Model(
        limit_state="where(u < 0.3, 2, 4) - X",
        parameters={"m": normal(), "u": bw.Uniform(lower=0, upper=1)},
        variables={"X": normal("m")},
    ).compiled
    theta = model.theta(np.random.default_rng(0).standard_normal((3000, 2)))
    found = PointSolver(model)(theta, 0.0)
    assert found.beta == pytest.approx(np.where(theta[:, 1] < 0.3, 2, 4) - theta[:, 0], abs=0.005)
    assert not found.cost.any()


def test_a_hundred_members_each_have_their_own_parameter():
    members, d = range(100), np.random.default_rng(0).normal(10, 0.5, 100)
    model = bw.Model(
        modes={f"m{i}": f"30 * d{i} - S" for i in members},
        parameters={f"d{i}": normal(10, 1) for i in members},
        variables={"S": normal(170, 20)},
        channels={f"u{i}": {"measures": f"d{i}", "noise": 0.5} for i in members},
    )
    got = bw.assess(model, {f"u{i}": d[i] for i in members})
    load = np.linspace(170, 370, 2001)
    survival = ndtr((30 * (2 + 0.8 * d[:, None]) - load) / (30 * np.sqrt(0.2))).prod(axis=0)
    exact = np.trapezoid((1 - survival) * np.exp(-(((load - 170) / 20) ** 2) / 2), load) / 50.133
    assert (got.quality, got.beta.predictive) == ("ok", pytest.approx(-ndtri(exact), abs=0.01))
    assert max(got.importance.modes, key=got.importance.modes.get) == f"m{d.argmin()}"


def test_a_program_is_checked_at_nodes_where_the_posterior_lies_and_says_so():
    """The readings put the posterior inside a band that no node of the prior's grid is in."""
    model = bw.Model(
        limit_state=bw.Function(call=lambda X: 5 - X, vectorised=True),
        parameters={"m": normal()},
        variables={"X": normal("where(abs(m - 0.42) < 0.04, 2, 0)")},
        channels={"m": {"measures": "m", "noise": 0.004}},
    )
    got = bw.assess(model, {"m": 0.42})
    assert_right(got, 3, 3)
    assert "is unchecked" in got.notes[-1]


def test_a_program_with_a_fixed_limit_is_unreliable_until_it_is_simulated():
    model = {
        "limit_state": bw.Function(call=lambda X: 3 - X, vectorised=True),
        "parameters": {"m": normal()},
        "variables": {"X": normal("m", 1e-4)},
    }
    assert bw.assess(bw.Model(**model)).quality == "unreliable"
    got = bw.assess(bw.Model(**model, analysis={"updating": "direct"}))
    assert (got.quality, got.beta.predictive) == ("ok", pytest.approx(3, abs=0.01))
