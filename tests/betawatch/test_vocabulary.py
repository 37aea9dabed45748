"""Whole assessments of models that use logic, tables and less common priors."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy import stats
from scipy.special import erf, ndtr, ndtri

import betawatch as bw

BUILT = datetime(2000, 1, 1, tzinfo=UTC)
LOAD = bw.Normal(mean=5, std=1)


def assert_beta(assessment, exact):
    assert assessment.quality == "ok", assessment.notes
    assert assessment.beta.predictive == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize(
    ("loss", "at_25"),
    [
        ("a * interp(t, [0, 10, 40], [0, 0.2, 1.4])", 0.8),
        ("interp(t, [0, 10, 40], [0, a, 2 * a])", 1.5),
        ("where(t > 10 and not t > 60 or t < 1, a * t / 25, 0)", 1),
        ("a * floor(t / 10) * erf(t / 50)", 2 * erf(0.5)),
        ("interp(S, [-100, 100], [a * t / 50, a * t / 50])", 0.5),
        ("(S > -100 and t >= 0) * a * t / 25", 1),
    ],
)
def test_an_ageing_limit_state_takes_logic_and_tables(loss, at_25):
    model = bw.Model(
        limit_state=f"10 - {loss} - S",
        parameters={"a": bw.Normal(mean=1, cov=0.3)},
        variables={"S": LOAD},
        built=BUILT,
    )
    got = bw.assess(model, time=BUILT + timedelta(days=25 * 365.25))
    assert_beta(got, (5 - at_25) / np.hypot(1, 0.3 * at_25))


@pytest.mark.parametrize("test", ["coated", "floor(t / 20) == 0"])
def test_a_test_of_age_alone_chooses_between_variables(test):
    model = bw.Model(
        limit_state=f"10 - a - b - where({test}, S, 1.2 * S)",
        expressions={"coated": "t < 20"},
        parameters=dict.fromkeys("ab", bw.Normal(mean=0.5, std=0.2)),
        variables={"S": LOAD},
        built=BUILT,
    )
    got = bw.assess(model, time=BUILT + timedelta(days=25 * 365.25))
    assert_beta(got, 3 / np.sqrt(1.52))


def test_a_branch_may_be_undefined_at_ages_where_it_is_not_taken():
    model = bw.Model(
        limit_state="10 - (a + b) - S - where(t > onset, k * sqrt(t - onset), 0)",
        expressions={"onset": 50},
        parameters=dict.fromkeys("ab", bw.Normal(mean=0.5, std=0.2)),
        variables={"S": LOAD, "k": bw.Normal(mean=0.1, std=0.02)},
        built=BUILT,
    )
    assert_beta(bw.assess(model, time=BUILT + timedelta(days=365)), 4 / np.sqrt(1.08))


@pytest.mark.parametrize(
    "response",
    [
        "a * interp(T, [0, 10, 30], [1, 2, 0]) + b * (T > 5 and not T > 20)",
        "interp(T, [0, 10, 30], [a, 2 * a, 0]) + where(T <= 5 or T > 20, 0, b)",
    ],
)
def test_a_response_with_covariates_takes_logic_and_tables(response):
    rng = np.random.default_rng(3)
    warmth = rng.uniform(-5, 35, 2000)
    design = np.c_[np.interp(warmth, [0, 10, 30], [1, 2, 0]), (warmth > 5) & (warmth <= 20)]
    readings = design @ [1.2, 0.4] + rng.normal(0, 2, 2000)
    model = bw.Model(
        limit_state="10 - a - 2 * b - S",
        parameters=dict.fromkeys("ab", bw.Normal(mean=0, std=1)),
        variables={"S": LOAD},
        channels={"T": {"covariate": True}, "y": {"measures": response, "noise": 2}},
    )
    covariance = np.linalg.inv(np.eye(2) + design.T @ design / 4)
    mean, slopes = covariance @ design.T @ readings / 4, np.array([1, 2])
    exact = (5 - slopes @ mean) / np.sqrt(1 + slopes @ covariance @ slopes)
    assert_beta(bw.assess(model, {"T": warmth, "y": readings}), exact)


@pytest.mark.parametrize(
    ("prior", "twin"),
    [
        (bw.Weibull(location=1, scale=1, shape=2), stats.weibull_min(2, 1)),
        (bw.Lognormal(location=-1, log_mean=0.5, log_std=0.3), stats.lognorm(0.3, -1, np.exp(0.5))),
        (bw.GumbelMin(location=1, scale=0.5), stats.gumbel_l(1, 0.5)),
        (bw.Frechet(scale=1, shape=4), stats.invweibull(4)),
        (bw.Rayleigh(scale=1), stats.rayleigh()),
        (bw.GeneralizedPareto(scale=1, shape=0.2), stats.genpareto(0.2)),
        (bw.StudentT(location=1, scale=0.5, freedom=1), stats.cauchy(1, 0.5)),
        (bw.Triangular(lower=0, mode=1, upper=3), stats.triang(1 / 3, 0, 3)),
        (bw.LogUniform(lower=1e-3, upper=1e3), stats.loguniform(1e-3, 1e3)),
        (bw.Normal(location=1, scale=1, truncated_below=1), stats.halfnorm(1)),
    ],
    ids=lambda each: getattr(each, "distribution", ""),
)
def test_any_family_serves_as_a_prior(prior, twin):
    model = bw.Model(
        limit_state="10 - a - S",
        parameters={"a": prior},
        variables={"S": LOAD},
        channels={"a": {"measures": "a", "noise": 0.5}},
    )
    a = np.linspace(-3, 6, 90_000)
    weights = twin.pdf(a) * stats.norm.pdf(1.4, a, 0.5)
    assert_beta(bw.assess(model, {"a": [1.4]}), -ndtri(np.average(ndtr(a - 5), weights=weights)))


@pytest.mark.parametrize("readings", [[], [0.7, 0.68], [0.5] * 5])
def test_readings_tell_which_state_a_discrete_parameter_is_in(readings):
    left, shares = np.array([1, 0.9, 0.5]), np.array([0.9, 0.099, 0.001])
    model = bw.Model(
        limit_state="10 * left - S",
        expressions={"left": "where(state == 2, 0.5, where(state == 1, 0.9, 1))"},
        parameters={"state": bw.Discrete(values=[0, 1, 2], probabilities=shares.tolist())},
        variables={"S": LOAD},
        channels={"stiffness": {"measures": "left", "noise": 0.1}},
    )
    weights = shares * stats.norm.pdf(np.array(readings)[:, None], left, 0.1).prod(axis=0)
    got = bw.assess(model, {"stiffness": readings})
    assert got.quality == "ok"
    exact = -ndtri(np.average(ndtr(5 - 10 * left), weights=weights))
    assert got.beta.predictive == pytest.approx(exact, abs=0.03)
