"""Readings that inform only the parameters, and so stay on the grid: noisy, bounded or in sets."""

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri

import betawatch as bw
from benchmarks import evidence
from tests.reference import normal
from tests.rig import beta_gap

MU = np.linspace(0, 10, 2001)[:, None]
GUMBEL = stats.gumbel_r(MU - np.euler_gamma * 6**0.5 / np.pi, 6**0.5 / np.pi)


def loaded(channel, family="normal"):
    load = {"distribution": family, "mean": "mu", "std": 1}
    keys = {"parameters": {"mu": normal(5, 1)}, "variables": {"S": load}}
    return bw.Model(limit_state="9 - S", **keys, channels={"c": channel})


def check(got, likelihood, pf=None):
    weights = (stats.norm(5, 1).pdf(MU) * likelihood).ravel()
    exact = weights @ (ndtr(MU - 9) if pf is None else pf).ravel() / weights.sum()
    assert (got.quality, got.method.updating) == ("ok", "adaptive"), got.notes
    assert beta_gap(got.pf.mean, exact) <= 0.01


@pytest.mark.parametrize(
    ("channel", "reading", "likelihood"),
    [
        ({"measures": "2 * mu", "noise": 1}, 12, stats.norm(2 * MU, 1).pdf(12)),
        ({"measures": "mu"}, {"below": 4.5}, MU < 4.5),
        ({"samples": "S", "noise": 2}, 8, stats.norm(MU, 5**0.5).pdf(8)),
        ({"samples": "S"}, {"above": 7}, ndtr(MU - 7)),
        ({"samples": "S", "noise": 2}, {"below": 2}, ndtr((2 - MU) / 5**0.5)),
        ({"detects": "exp(-mu)"}, True, np.exp(-MU)),
    ],
)
def test_readings_of_the_parameters(channel, reading, likelihood):
    check(bw.assess(loaded(channel), {"c": [reading]}), likelihood)


@pytest.mark.parametrize(
    ("noise", "density"),
    [
        (0.3, lambda x: stats.norm(x, 0.3)),
        (2.0, lambda x: stats.norm(x, 2.0)),
        ({"std": 0.1, "relative": True}, lambda x: stats.norm(x, 0.1 * x)),
        ({"std": 0.5, "freedom": 4}, lambda x: stats.t(4, x, 0.5 / 2**0.5)),
    ],
)
def test_noise_on_draws_that_are_not_normal(noise, density):
    x, values = np.linspace(0.01, 25, 1500), np.array([5.2, 6.1, 8.4, 4.9])
    likelihood = (GUMBEL.pdf(x) @ density(x[:, None]).pdf(values)).prod(axis=1, keepdims=True)
    got = bw.assess(loaded({"samples": "S", "noise": noise}, "gumbel"), {"c": values})
    check(got, likelihood, GUMBEL.sf(9))


@pytest.mark.parametrize("count", [50, 500])
def test_data_sets_of_a_linear_model_give_the_full_and_the_plug_in_pf(count):
    run = evidence.linear(count)
    exact = evidence.REFERENCE["003_linear"][f"N_D={count}"]["b=4900"]
    assert run.got.quality == "ok"
    assert abs(run.miss) <= 0.02
    assert beta_gap(run.got.plug_in, exact["pf_plugin"]) <= 0.02


def test_the_three_forms_of_a_data_set_agree_with_the_closed_form():
    x, rng = np.linspace(1, 2, 20), np.random.default_rng(0)
    records = [level * x + rng.normal(0, 2, 20) for level in (5.5, 7, 6.2)]
    estimates, variance = np.array(records) @ x / (x @ x), 4 / (x @ x)
    likelihood = stats.norm(MU, np.sqrt(1 + variance)).pdf(estimates).prod(axis=1, keepdims=True)
    forms = [
        ({}, [{"estimate": [each], "covariance": [[variance]]} for each in estimates]),
        ({"noise": 2}, [{"data": each, "matrix": x[:, None]} for each in records]),
        ({"noise": 2, "model": "S * x"}, [{"data": each, "inputs": {"x": x}} for each in records]),
    ]
    for keys, data_sets in forms:
        check(bw.assess(loaded({"samples": ["S"], **keys}), {"c": data_sets}), likelihood)


def test_a_population_need_not_be_normal():
    x, estimates = np.linspace(0.01, 25, 1500), np.array([5.2, 6.1, 7.4])
    likelihood = (GUMBEL.pdf(x) @ stats.norm(x[:, None], 0.3).pdf(estimates)).prod(axis=1)
    data_sets = [{"estimate": [each], "covariance": [[0.09]]} for each in estimates]
    got = bw.assess(loaded({"samples": ["S"]}, "gumbel"), {"c": data_sets})
    check(got, likelihood[:, None], GUMBEL.sf(9))


def test_a_data_set_that_its_model_does_not_fit_is_owned_up_to():
    data_set = {"data": [0, 10] * 10, "matrix": [[1]] * 20}
    got = bw.assess(loaded({"samples": ["S"], "noise": 0.1}), {"c": [data_set]})
    assert got.quality == "unreliable"
    assert "misses the data" in got.notes[0]


@pytest.mark.parametrize("spread", [0.02, 0.5])
def test_vague_estimates_from_a_skewed_population_count_as_noisy_draws_do(spread):
    rng = np.random.default_rng(0)
    estimates = rng.exponential(size=20) + spread * rng.standard_normal(20)
    means, k = np.linspace(0.3, 3, 1000), np.linspace(0, 12, 24_001)
    noise = stats.norm.pdf(estimates[:, None], k, spread)
    densities = np.trapezoid(noise[:, None] * stats.expon.pdf(k, scale=means[::20, None]), k)
    logs = CubicSpline(means[::20], np.log(densities).sum(axis=0))(means)
    posterior = np.exp(logs) * stats.norm.pdf(means, 1.2, 0.2)
    model = bw.Model(
        limit_state="9 - k",
        parameters={"mu": bw.Normal(mean=1.2, std=0.2)},
        variables={"k": {"distribution": "exponential", "mean": "mu"}},
        channels={"test": {"samples": ["k"]}},
    )
    sets = [{"estimate": [x], "covariance": [[spread**2]]} for x in estimates]
    exact = np.average(np.exp(-9 / means), weights=posterior)
    assert ndtri(bw.assess(model, {"test": sets}).pf.mean) == pytest.approx(ndtri(exact), abs=0.01)


def test_relative_noise_on_a_response_that_nears_zero_is_not_biased():
    rng, count = np.random.default_rng(0), 3000
    warmth, load = rng.normal(10, 9, count), rng.uniform(0, 400, count)
    ratios = (1 + rng.normal(0, 0.05, count)) / 30
    model = bw.Model(
        limit_state="E - S",
        parameters={"E": bw.Normal(mean=32, std=4)},
        variables={"S": bw.Normal(mean=29, std=0.3)},
        channels={
            "T": {"covariate": True},
            "Q": {"covariate": True},
            "sag": {"measures": "Q * (1 + 0.01 * T) / E", "noise": {"std": 0.05, "relative": True}},
        },
    )
    readings = {"T": warmth, "Q": load, "sag": load * (1 + 0.01 * warmth) * ratios}
    got = bw.assess(model, readings, times=1.7e9 + 3600 * np.arange(count)).parameters["E"]
    e = np.linspace(29.5, 30.5, 1001)
    logs = stats.norm.logpdf(ratios[:, None], 1 / e, 0.05 / e).sum(axis=0) - (e - 32) ** 2 / 32
    assert got.mean == pytest.approx(np.average(e, weights=np.exp(logs - logs.max())), abs=0.003)
