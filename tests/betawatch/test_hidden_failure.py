"""Failure that hides from a first look: in a tail, behind a step, or in a faint mode."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import betawatch as bw
from tests.reference import normal

M = np.linspace(-9, 9, 400_001)
WEIGHTS = stats.norm.pdf(M) / stats.norm.pdf(M).sum()


def assert_mean(exact, **model):
    got = bw.assess(bw.Model(variables={"X": normal()}, **model))
    assert got.quality == "ok", got.notes
    assert got.beta.predictive == pytest.approx(-ndtri(exact), abs=0.01)
    return got


@pytest.mark.parametrize(
    ("margin", "beta"),
    [
        ("min(5 - 0.2 * m, 25 - 6 * m)", np.minimum(5 - 0.2 * M, 25 - 6 * M)),
        ("5 - exp(4 * (m - 3.5))", 5 - np.exp(4 * (M - 3.5))),
        ("where(m < -4, 0, 5)", np.where(M < -4, 0, 5)),
        ("where(m > 2.9, 2, 5.5)", np.where(M > 2.9, 2, 5.5)),
    ],
)
def test_a_fall_of_beta_in_the_tail_counts(margin, beta):
    assert_mean(WEIGHTS @ ndtr(-beta), limit_state=f"{margin} - X", parameters={"m": normal()})


def test_a_mode_that_needs_two_parameters_to_be_extreme_gets_its_share():
    got = assert_mean(
        WEIGHTS @ ndtr(-np.minimum(5, 20 - 5 * M)),
        modes={"plain": "5 - X", "hidden": "20 - 5 * (a - b) / sqrt(2) - X"},
        parameters={"a": normal(), "b": normal()},
    )
    assert got.importance.modes["hidden"] > 0.9


def test_failure_at_the_very_edge_of_a_bounded_prior_counts():
    assert_mean(
        ndtr(-np.minimum(5, 500 * np.linspace(0, 1, 10**6))).mean(),
        limit_state="min(5, 500 * (1 - m)) - X",
        parameters={"m": bw.Uniform(lower=0, upper=1)},
    )


def test_a_faint_mode_of_the_posterior_that_holds_all_the_risk_counts():
    model = bw.Model(
        limit_state="8 - S - 3 * e",
        variables={"S": normal(0, 1.4), "e": normal(-0.4, 0.5)},
        channels={"offset": {"measures": "abs(e)", "noise": 0.03}},
    )
    e = M / 2 - 0.4
    posterior = WEIGHTS * stats.norm.pdf(1.8, np.abs(e), 0.03)
    exact = np.average(ndtr((3 * e - 8) / 1.4), weights=posterior)
    got = bw.assess(model, {"offset": 1.8})
    assert (got.quality, got.beta.predictive) == ("ok", pytest.approx(-ndtri(exact), abs=0.02))


@pytest.mark.parametrize("mean", ["5", "5 + 0.2 * m"])
def test_a_simulation_finds_a_load_that_acts_only_beyond_a_threshold(mean):
    model = bw.Model(
        limit_state="R - S - 60 * max(flood - 4.3, 0)",
        parameters={"m": normal()} if "m" in mean else {},
        variables={"flood": normal(), "R": normal(10, 1), "S": normal(mean, 1)},
        channels={"core": {"measures": "R", "noise": 0.2}},
    )
    margin, variance = 5 - 60 * np.maximum(M - 4.3, 0), 1 + 1 / 26
    got = bw.assess(model, {"core": 10})
    assert got.quality == "ok", got.notes
    exact = WEIGHTS @ ndtr(-margin / np.sqrt(variance + 0.04 * ("m" in mean)))
    assert got.beta.predictive == pytest.approx(-ndtri(exact), abs=0.02)
    median = WEIGHTS @ ndtr(-margin / np.sqrt(variance))
    assert ndtri(got.pf.q50) == pytest.approx(ndtri(median), abs=0.03)
