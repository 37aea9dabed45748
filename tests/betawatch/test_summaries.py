"""Summaries that are not exact: how close they are, and that their audit sees when they are not."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import betawatch as bw
from betawatch.likelihood import condensed, reduction
from betawatch.likelihood.columns import read_columns
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.series.statistics import RunningStatistics
from tests.reference import normal
from tests.rig import beta_gap

COUNT = 5000
RNG = np.random.default_rng(0)
T, U = RNG.uniform(0, 10, (2, COUNT))
TRUTH = np.array([3, 0.5, 4])
THETA = TRUTH + [0.02, 0.005, 0.002] * RNG.standard_normal((20, 3))  # about as wide as a posterior


def summarised(channel, values, variable=None, size=COUNT):
    model = bw.Model(
        limit_state="9 - S",
        parameters={"a": normal(2, 2), "b": normal(0.4, 0.3), "c": normal(4.2, 0.5)},
        variables={"S": normal("a", 1), "X": variable or normal()},
        channels={"T": {"covariate": True}, "U": {"covariate": True}, "x": channel},
    ).compiled
    evidence = Evidence(model)
    for start in range(0, len(values), size):
        part = slice(start, start + size)
        evidence.add(read_columns(model, {"x": values[part]}), {"T": T[part], "U": U[part]})
    return evidence


def error_and_audit(evidence, exact, theta=THETA):
    at = ParameterBatch(evidence.model, theta)
    error = np.array([exact(*each) for each in theta]) - evidence.log_likelihood(at)
    return error, evidence.summary_gap(at)[0]


def noisy(response, seed=1):
    values = response(*TRUTH) + np.random.default_rng(seed).standard_normal(COUNT)
    return values, lambda *theta: stats.norm(response(*theta)).logpdf(values).sum()


@pytest.mark.parametrize(
    ("source", "response", "tolerance"),
    [
        ("a * T**b * exp(-U / c)", lambda a, b, c: a * T**b * np.exp(-U / c), 1e-4),
        ("a + b * max(T - c, 0)", lambda a, b, c: a + b * np.maximum(T - c, 0), 0.05),
        ("a * sin(20 * T / c + b)", lambda a, b, c: a * np.sin(20 * T / c + b), 1e-3),
    ],
)
def test_a_response_that_is_not_linear_is_summarised_closely(source, response, tolerance):
    values, exact = noisy(response)
    evidence = summarised({"measures": source, "noise": 1}, values, size=700)
    evidence = Evidence.loads(evidence.model, pickle.loads(pickle.dumps(evidence)).dumps())
    error, audit = error_and_audit(evidence, exact)
    assert max(error.std(), audit.std()) < tolerance
    assert all(len(term.merged().rows) <= 2048 for term in evidence.terms.values())


@pytest.mark.parametrize("size", [COUNT, 300])
@pytest.mark.parametrize(
    ("source", "response"),
    [
        ("a + b * sqrt(T)", lambda a, b, c: a + b * np.sqrt(T)),
        ("a + b * sin(T + c) * U", lambda a, b, c: a + b * np.sin(T + c) * U),
    ],
)
def test_few_exact_bounds_rule_out_what_all_of_them_do(source, response, size):
    limits = response(*TRUTH) + np.random.default_rng(2).exponential(50, COUNT)
    evidence = summarised({"measures": source}, [{"below": x} for x in limits], size=size)
    theta = TRUTH + 0.004 * np.random.default_rng(3).standard_normal((200, 3))
    holds = np.array([(response(*each) < limits).all() for each in theta])
    assert 0.1 < holds.mean() < 0.9
    assert (
        np.isfinite(evidence.log_likelihood(ParameterBatch(evidence.model, theta))) == holds
    ).all()
    (term,) = evidence.terms.values()
    assert len(term.summary.weights) < COUNT / 2
    assert evidence.size == COUNT


def test_detections_with_a_covariate_are_summarised_closely():
    found = RNG.random(COUNT) < expit(0.5 * T - 3)
    evidence = summarised({"detects": "1 / (1 + exp(a - b * T))"}, found)
    error, audit = error_and_audit(
        evidence, lambda a, b, c: stats.bernoulli(expit(b * T - a)).logpmf(found).sum()
    )
    assert max(np.abs(error).max(), np.abs(audit).max()) < 1e-4


@pytest.mark.parametrize("trend", [0, 1])
def test_a_support_that_moves_ends_exactly_at_the_extreme_reading(trend):
    values = 3 + 0.5 * trend * T + 4 * np.random.default_rng(2).weibull(1.2, COUNT)
    variable = bw.Weibull(location="a + b * T" if trend else "a", scale="c", shape=1.2)
    evidence = summarised({"samples": "X"}, values, variable, size=1000)
    edges = (values - THETA[:, 1:2] * trend * T).min(axis=1)
    theta = np.column_stack([edges - np.geomspace(1e-6, 0.02, len(THETA)), THETA[:, 1:]])
    error, audit = error_and_audit(
        evidence,
        lambda a, b, c: stats.weibull_min(1.2, a + b * trend * T, c).logpdf(values).sum(),
        theta,
    )
    assert max(error.std(), audit.std()) < 0.01
    theta[:, 0] = edges + 1e-6
    assert (evidence.log_likelihood(ParameterBatch(evidence.model, theta)) == -np.inf).all()


def gumbel_draws(count):
    values = np.random.default_rng(3).gumbel(3, 0.5, count)
    evidence = summarised({"samples": "X"}, values, bw.Gumbel(location="a", scale="b"), count // 5)
    return evidence, lambda a, b, c: stats.gumbel_r(a, b).logpdf(values).sum()


def power_law(count=COUNT):
    values, exact = noisy(lambda a, b, c: a * T**b)
    return summarised({"measures": "a * T**b", "noise": 1}, values), exact


def test_a_sound_summary_of_very_many_draws_passes_its_audit():
    near = TRUTH + (THETA - TRUTH) / 5
    error, audit = error_and_audit(*gumbel_draws(100_000), near)
    assert max(error.std(), audit.std()) < 0.002


@pytest.mark.parametrize("make", [gumbel_draws, power_law])
@pytest.mark.parametrize("fault", ["shifted values", "lost rows", "uneven weights"])
def test_the_audit_measures_an_error_that_is_planted_in_a_summary(make, fault):
    evidence, exact = make(COUNT)
    ((key, term),) = evidence.terms.items()
    rows, weights = term.merged().rows.copy(), term.merged().weights.copy()
    if fault == "shifted values":
        rows[:, -1] += 0.01
    elif fault == "lost rows":
        weights[rows[:, -1] > np.quantile(rows[:, -1], 0.8)] = 0
    else:
        weights[::2] *= 1.2
    evidence.terms = {key: term.of(((1.0, term.merged().copy(rows=rows, weights=weights)),))}
    error, audit = error_and_audit(evidence, exact)
    assert error.std() > 0.1
    assert audit == pytest.approx(error, abs=0.01)


def test_the_audit_sees_bins_that_are_too_coarse(monkeypatch):
    monkeypatch.setattr(
        condensed,
        "_two_point_rules",
        lambda y, weights, first: (
            np.add.reduceat(weights * y, first[::30]) / np.add.reduceat(weights, first[::30]),
            np.add.reduceat(weights, first[::30]),
        ),
    )
    error, audit = error_and_audit(*gumbel_draws(COUNT))
    assert error.std() > 0.1
    assert audit == pytest.approx(error, abs=0.01)


def test_the_audit_sees_trials_that_miss_though_its_sample_has_the_same_fault(monkeypatch):
    monkeypatch.setattr(reduction.Reduction, "_search", lambda *_: np.zeros((200, 2)))
    error, audit = error_and_audit(*power_law())
    assert min(error.std(), audit.std()) > 1


def test_a_simulation_of_this_very_structure_works_from_a_coreset():
    values, _ = noisy(lambda a, b, c: a * T**b)
    model = bw.Model(
        limit_state="S - A * 12**B",
        variables={"A": normal(2, 2), "B": normal(0.4, 0.3), "S": normal(10.55, 0.05)},
        channels={"T": {"covariate": True}, "x": {"measures": "A * T**B", "noise": 1}},
    )
    got = bw.assess(model, {"x": values, "T": T})
    a, b = np.linspace(2.8, 3.2, 81)[:, None], np.linspace(0.46, 0.54, 81)
    powers = T[:, None] ** b
    logs = a * (values @ powers) - a * a * (powers**2).sum(axis=0) / 2
    logs += stats.norm(2, 2).logpdf(a) + stats.norm(0.4, 0.3).logpdf(b)
    exact = np.average(stats.norm(10.55, 0.05).cdf(a * 12**b), weights=np.exp(logs - logs.max()))
    assert got.quality == "ok"
    assert beta_gap(got.pf.mean, exact) <= 0.03


def test_a_function_is_not_called_to_summarise_its_readings():
    calls = []

    def response(**variables):
        calls.append(1)
        return variables["R"]

    channel = {"measures": response, "noise": {"std": 1, "freedom": 4}, "correlation_time": "1s"}
    model = bw.Model(limit_state="R", variables={"R": normal(3)}, channels={"x": channel}).compiled
    statistics, values = RunningStatistics(model), 3 + RNG.standard_t(4, COUNT) / 2**0.5
    calls.clear()
    statistics.add({"x": values}, 100.0 * np.arange(COUNT))
    evidence = statistics.state(4e9).evidence
    assert not calls
    at = ParameterBatch(model, np.zeros((5, 0)), {"R": np.linspace(-0.03, 0.03, 5)})
    exact = stats.t(4, 3 + at.scores["R"], 0.5**0.5).logpdf(values[:, None]).sum(axis=0)
    assert np.ptp(evidence.log_likelihood(at, on_structure=True) - exact) < 0.05
    assert np.ptp(evidence.summary_gap(at)) < 0.1
