"""The likelihood on a batch of points that is kept: exact, and cheap to ask for again."""

import pickle

import numpy as np
import pytest
from scipy import stats

import betawatch as bw
from betawatch.likelihood.columns import read_columns
from betawatch.likelihood.draws import Draws
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.series.statistics import RunningStatistics
from tests.reference import normal

A, B, SIGMA = THETA = np.array([[5.0, 5.1, 4.8], [0.5, 0.4, 0.7], [1.0, 1.2, 0.9]])[..., None]


def model_with(channels, variables=None, **keys):
    return bw.Model(
        limit_state="9 - S",
        parameters={"a": normal(5), "b": normal(), "sigma": bw.Lognormal(mean=1, std=0.2)},
        variables={"S": normal("a", "sigma")} | (variables or {}),
        channels=channels,
        **keys,
    ).compiled


def points(model):
    return ParameterBatch(model, THETA[..., 0].T)


def gumbel():
    scale = SIGMA * 6**0.5 / np.pi
    return stats.gumbel_r(A - np.euler_gamma * scale, scale)


def lognormal():
    spread = np.sqrt(np.log1p((SIGMA / A) ** 2))
    return stats.lognorm(spread, scale=A * np.exp(-(spread**2) / 2))


@pytest.mark.parametrize(
    ("family", "noise", "exact"),
    [
        ("normal", None, stats.norm(A, SIGMA)),
        ("normal", 0.5, stats.norm(A, np.hypot(SIGMA, 0.5))),
        ("lognormal", None, lognormal()),
        ("gumbel", None, gumbel()),
    ],
)
def test_a_kept_batch_follows_the_normalised_likelihood_of_two_like_channels(family, noise, exact):
    channel = {"samples": "S", "noise": noise}
    model = model_with(
        {"x": channel, "y": channel}, {"S": normal("a", "sigma") | {"distribution": family}}
    )
    statistics, at = RunningStatistics(model), points(model)
    values = np.random.default_rng(0).uniform(3, 8, (2, 500))
    for end in range(5, 501, 5):
        statistics.add(dict(zip("xy", values[:, end - 5 : end], strict=True)))
        got = statistics.state(0).evidence.log_likelihood(at)
        assert got == pytest.approx(exact.logpdf(values[:, :end].ravel()).sum(axis=1), abs=1e-5)


def test_correlated_normal_draws_have_their_joint_density():
    model = model_with(
        {"x": {"samples": "S"}, "y": {"samples": "U"}},
        {"U": normal("b", 2)},
        correlation=[["S", "U", -0.6]],
    )
    values = np.random.default_rng(0).normal(3, 2, (100, 2))
    evidence = Evidence(model)
    evidence.add(read_columns(model, dict(zip("xy", values.T, strict=True))), {})
    exact = [
        stats.multivariate_normal([a, b], [[s * s, -1.2 * s], [-1.2 * s, 4]]).logpdf(values).sum()
        for a, b, s in THETA[..., 0].T
    ]
    assert evidence.log_likelihood(points(model)) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("channel", [{"samples": "S"}, {"measures": "a + b * T", "noise": "sigma"}])
def test_ten_million_readings_far_from_zero_lose_no_digits(channel):
    model = model_with({"x": channel, "T": {"covariate": True}})
    theta = np.array([[1e6, 1e3, 1], [1e6 + 1e-3, 1e3, 1.001]])
    rng, evidence, at = np.random.default_rng(0), Evidence(model), ParameterBatch(model, theta)
    temperature = rng.uniform(0, 30, 10_000) * ("measures" in channel)
    values = 1e6 + 1e3 * temperature + rng.standard_normal(10_000)
    for _ in range(1000):
        evidence.add(read_columns(model, {"x": values}), {"T": temperature})
        got = evidence.log_likelihood(at)
    exact = [1000 * stats.norm(a + b * temperature, s).logpdf(values).sum() for a, b, s in theta]
    assert got == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize(
    ("source", "response"),
    [
        ("a + b * sin(9 * T)", lambda t: A + B * np.sin(9 * t)),
        ("sqrt(a) * (1 - b * (T - 10))", lambda t: np.sqrt(A) * (1 - B * (t - 10))),
        ("-(a - T) * (T - b) / (a * T)", lambda t: -(A - t) * (t - B) / (A * t)),
        ("wave - b * max(T, 20) + 2", lambda t: A * np.cos(t) - B * np.maximum(t, 20) + 2),
        ("a * sin(2 * pi * (T - b) / 7)", lambda t: A * np.sin(2 * np.pi * (t - B) / 7)),
        ("cos(b - T) + exp(a - T / 99)", lambda t: np.cos(B - t) + np.exp(A - t / 99)),
        (
            "where(T > 99, a * log(T - 99), b)",
            lambda t: np.where(t > 99, A * np.log(abs(t - 99)), B),
        ),
        ("where(a > 5, b * T, -a)", lambda t: np.where(A > 5, B * t, -A)),
        ("(a - T / 99)**2 + abs(b * cos(T))", lambda t: (A - t / 99) ** 2 + abs(B * np.cos(t))),
        ("sqrt(a * abs(T)) - log(b * sqrt(T))", lambda t: np.sqrt(A * t) - np.log(B * t**0.5)),
    ],
)
def test_a_response_that_is_linear_in_its_unknowns_is_summarised_exactly(source, response):
    channels = {"x": {"measures": source, "noise": "sigma"}, "T": {"covariate": True}}
    model = model_with(channels, expressions={"wave": "a * cos(T)"})
    rng, statistics = np.random.default_rng(0), RunningStatistics(model)
    temperature, values = rng.uniform(1, 500, 3000), rng.normal(5, 1, 3000)
    statistics.add({"x": values, "T": temperature})
    evidence = pickle.loads(pickle.dumps(statistics.state(0).evidence))  # as to a worker
    exact = stats.norm(response(temperature), SIGMA).logpdf(values).sum(axis=1)
    assert evidence.log_likelihood(points(model)) == pytest.approx(exact, rel=1e-11)
    assert evidence.summary_gap(points(model)) is None


@pytest.mark.parametrize(
    ("channel", "variable", "exact"),
    [
        (
            {"measures": "a + b * T", "noise": "sigma * T"},
            None,
            lambda t: stats.norm(A + B * t, SIGMA * t),
        ),
        (
            {"measures": "-a * T", "noise": {"std": "b", "relative": True}},
            None,
            lambda t: stats.norm(-A * t, A * B * t),
        ),
        (
            {"samples": "X", "noise": "b"},
            normal("a * T", "sigma"),
            lambda t: stats.norm(A * t, np.hypot(B, SIGMA)),
        ),
        (
            {"samples": "X"},
            bw.Normal(mean="a * T", cov="sigma"),
            lambda t: stats.norm(A * t, A * SIGMA * t),
        ),
        (
            {"samples": "X"},
            bw.Lognormal(log_mean="log(a) + b * T", log_std="sigma"),
            lambda t: stats.lognorm(SIGMA, scale=A * np.exp(B * t)),
        ),
        (
            {"samples": "X"},
            bw.Lognormal(mean="a * sqrt(T)", cov="sigma"),
            lambda t: stats.lognorm(
                np.log1p(SIGMA**2) ** 0.5, scale=A * np.sqrt(t / (1 + SIGMA**2))
            ),
        ),
    ],
)
def test_so_are_draws_and_noise_that_scale_with_a_covariate(channel, variable, exact):
    model = model_with({"x": channel, "T": {"covariate": True}}, {"X": variable or normal()})
    rng, evidence = np.random.default_rng(0), Evidence(model)
    temperature, values = rng.uniform(1, 2, 3000), rng.uniform(3, 8, 3000)
    evidence.add(read_columns(model, {"x": values}), {"T": temperature})
    expected = exact(temperature).logpdf(values).sum(axis=1)
    assert evidence.log_likelihood(points(model)) == pytest.approx(expected, rel=1e-11)
    assert evidence.summary_gap(points(model)) is None


@pytest.mark.parametrize(
    ("source", "noise", "exact"),
    [
        ("a * exp(b * T)", 1, lambda t: stats.norm(A * np.exp(B * t), 1)),
        ("a / (b + T)", 1, lambda t: stats.norm(A / (B + t), 1)),
        ("a + b * T", "sigma + T", lambda t: stats.norm(A + B * t, SIGMA + t)),
    ],
)
def test_any_other_response_is_summarised_closely(source, noise, exact):
    model = model_with({"x": {"measures": source, "noise": noise}, "T": {"covariate": True}})
    rng, statistics, at = np.random.default_rng(0), RunningStatistics(model), points(model)
    temperature, values = rng.uniform(1, 2, 600), rng.normal(5, 1, 600)
    for end in range(20, 601, 20):
        statistics.add({"x": values[end - 20 : end], "T": temperature[end - 20 : end]})
        expected = exact(temperature[:end]).logpdf(values[:end]).sum(axis=1)
        assert statistics.state(0).evidence.log_likelihood(at) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("keys", [{}, {"memory": "1h"}, {"correlation_time": "5s"}])
def test_a_new_reading_costs_a_kept_batch_one_density(keys, monkeypatch):
    model = model_with({"x": {"samples": "S", **keys}}, {"S": bw.Gumbel(mean="a", std="sigma")})
    statistics, at, counts = RunningStatistics(model), points(model), []
    values, densities = np.random.default_rng(0).gumbel(5, 1, 5100), Draws.log_densities

    def counted(term, batch, rows, *shares):
        if batch is at:
            counts[-1] += len(rows)
        return densities(term, batch, rows, *shares)

    monkeypatch.setattr(Draws, "log_densities", counted)
    statistics.add({"x": values[:5000]}, np.arange(5000))
    for time in range(5000, 5100):
        counts.append(0)
        statistics.add({"x": values[time]}, time)
        evidence = statistics.state(time).evidence
        got = evidence.log_likelihood(at)
    assert np.quantile(counts, 0.9) == 1
    assert got == pytest.approx(evidence.log_likelihood(points(model)), abs=1e-4)


def test_a_kept_batch_takes_in_data_sets_one_by_one():
    model = model_with({"x": {"samples": ["S"]}})
    statistics, at, exact = RunningStatistics(model), points(model), 0
    for estimate in (4.0, 5.5, 7.0):
        statistics.add({"x": {"estimate": [estimate], "covariance": [[0.25]]}})
        exact += stats.norm(A, np.hypot(SIGMA, 0.5)).logpdf(estimate)[:, 0]
        assert statistics.state(0).evidence.log_likelihood(at) == pytest.approx(exact)


def test_the_evidence_of_one_moment_is_not_changed_by_later_readings():
    model = model_with({"x": {"samples": "S"}})
    statistics, at = RunningStatistics(model), points(model)
    statistics.add({"x": 4.0})
    earlier = statistics.state(0).evidence
    statistics.add({"x": [6.0, 7.0]})
    statistics.state(0).evidence.log_likelihood(at)
    assert earlier.log_likelihood(at) == pytest.approx(stats.norm(A, SIGMA).logpdf(4)[:, 0])
