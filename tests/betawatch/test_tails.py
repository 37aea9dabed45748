"""Failure that hides from the first nodes: in a parameter's tail, or behind a step."""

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
