import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

import betawatch as bw
from benchmarks.brute_force import Truth, lognormal, miss
from benchmarks.calibration import trials
from benchmarks.subjects import SUBJECTS, bar, glass, wall
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.series import storage
from betawatch.series.statistics import RunningStatistics
from betawatch.surrogate.grid import Grid
from tests.reference import normal
from tests.updaters import settled, updater

WALL = wall()


def check(model, truth, readings, allowed=0.01):
    got = bw.assess(model, readings)
    assert got.quality == "ok", got.notes
    assert miss(got, truth.figures(readings)) <= allowed
    return got


def sum_of_loads(count, weights=None):
    """Normal priors on normal means, for which the posterior of β is normal."""
    weights = np.ones(count) if weights is None else weights
    names, capacity = [f"x{i}" for i in range(count)], 6 * float(np.linalg.norm(weights))
    model = bw.Model(
        limit_state=f"{capacity}"
        + "".join(f" - {w} * {x}" for w, x in zip(weights, names, strict=True)),
        parameters={f"mu_{x}": normal() for x in names},
        variables={x: normal(f"mu_{x}", 2) for x in names},
        channels={x: {"samples": x} for x in names},
    )

    def exact(values):
        variance = 1 / (1 + len(values) / 4)
        mean = 3 - weights @ values.sum(axis=0) / 4 * variance / (capacity / 3)
        std = variance**0.5 / 2
        return {"mean": ndtr(-mean / np.hypot(1, std)), "q95": ndtr(-mean + std * ndtri(0.95))}

    return model, names, exact


@pytest.mark.parametrize("name", SUBJECTS)
def test_simulated_structures_match_brute_force(name):
    assert all(each.ok and each.miss <= 0.01 for each in trials(SUBJECTS[name](), 2, seed=100))


def test_the_bar_stays_exact_from_one_reading_to_a_million():
    subject, values = bar(), np.random.default_rng(0).normal(38.5, 7, 10**6)
    monitor, done = bw.Monitor(subject.model), 0
    for count in [1, 2, 3, *10 ** np.arange(1, 7)]:
        monitor.add({"S": values[done:count]})
        done = count
        assert miss(monitor.assess(), subject.truth.figures({"S": values[:count]})) <= 0.01


def test_six_parameters_stay_exact_one_reading_at_a_time_and_then_to_a_million():
    model, names, exact = sum_of_loads(6)
    values, monitor, done = (
        np.random.default_rng(0).normal(0.4, 2, (10**6, 6)),
        bw.Monitor(model),
        0,
    )
    for count in [*range(1, 40), 1000, 10**6]:
        monitor.add(dict(zip(names, values[done:count].T, strict=True)))
        done = count
        assert miss(monitor.assess(), exact(values[:count])) <= 0.01


def test_twenty_parameters_of_which_few_matter_take_few_nodes():
    model, names, exact = sum_of_loads(20, 0.5 ** np.arange(20))
    values = np.random.default_rng(0).normal(0.5, 2, (30, 20))
    got = bw.assess(model, dict(zip(names, values.T, strict=True)))
    assert miss(got, exact(values)) <= 0.01
    assert got.method.nodes < 500
    assert got.importance.parameters["mu_x0"] == pytest.approx(0.75, abs=0.02)
    assert got.importance.variables["x1"] == pytest.approx(0.1875, abs=0.005)


@pytest.mark.parametrize("mean", [19, 51])
@pytest.mark.parametrize("count", [20, 5000])
def test_readings_eight_prior_deviations_away_settle(mean, count):
    subject = bar()
    check(subject.model, subject.truth, {"S": np.random.default_rng(0).normal(mean, 7, count)})


@pytest.mark.parametrize(("mu", "sigma"), [(3.2, 0.25), (-0.8, 0.25), (1.6, 2)])
def test_the_grid_follows_a_curved_beta_far_from_the_prior(mu, sigma):
    subject = wall()
    check(subject.model, subject.truth, subject.simulate(np.random.default_rng(0), 500, mu, sigma))


def test_a_posterior_on_the_edge_of_a_bounded_prior():
    subject = glass()
    check(subject.model, subject.truth, subject.simulate(np.random.default_rng(0), 2000, 55, 0.24))


@pytest.mark.parametrize("count", [3, 3000])
def test_a_posterior_with_two_modes(count):
    model = bw.Model(
        limit_state="R - a",
        parameters={"a": normal(0.2, 1)},
        variables={"R": normal(4, 1), "y": normal("a**2", 0.5)},
        channels={"y": {"samples": "y"}},
    )
    truth = Truth(
        [stats.norm(0.2, 1)],
        lambda x, a: -len(x["y"]) * (x["y"].mean() - a**2) ** 2 / 0.5,
        lambda a: ndtr(a - 4),
    )
    check(model, truth, {"y": np.full(count, 2.25)})


def test_a_curved_ridge_is_found_by_tempering():
    model = bw.Model(
        limit_state="R - a",
        parameters={"a": normal(), "b": normal()},
        variables={"R": normal(4, 1), "y": normal("a**2 + b**2", 0.5)},
        channels={"y": {"samples": "y"}},
    )
    got = settled(updater(model, {"y": np.full(400, 2.0)}, audits=False))
    mean = integrate.quad(lambda angle: ndtr(2**0.5 * np.cos(angle) - 4), 0, np.pi)[0] / np.pi
    assert (got.quality, got.method.integration) == ("ok", "tempered sampling")
    assert miss(got, {"mean": mean, "q75": ndtr(1 - 4)}) <= 0.015


def test_correlated_channels_of_any_family_use_their_joint_likelihood():
    model = bw.Model(
        limit_state="12 - x",
        parameters={"mu": normal(5, 1)},
        variables={"x": normal("mu", 2), "y": bw.Uniform(lower=0, upper=1)},
        correlation=[["x", "y", 0.8]],
        channels={"x": {"samples": "x"}, "y": {"samples": "y"}},
    )
    rho = 0.8 * np.sqrt(np.pi / 3)  # the copula's coefficient for a normal and a uniform variable

    def log_likelihood(readings, mu):
        given_y = stats.norm(mu[:, None] + 2 * rho * ndtri(readings["y"]), 2 * np.sqrt(1 - rho**2))
        return given_y.logpdf(readings["x"]).sum(axis=1)

    truth = Truth([stats.norm(5, 1)], log_likelihood, lambda mu: ndtr((mu - 12) / 2))
    check(model, truth, {"x": np.array([7, 5.5, 6]), "y": np.array([0.3, 0.1, 0.5])})


def test_correlated_parameters_inform_each_other():
    model = bw.Model(
        limit_state="R - a",
        parameters={"a": normal(), "b": normal()},
        variables={"R": normal(3, 1), "y": normal("b", 1)},
        correlation=[["a", "b", 0.8]],
        channels={"y": {"samples": "y"}},
    )
    got = bw.assess(model, {"y": 2})
    assert (got.parameters["a"].mean, got.parameters["a"].std) == pytest.approx(
        (0.8, 0.68**0.5), abs=0.005
    )
    assert miss(got, {"mean": ndtr(-2.2 / 1.68**0.5)}) <= 0.01


@given(st.randoms(use_true_random=True), st.lists(st.integers(1, 2999), max_size=6))
def test_order_batching_and_restarts_do_not_change_the_likelihood(random, cuts):
    model, values = WALL.model.compiled, np.random.default_rng(0).gumbel(1.5, 0.2, 3000)
    theta = np.array([[1.6, 0.25], [1.62, 0.26], [1.61, 0.24]])
    record = RunningStatistics(model)
    for part in np.split(values[random.sample(range(3000), 3000)], sorted(set(cuts))):
        record.add({"level": part})
        record = storage.loads(model, storage.dumps(record))
    evidence = record.plain
    expected = WALL.truth.log_likelihood({"level": values}, *theta.T)
    assert np.diff(evidence.log_likelihood(ParameterBatch(model, theta))) == pytest.approx(
        np.diff(expected), abs=1e-3
    )


def test_an_assessment_is_provisional_until_the_nodes_come_and_a_stored_grid_needs_none():
    settled(first := updater(WALL.model))
    first.statistics.add(readings := WALL.simulate(np.random.default_rng(0), 500, 1.6, 2))
    assert first.assess().quality == "provisional"
    without_solver = {"can_solve": False, "audits": False}
    stuck = updater(WALL.model, readings, grid=first.grid, **without_solver).assess()
    assert stuck.quality == "unreliable"
    final = settled(first)
    grid = Grid.loads(WALL.model.compiled, first.grid.dumps())
    again = updater(WALL.model, readings, grid=grid, **without_solver).assess()
    assert (again.quality, again.pf) == ("ok", final.pf)


def test_a_reading_outside_valid_is_not_counted_and_an_impossible_one_is_owned_up_to():
    model = glass().model
    assert bw.assess(model, {"R": [70, -1]}).quality == "unreliable"
    guarded = model.model_copy(update={"channels": {"R": {"samples": "R", "valid": [0, 200]}}})
    got = bw.assess(guarded, {"R": [70, -1]})
    assert (got.quality, got.readings) == ("ok", 1)


def test_pdf_cdf_and_quantiles_describe_one_distribution():
    got, prior = bw.assess(bar().model), lognormal(35, 2)
    pf = np.array([0.02, 0.04, 0.08])
    mu = 50 + np.hypot(5, 7) * ndtri(pf)
    assert got.cdf(pf) == pytest.approx(prior.cdf(mu), abs=0.002)
    assert got.pdf(pf) == pytest.approx(
        prior.pdf(mu) * np.hypot(5, 7) / stats.norm.pdf(ndtri(pf)), rel=0.01
    )
    assert got.quantile(0.9) == pytest.approx(got.pf.q90)


def test_a_posterior_just_beyond_the_nodes_of_a_bent_surface_is_exact():
    model = bw.Model(
        limit_state="3 + m + 0.02 * m**2 - X",
        parameters={"m": normal()},
        variables={"X": normal()},
        channels={"y": {"measures": "m", "noise": 0.05}},
    )
    got = settled(updater(model, {"y": 3.05 * 1.0025}, audits=False))
    assert -ndtri(got.pf.q50) == pytest.approx(6.05 + 0.02 * 3.05**2, abs=0.005)
