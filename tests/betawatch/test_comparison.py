"""Families ranked by evidence, against sums over the parameters with SciPy's own densities."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy import optimize, special, stats

import betawatch as bw
from betawatch.analysis.rivals import rivals
from tests.reference import normal

WALLS = 16 * np.random.default_rng(1).weibull(14, 60)
PRIORS = {"m": normal(15, 2), "s": {"distribution": "lognormal", "log_mean": 0, "log_std": 0.5}}
M, S = np.linspace(13.5, 17.5, 81)[:, None], np.geomspace(0.6, 3.5, 71)
LOG_PRIOR = stats.norm(15, 2).logpdf(M) + stats.norm(0, 0.5).logpdf(np.log(S))
LOG_PRIOR += np.log((M[1] - M[0]) * np.log(S[1] / S[0]))


def wall(variable=None, parameters=PRIORS, limit_state="w - 11", channel=None, **keys):
    variable = variable or {"distribution": "lognormal", "mean": "m", "std": "s"}
    keys = {"variables": {"w": variable}, "channels": {"w": channel or {"samples": "w"}}} | keys
    return bw.Model(limit_state=limit_state, parameters=parameters, **keys)


def member(family, mean, std):
    cov = std / mean
    if family == "lognormal":
        return stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=mean / np.sqrt(1 + cov**2))
    if family == "weibull":
        shapes = np.geomspace(200, 1, 5000)
        covs = np.sqrt(special.gamma(1 + 2 / shapes) / special.gamma(1 + 1 / shapes) ** 2 - 1)
        shape = np.interp(cov, covs, shapes)
        return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))
    if family == "gumbel":
        return stats.gumbel_r(mean - 0.45005 * std, 0.77970 * std)
    return stats.norm(mean, std)


def assert_exact(ranking, log_likelihood, pf):
    """Both are functions of the variable's distribution."""
    for each in ranking.candidates:
        variable = member(each.distribution, M, S)
        logs = LOG_PRIOR + log_likelihood(variable)
        assert each.log_evidence == pytest.approx(special.logsumexp(logs), abs=0.02)
        mean = (special.softmax(logs) * pf(variable)).sum()
        assert special.ndtri(each.pf) == pytest.approx(special.ndtri(mean), abs=0.01)


def test_evidence_and_pf_are_those_of_quadrature_and_the_best_comes_first():
    readings = {"w": [*WALLS, {"above": 16.5}, {"below": 14}]}
    ranking = bw.compare(wall(), "w", readings, families=["normal", "weibull"])

    def log_likelihood(w):
        return w.logpdf(WALLS[:, None, None]).sum(axis=0) + w.logsf(16.5) + w.logcdf(14)

    assert_exact(ranking, log_likelihood, lambda w: w.cdf(11))
    first, second, third = ranking.candidates
    assert [each.distribution for each in ranking.candidates] == ["weibull", "normal", "lognormal"]
    assert first.probability + second.probability + third.probability == pytest.approx(1)
    odds = np.exp(first.log_evidence - second.log_evidence)
    assert first.probability / second.probability == pytest.approx(odds)


def test_memory_correlation_and_repeats_are_the_same_for_every_family():
    times = [datetime(2026, 1, 1, tzinfo=UTC) + timedelta(hours=i) for i in range(60)]
    variable = {"distribution": "normal", "mean": "m", "std": "s", "repeats": 10}
    channel = {"samples": "w", "correlation_time": "30min", "memory": "39.5h"}
    model = wall(variable, limit_state="22 - w", channel=channel)
    ranking = bw.compare(model, "w", {"w": WALLS}, times=times, families=["lognormal", "gumbel"])

    def log_likelihood(w):
        x, rho = WALLS[-40:, None, None], np.exp(-2)
        z = np.clip(special.ndtri(w.cdf(x)), -30, 30)
        copula = stats.norm(rho * z[:-1], np.sqrt(1 - rho**2)).logpdf(z[1:]) - stats.norm.logpdf(
            z[1:]
        )
        return w.logpdf(x).sum(axis=0) + copula.sum(axis=0)

    assert len(ranking.candidates) == 3
    assert_exact(ranking, log_likelihood, lambda w: 1 - w.cdf(22) ** 10)


def test_a_variable_that_is_only_measured_has_an_evidence_too():
    model = wall(normal(15, 1.5), {}, channel={"measures": "w", "noise": 1})
    for each in bw.compare(model, "w", {"w": [12.0]}, families=["gumbel"]).candidates:
        exact = member(each.distribution, 15, 1.5).expect(stats.norm(12).pdf, lb=5, ub=20)
        assert each.log_evidence == pytest.approx(np.log(exact), abs=0.05)


def weibull_by_fractile(value, fractile, cov):
    def miss(mean):
        return member("weibull", mean, cov * mean).cdf(value) - fractile

    return member("weibull", mean := optimize.brentq(miss, 1, 100), cov * mean)


@pytest.mark.parametrize(
    ("family", "keys", "exact"),
    [
        ("normal", {"mean": "m", "cov": 0.1}, stats.norm(15, 1.5)),
        ("normal", {"location": "m", "scale": "s"}, stats.norm(15, 1)),
        ("lognormal", {"median": "m", "log_std": "s / 5"}, stats.lognorm(0.2, scale=15)),
        ("gumbel", {"location": "m", "scale": "s"}, stats.gumbel_r(15, 1)),
        ("exponential", {"rate": "s / m"}, stats.expon(scale=15)),
        ("weibull", {"location": 9, "scale": "m", "shape": 3}, stats.weibull_min(3, 9, 15)),
        (
            "weibull",
            {"characteristic": "m", "fractile": 0.05, "cov": "s / 10"},
            weibull_by_fractile(15, 0.05, 0.1),
        ),
        (
            "truncated_normal",
            {"location": "s", "scale": "s", "lower": 0},
            stats.truncnorm(-1, np.inf, 1, 1),
        ),
    ],
)
def test_every_rival_has_the_mean_and_std_however_they_were_spelt(family, keys, exact):
    model = wall({"distribution": family, **keys})
    for name, rival in rivals(model, "w").items():
        changed = rival.applied(model).compiled
        with np.errstate(invalid="ignore"):
            moments = changed.variables["w"].marginal(changed.at_medians()).moments()
        assert moments == pytest.approx((exact.mean(), exact.std()), rel=1e-4), name


def test_a_shift_stays_and_a_further_shape_gets_a_prior():
    model = wall({"distribution": "lognormal", "location": 9, "mean": "m", "std": "s"})
    found = {name: rival.applied(model) for name, rival in rivals(model, "w").items()}
    assert found["weibull"].variables["w"].support == (9, np.inf)
    assert found["gev"].variables["w"].shape == "w_shape"
    assert found["gev"].parameters["w_shape"].support == (-0.5, 0.5)
    assert found["student_t"].parameters["w_freedom"].support == (2, np.inf)


@pytest.mark.parametrize(
    ("keys", "mean"),
    [({"mean": "m", "std": "s"}, 15), ({"location": "m", "scale": "s"}, None)],
    ids=["after", "before"],
)
def test_a_cut_stays_with_the_moments_on_the_side_of_it_where_they_were_given(keys, mean):
    model = wall({"distribution": "truncated_normal", "lower": 13.5, **keys})
    changed = rivals(model, "w")["lognormal"].applied(model).compiled
    found = changed.variables["w"].marginal(changed.at_medians()).moments()[0]
    before = member("lognormal", 15, 1).expect(lb=13.5, ub=30, conditional=True)
    assert changed.variables["w"].support[0] == 13.5
    assert found == pytest.approx(mean or before, abs=1e-3)


def test_moments_of_another_family_give_the_pf_of_the_model_written_by_hand():
    keys = {"limit_state": "w - 10 - 0.1 * t", "built": datetime(2020, 1, 1, tzinfo=UTC)}
    own = wall({"distribution": "gumbel", "location": "m", "scale": "s"}, **keys)
    by_hand = wall(normal("m + 0.577216 * s", "1.28255 * s"), **keys)
    time = datetime(2030, 1, 1, tzinfo=UTC)
    best = bw.compare(own, "w", {"w": WALLS}, time=time, families=["normal"]).candidates[0]
    assert best.distribution == "normal"
    assert best.pf == pytest.approx(bw.assess(by_hand, {"w": WALLS}, time=time).pf.mean, rel=0.03)


def test_a_family_gains_nothing_by_ruling_out_a_reading():
    ranking = bw.compare(wall(), "w", {"w": [*WALLS, -1.0]}, families=["normal"])
    assert [each.distribution for each in ranking.candidates] == ["normal"]
    assert ranking.left_out == {"lognormal": "It rules out 1 of the readings."}


def test_a_family_that_the_priors_do_not_allow_is_left_out():
    model = wall(normal("m - 20", "s"), limit_state="5 - w")
    ranking = bw.compare(model, "w", families=["gamma"])
    assert "mean > location" in ranking.left_out["gamma"]


@pytest.mark.parametrize(
    ("name", "families", "words"),
    [
        ("W", None, 'Did you mean "w"'),
        ("m", None, 'is a parameter.* Did you mean "w"'),
        ("load", None, "No channel samples or measures.* are read: w"),
        ("state", None, "is discrete"),
        ("w", ["weibul"], 'Did you mean "weibull"'),
    ],
)
def test_a_mistake_is_explained(name, families, words):
    state = bw.Discrete(values=[0, 1], probabilities=[0.5, 0.5])
    model = wall(variables={"w": normal("m", "s"), "load": normal(3, 1), "state": state})
    with pytest.raises(bw.ModelError, match=words):
        bw.compare(model, name, families=families)
