"""The likelihood of correlated readings, against the dense multivariate normal density."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import betawatch as bw
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.series.notes import reading_notes
from betawatch.series.statistics import RunningStatistics
from tests.reference import normal
from tests.rig import beta_gap

THETA = np.array([[5.0, 0.5, 1.0], [5.2, 0.45, 1.2], [4.7, 0.6, 0.9]])
START, HOUR, COUNT = 1.7e9 // 86400 * 86400, 3600.0, 120
RNG = np.random.default_rng(0)
TIMES = START + HOUR * RNG.choice([0.05, 1, 1, 2, 7, 40], COUNT).cumsum()
T = RNG.uniform(1, 3, COUNT)


def correlations(times, tau=5 * HOUR):
    return np.exp(-np.abs(times[:, None] - times) / tau)


ERRORS = np.linalg.cholesky(correlations(TIMES)) @ RNG.standard_normal(COUNT)
VALUES = 6 + 0.5 * ERRORS


def model_with(channel, variable=None, **keys):
    return bw.Model(
        limit_state="9 - S",
        parameters={"a": normal(5), "b": normal(), "s": bw.Lognormal(mean=1, std=0.2)},
        variables={"S": normal("a", "s"), "X": variable or normal("a", "s")},
        channels={"T": {"covariate": True}, "x": {"correlation_time": "5h"} | channel},
        **keys,
    ).compiled


def after(model, values=VALUES, times=TIMES, parts=(slice(None),), now=4e9):
    statistics = RunningStatistics(model)
    for part in parts:
        readings = {
            "x": np.array(values, object)[part].tolist(),
            "T": np.resize(T, len(times))[part],
        }
        statistics.add(readings, times[part])
        state = statistics.state(now)
    return state


def logs(state):
    return state.evidence.log_likelihood(ParameterBatch(state.evidence.model, THETA))


def copula(distribution, values=VALUES, times=TIMES, tau=5 * HOUR):
    z = ndtri(distribution.cdf(values))
    joint = stats.multivariate_normal(cov=correlations(times, tau)).logpdf(z)
    return joint + (distribution.logpdf(values) - stats.norm.logpdf(z)).sum()


def lognormal(mean, cov):
    return stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=mean / np.sqrt(1 + cov**2))


def gumbel(mean, std):
    return stats.gumbel_r(mean - np.euler_gamma * std * 6**0.5 / np.pi, std * 6**0.5 / np.pi)


@pytest.mark.parametrize(
    ("channel", "variable", "exact"),
    [
        ({"measures": "a", "noise": "s"}, None, lambda a, b, s: stats.norm(a, s)),
        ({"measures": "a + b * T", "noise": 0.7}, None, lambda a, b, s: stats.norm(a + b * T, 0.7)),
        (
            {"measures": "a * T**b", "noise": "s * T"},
            None,
            lambda a, b, s: stats.norm(a * T**b, s * T),
        ),
        (
            {"measures": "a + b * T", "noise": {"std": "s / 9", "relative": True}},
            None,
            lambda a, b, s: stats.norm(a + b * T, (a + b * T) * s / 9),
        ),
        ({"samples": "X", "noise": 1}, None, lambda a, b, s: stats.norm(a, np.hypot(s, 1))),
        (
            {"samples": "X"},
            normal("a + b * T", "s / T"),
            lambda a, b, s: stats.norm(a + b * T, s / T),
        ),
        ({"samples": "X"}, bw.Lognormal(mean="a", std="s"), lambda a, b, s: lognormal(a, s / a)),
        (
            {"samples": "X"},
            bw.Gumbel(mean="a + b * T", std="s"),
            lambda a, b, s: gumbel(a + b * T, s),
        ),
    ],
)
def test_unevenly_spaced_readings_have_their_joint_density(channel, variable, exact):
    late = np.split(np.roll(np.arange(COUNT), 9), [1, 2, 30, 31, 100])
    state = after(model_with(channel, variable), parts=late)
    assert logs(state) == pytest.approx([copula(exact(*each)) for each in THETA], rel=1e-8)
    assert state.evidence.summary_gap(ParameterBatch(state.evidence.model, THETA)) is None


@pytest.mark.parametrize("source", ["a + b * T", "a + b * T**(1 + 0 * b)"])
def test_a_correlation_time_that_is_learnt_applies_to_the_earlier_readings_too(source):
    model = model_with({"measures": source, "noise": "s", "correlation_time": "auto"})
    state = after(model, parts=np.split(np.arange(COUNT), 40))
    tau = state.series["x"].detector.pairs.correlation.time
    exact = [copula(stats.norm(a + b * T, s), tau=tau) for a, b, s in THETA]
    assert 2 * HOUR < tau < 12 * HOUR
    assert logs(state) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("size", [1, COUNT])
def test_the_first_reading_in_memory_owes_nothing_to_a_forgotten_one(size):
    model, times = model_with({"samples": "X", "memory": "30h"}), START + HOUR * np.arange(COUNT)
    state = after(model, times=times, parts=np.split(np.arange(COUNT), COUNT // size))
    exact = [copula(stats.norm(a, s), VALUES[-30:], times[-30:]) for a, _, s in THETA]
    assert logs(state) == pytest.approx(exact, rel=1e-9)


def test_impossible_and_simultaneous_readings_are_left_out_of_the_chain_and_noted():
    model = model_with({"samples": "X"}, bw.Lognormal(mean="a", std="s"))
    times = np.insert(TIMES, [11, 50], [TIMES[10], TIMES[49] + 1])
    state = after(model, np.insert(VALUES, [11, 50], [7.5, -1]), times)
    assert logs(state) == pytest.approx([copula(lognormal(a, s / a)) for a, _, s in THETA])
    impossible, simultaneous, *_ = (text for _, text in reading_notes(model, state))
    assert "impossible" in impossible
    assert "time of the one before" in simultaneous


def test_blocks_are_a_block_apart_and_an_open_one_is_a_bound_given_the_last():
    model = model_with({"samples": "X", "block": {"every": "4h", "take": "max"}})
    times, peaks = START + HOUR * np.arange(COUNT), VALUES.reshape(-1, 4).max(axis=1)
    state, rho = after(model, times=times, now=times[-1]), np.exp(-4 / 5)
    exact = [
        copula(stats.norm(a, s), peaks[:-1], times[:-4:4])
        + stats.norm(a + rho * (peaks[-2] - a), s * np.sqrt(1 - rho**2)).logsf(peaks[-1])
        for a, _, s in THETA
    ]
    assert logs(state) == pytest.approx(exact)
    assert state.evidence.summary_gap(ParameterBatch(model, THETA)) is None


def test_a_reading_after_a_bound_is_close_and_does_not_pass_for_exact():
    model, times = model_with({"samples": "X"}), START + 3 * HOUR * np.arange(3)
    state, middle = after(model, [5.5, {"above": 6}, 6.4], times), np.linspace(6, 14, 2001)
    points = np.column_stack(np.broadcast_arrays(5.5, middle, 6.4))
    joints = (stats.multivariate_normal([a] * 3, s * s * correlations(times)) for a, _, s in THETA)
    exact = np.log([np.trapezoid(each.pdf(points), middle) for each in joints])
    assert logs(state) == pytest.approx(exact, abs=0.1)
    assert np.ptp(state.evidence.summary_gap(ParameterBatch(model, THETA))) > 0


def test_a_correlation_that_is_learnt_from_few_readings_gets_a_note():
    model = model_with({"samples": "X", "correlation_time": "auto"})
    few, many = (after(model, VALUES[:count], TIMES[:count]) for count in (20, COUNT))
    assert ["too few" in text for _, text in reading_notes(model, few)] == [True]
    assert not list(reading_notes(model, many))


def test_student_noise_has_student_innovations():
    state = after(model_with({"measures": "a", "noise": {"std": "s", "freedom": 4}}))
    rho, (a, _, s) = np.exp(-np.diff(TIMES, prepend=-np.inf) / 5 / HOUR), THETA.T[..., None]
    given = stats.t(4, a + rho * (np.roll(VALUES, 1) - a), s * np.sqrt((1 - rho**2) / 2))
    assert logs(state) == pytest.approx(given.logpdf(VALUES).sum(axis=1))


def test_the_cautious_weight_of_correlated_channels_is_part_of_the_summary_gap():
    model = bw.Model(
        limit_state="9 - S - U",
        parameters={"a": normal(5), "b": normal(), "s": bw.Lognormal(mean=1, std=0.2)},
        variables={"S": normal("a", "s"), "U": normal("b", 1)},
        correlation=[["S", "U", 0.5]],
        channels={"x": {"samples": "S", "correlation_time": "5h"}, "T": {"samples": "U"}},
    ).compiled
    state = after(model)
    (missing,) = state.evidence.summary_gap(ParameterBatch(model, THETA))
    whole = [copula(stats.norm(a, s)) for a, _, s in THETA]
    assert missing == pytest.approx(np.divide(whole, 3))


def test_a_simulation_of_this_very_structure_has_the_generalised_least_squares_answer():
    channel = {"measures": "R + slope * T", "noise": 0.5, "correlation_time": "5h"}
    model = bw.Model(
        limit_state="R - 3 * slope - S",
        variables={"R": normal(5, 1), "slope": normal(0, 1), "S": normal(5, 0.3)},
        channels={"T": {"covariate": True}, "x": channel},
    )
    got = bw.assess(model, {"x": VALUES, "T": T}, times=TIMES)
    design = np.column_stack([np.ones(COUNT), T])
    weighted = design.T @ np.linalg.inv(correlations(TIMES) / 4)
    covariance, along = np.linalg.inv(np.eye(2) + weighted @ design), np.array([1, -3])
    mean = covariance @ (weighted @ VALUES + [5, 0])
    exact = ndtr((5 - along @ mean) / np.sqrt(0.09 + along @ covariance @ along))
    assert got.quality == "ok"
    assert beta_gap(got.pf.mean, exact) <= 0.03
