import numpy as np
import pytest
from scipy import stats
from scipy.special import log_ndtr, ndtr

import betawatch as bw
from benchmarks.brute_force import lognormal, normal_rule
from betawatch.model.joint import Joint

TWINS = [
    (bw.Normal, stats.norm(3, 2), {}),
    (bw.Lognormal, lognormal(3, 2), {}),
    (bw.Gumbel, stats.gumbel_r(3, 2), {}),
    (bw.Weibull, stats.weibull_min(2.5, scale=3), {}),
    (bw.Weibull, stats.weibull_min(0.7, scale=3), {}),
    (bw.Weibull, stats.weibull_min(60, scale=3), {}),
    (bw.Gamma, stats.gamma(3, scale=2), {}),
    (bw.Exponential, stats.expon(0, 2), {}),
    (bw.Beta, stats.beta(2, 5, 0, 3), {"upper": 3}),
    (bw.TruncatedNormal, stats.truncnorm(-1, np.inf, 1, 1), {"lower": 0}),
    (bw.TruncatedNormal, stats.truncnorm(-0.5, 2, 1, 2), {"lower": 0, "upper": 5}),
    (bw.GEV, stats.genextreme(-0.2, 3, 2), {"shape": 0.2}),
    (bw.GEV, stats.genextreme(0.1, 3, 2), {"shape": -0.1}),
]


def marginal(family, twin, keys):
    return family(mean=twin.mean(), std=twin.std(), **keys).marginal({})


@pytest.mark.parametrize(("family", "twin", "keys"), TWINS)
def test_a_family_has_the_quantiles_and_density_of_its_twin_in_scipy(family, twin, keys):
    ours, u = marginal(family, twin, keys), np.linspace(-5, 5, 21)
    x = np.where(u < 0, twin.ppf(ndtr(u)), twin.isf(ndtr(-u)))
    assert ours.from_standard(u) == pytest.approx(x, rel=1e-6, abs=1e-9)
    assert ours.to_standard(x) == pytest.approx(u, abs=1e-5)
    assert ours.log_density(x) == pytest.approx(twin.logpdf(x), abs=1e-5)


@pytest.mark.parametrize(("family", "twin", "keys"), TWINS)
def test_open_tails_are_right_at_twelve_standard_deviations(family, twin, keys):
    low, high = marginal(family, twin, keys).from_standard(np.array([-12.0, 12.0]))
    lower, upper = twin.support()
    assert lower - 1e-6 <= low < high <= upper + 1e-6
    if np.isinf(upper):
        assert twin.logsf(high) == pytest.approx(log_ndtr(-12), rel=1e-5)
    if np.isinf(lower):
        assert twin.logcdf(low) == pytest.approx(log_ndtr(-12), rel=1e-5)


def test_uniform_is_given_by_its_bounds():
    got = bw.Uniform(lower=2, upper=6).marginal({}).from_standard(stats.norm.ppf([0.25, 0.9]))
    assert got == pytest.approx([3, 5.6])


@pytest.mark.parametrize("pearson", [-0.4, 0.7])
@pytest.mark.parametrize("twin", TWINS[:8])
def test_a_correlation_is_pearsons_whatever_the_families(twin, pearson):
    pair = {"a": marginal(*twin), "b": bw.Lognormal(mean=1, std=0.4).marginal({})}
    z, w = normal_rule(60)
    u = np.stack(np.meshgrid(z, z), axis=-1).reshape(-1, 2)
    values = Joint(pair, [("a", "b", pearson)]).from_standard(u)
    (aa, ab), (_, bb) = np.cov(values["a"], values["b"], aweights=np.outer(w, w).ravel())
    assert ab / np.sqrt(aa * bb) == pytest.approx(pearson, abs=1e-4)
