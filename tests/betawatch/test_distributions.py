from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from scipy.special import log_ndtr, ndtr

import betawatch as bw
from benchmarks.brute_force import lognormal, normal_rule
from betawatch.model.fingerprint import fingerprint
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
    (bw.Lognormal, stats.lognorm(0.3, -5, 20), {"location": -5}),
    (bw.Weibull, stats.weibull_min(2.2, 4, 3), {"lower": 4}),
    (bw.Gamma, stats.gamma(7, 1, 2), {"shape": 7}),
    (bw.GumbelMin, stats.gumbel_l(3, 2), {}),
    (bw.Frechet, stats.invweibull(2.05, 0, 3), {}),
    (bw.Frechet, stats.invweibull(6, 1, 3), {"location": 1}),
    (bw.Rayleigh, stats.rayleigh(1, 4), {}),
    (bw.GeneralizedPareto, stats.genpareto(0.2, 10, 3), {"location": 10}),
    (bw.GeneralizedPareto, stats.genpareto(-0.2, 0, 3), {}),
    (bw.StudentT, stats.t(2.5, 10, 2), {"freedom": 2.5}),
    (bw.Triangular, stats.triang(0.3, 2, 10), {"lower": 2}),
    (bw.LogUniform, stats.loguniform(2, 50), {}),
    (bw.Uniform, stats.uniform(2, 4), {}),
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
@pytest.mark.parametrize("twin", TWINS[:8] + TWINS[13:17] + TWINS[18:22] + TWINS[23:])
def test_a_correlation_is_pearsons_whatever_the_families(twin, pearson):
    pair = {"a": marginal(*twin), "b": bw.Lognormal(mean=1, std=0.4).marginal({})}
    z, w = normal_rule(60)
    u = np.stack(np.meshgrid(z, z), axis=-1).reshape(-1, 2)
    values = Joint(pair, [("a", "b", pearson)]).from_standard(u)
    (aa, ab), (_, bb) = np.cov(values["a"], values["b"], aweights=np.outer(w, w).ravel())
    assert ab / np.sqrt(aa * bb) == pytest.approx(pearson, abs=1e-4)


def members(rng):
    """Yield a random member of each family: its own parameters, and its twin in SciPy."""
    at, scale, k, xi = rng.uniform([20, 1, 3, -0.2], [30, 3, 8, 0.2]).tolist()
    own = {"location": at, "scale": scale}
    yield bw.Normal, own, stats.norm(at, scale)
    yield bw.Gumbel, own, stats.gumbel_r(at, scale)
    yield bw.GumbelMin, {"location": -at, "scale": scale}, stats.gumbel_l(-at, scale)
    yield bw.GEV, own | {"shape": xi}, stats.genextreme(-xi, at, scale)
    yield bw.StudentT, own | {"freedom": k}, stats.t(k, at, scale)
    yield bw.GeneralizedPareto, own | {"shape": xi}, stats.genpareto(xi, at, scale)
    yield bw.Exponential, {"location": at, "rate": scale}, stats.expon(at, 1 / scale)
    yield bw.Rayleigh, own, stats.rayleigh(at, scale)
    for start in ({}, {"location": at}):
        logs, origin = {"log_mean": scale, "log_std": 1 / k}, start.get("location", 0)
        yield bw.Lognormal, start | logs, stats.lognorm(1 / k, origin, np.exp(scale))
        yield bw.Gamma, start | {"shape": k, "rate": scale}, stats.gamma(k, origin, 1 / scale)
        yield bw.Weibull, start | {"shape": k, "scale": scale}, stats.weibull_min(k, origin, scale)
        yield bw.Frechet, start | {"shape": k, "scale": scale}, stats.invweibull(k, origin, scale)
    bounds, width = {"lower": scale, "upper": at}, at - scale
    yield bw.Uniform, bounds, stats.uniform(scale, width)
    yield bw.LogUniform, bounds, stats.loguniform(scale, at)
    yield bw.Triangular, bounds | {"mode": k}, stats.triang((k - scale) / width, scale, width)
    yield bw.Beta, {"alpha": k, "beta": at}, stats.beta(k, at)


MEMBERS = [member for seed in (1, 2) for member in members(np.random.default_rng(seed))]
SCORES = np.linspace(-3, 3, 5)


def what_statistics_leave_open(family, own):
    if family in (bw.GEV, bw.StudentT, bw.Triangular):
        return {key: own[key] for key in own.keys() & {"shape", "freedom", "lower"}}
    return {"location": own["location"]} if len(own) == 3 else {}


@pytest.mark.parametrize(("family", "own", "twin"), MEMBERS)
def test_own_parameters_and_any_two_statistics_give_the_same_member(family, own, twin):
    mean, std = twin.mean(), twin.std()
    statistics = [
        {"mean": mean},
        {"median": twin.median()},
        {"characteristic": twin.ppf(0.05), "fractile": 0.05},
        {"std": std},
        {"cov": std / abs(mean)},
    ]
    # A mean and a median may coincide, and two spreads leave the sign open.
    pairs = [a | b for a, b in combinations(statistics, 2)][1:-1]
    for keys in [own, *(pair | what_statistics_leave_open(family, own) for pair in pairs)]:
        as_formulas = family(**{key: f"{key}_" for key in keys})
        got = as_formulas.marginal({f"{key}_": np.full(3, x) for key, x in keys.items()})
        x = got.at(np.array([2])).from_standard(SCORES)
        assert x == pytest.approx(twin.ppf(ndtr(SCORES)), abs=1e-5 * std), keys


@pytest.mark.parametrize(("family", "own", "twin"), MEMBERS[:20])
@np.errstate(all="ignore")
def test_a_truncated_family_is_its_twin_between_the_cuts(family, own, twin):
    low, high = twin.ppf([0.01, 0.95])
    cuts = {"truncated_below": low, "truncated_above": high}
    ours, x = family(**own, **cuts).marginal({}), twin.ppf(0.01 + 0.94 * ndtr(SCORES))
    assert ours.from_standard(SCORES) == pytest.approx(x)
    assert ours.to_standard(x) == pytest.approx(SCORES, abs=1e-6)
    assert ours.log_density(x) == pytest.approx(twin.logpdf(x) - np.log(0.94))
    assert ours.log_chance(np.array(low - 1), x) == pytest.approx(log_ndtr(SCORES))


@pytest.mark.parametrize("family", [bw.Normal, bw.Lognormal, bw.Gumbel, bw.Weibull, bw.Frechet])
@np.errstate(all="ignore")
def test_statistics_are_those_after_truncation(family):
    ours = family(mean="m", cov=0.2, truncated_above=16).marginal({"m": np.array([9, 10, 17.0])})
    x = ours.from_standard(stats.norm.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000))
    assert x.mean(axis=0) == pytest.approx([9, 10, np.nan], rel=1e-4, nan_ok=True)
    assert x.std(axis=0)[:2] == pytest.approx([1.8, 2], rel=1e-3)


def test_a_truncated_normal_also_takes_the_numbers_before_truncation():
    got = bw.TruncatedNormal(location=1, scale=2, lower=0).marginal({}).from_standard(SCORES)
    assert got == pytest.approx(stats.truncnorm(-0.5, np.inf, 1, 2).ppf(ndtr(SCORES)))


def test_of_two_members_that_fit_the_one_with_the_lighter_tail_is_taken():
    twin = stats.lognorm(0.4)
    ours = bw.Lognormal(mean=twin.mean(), characteristic=twin.ppf(0.98), fractile=0.98)
    assert ours.marginal({}).scale == pytest.approx(0.4)


@pytest.mark.parametrize(("family", "own", "twin"), MEMBERS[:20])
def test_readings_and_bounds_of_any_family_give_the_posterior_of_its_twin(family, own, twin):
    key = next(k for k in ("scale", "rate", "log_std", "upper", "beta") if k in own)
    gains, readings = np.linspace(0.8, 1.25, 901), twin.ppf(np.linspace(0.02, 0.9, 30))
    model = bw.Model(
        limit_state="R - gain",
        parameters={"gain": bw.LogUniform(lower=0.8, upper=1.25)},
        variables={"X": family(**own | {key: f"gain * {own[key]}"}), "R": bw.Normal(mean=4, std=1)},
        channels={"X": {"samples": "X"}},
    )
    limit, numbers = twin.ppf(0.9), [*twin.args]
    if key == "upper":
        upper, lower = gains * own[key], own["lower"]
        peak = [(own["mode"] - lower) / (upper - lower)] if "mode" in own else []
        numbers = [*peak, lower, upper if family is bw.LogUniform else upper - lower]
    else:
        numbers[0 if key == "log_std" else -1] *= gains ** (-1 if key == "rate" else 1)
    each = twin.dist(*numbers)
    weights = each.pdf(readings[:, None]).prod(axis=0) * each.sf(limit) ** 3 / gains
    got = bw.assess(model, {"X": [*readings, *[{"above": limit}] * 3]})
    assert got.parameters["gain"].mean == pytest.approx(np.average(gains, weights=weights), 2e-3)


@pytest.mark.parametrize(("family", "own", "twin"), MEMBERS[:20])
def test_the_largest_of_repeated_draws_of_any_family_exceeds_a_limit(family, own, twin):
    model = bw.Model(
        limit_state=f"{twin.isf(1e-6)} - S", variables={"S": family(**own, repeats=50)}
    )
    assert bw.assess(model).pf.mean == pytest.approx(1 - (1 - 1e-6) ** 50, rel=0.01)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"mean": 1}, "mean: these are too few.* Give mean and std, or log_mean and log_std"),
        ({"mean": 1, "std": 1, "cov": 1}, "too many"),
        ({"mean": 2, "std": 1, "median": 1}, "too many"),
        ({"log_std": 1, "cov": 1}, "say one thing twice"),
        ({"distribution": "normal", "mean": 1, "median": 1}, "say one thing twice"),
        ({"characteristic": 1, "cov": 0.1}, "X.fractile: .* go together"),
        ({"characteristic": 1, "fractile": 5, "cov": 0.1}, "such as 0.05"),
        ({"mean": 1, "characteristic": 2, "fractile": 0.05}, "this distribution needs"),
        ({"mu": 1, "sigma": 1}, 'X.mu: unknown key. Did you mean "log_mean"'),
        ({"distribution": "gumbel", "lower": 0}, 'Did you mean "truncated_below"'),
        ({"distribution": "Student's t", "mean": 0, "std": 1, "freedom": 2}, "freedom > 2"),
        ({"distribution": "weibull3", "mean": 2, "std": 1}, 'Write "weibull" with a "location"'),
        ({"distribution": "truncated_gumbel"}, 'Write "gumbel" with "truncated_below"'),
        ({"distribution": "pareto"}, 'Did you mean "generalized_pareto"'),
        ({"distribution": "Fréchet", "scale": 1, "shape": 2}, "its own is infinite"),
        ({"distribution": "gpd", "scale": 1, "shape": 0.6, "truncated_below": 1}, "is infinite"),
    ],
)
def test_numbers_that_give_no_distribution_are_refused_with_advice(table, message):
    variables = {"X": {"distribution": "lognormal"} | table, "Y": bw.Normal(mean=0, std=1)}
    with pytest.raises(bw.ModelError, match=message):
        bw.Model(limit_state="X - Y", variables=variables, correlation=[["X", "Y", 0.2]])


def test_a_prior_that_makes_a_correlated_variance_infinite_is_pointed_out():
    def warns(std):
        model = bw.Model(
            limit_state="Y - X",
            parameters={"xi": bw.Normal(mean=0.2, std=std)},
            variables={"X": bw.GEV(location=0, scale=1, shape="xi"), "Y": bw.Normal(mean=9, std=1)},
            correlation=[["X", "Y", 0.2]],
        )
        return any("variance infinite" in line for line in model.describe())

    assert [warns(0.05), warns(0.15)] == [False, True]


@pytest.mark.parametrize("freedom", [1, 2.5, 4, 10, 300])
def test_students_t_is_right_at_twenty_five_standard_deviations(freedom):
    ours = bw.StudentT(location=0, scale=1, freedom=freedom).marginal({})
    low = ours.from_standard(np.array(-25.0))
    assert stats.t.logcdf(low, freedom) == pytest.approx(log_ndtr(-25))


def test_beta_is_right_at_thirty_standard_deviations():
    low = bw.Beta(alpha=2, beta=5).marginal({}).from_standard(np.array(-30.0))
    assert np.log(15 * low**2) == pytest.approx(log_ndtr(-30))


def test_released_spellings_keep_their_fingerprint():
    released = [
        bw.GEV(shape=0.1, std=1, mean="m", repeats=3),
        bw.Beta(upper=3, mean=1, std=0.2),
        bw.TruncatedNormal(upper=4, lower=0, mean=2, std=0.5),
        bw.Uniform(upper=2, lower=1),
        bw.Exponential(mean=2),
    ]
    assert fingerprint(*released) == "dff8ee26398d6fa4e2fb6ef0"
