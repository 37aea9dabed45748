"""Discrepancies, against dense normal algebra and a particle filter that know nothing of bins."""

import tomllib
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import solve_triangular

import betawatch as bw
from benchmarks import remaining_life
from betawatch.durations import YEAR
from betawatch.inference.jobs import JobLoop
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.series import storage
from betawatch.series.statistics import RunningStatistics
from tests.rig import ROOT, beta_gap
from tests.updaters import settled, updater

BUILT = datetime(2000, 1, 1, tzinfo=UTC)


def dates(years):
    return [BUILT + float(each) * YEAR for each in years]


def evidence(model, readings, years):
    (statistics := RunningStatistics(model.compiled)).add(readings, dates(years))
    return statistics.state(0).evidence


def lead_covariance(a, b, std, time):
    """Of the integrals of an Ornstein-Uhlenbeck process up to two ages."""
    ends = np.exp(-a / time) + np.exp(-b / time) - 1 - np.exp(-abs(a - b) / time)
    return std**2 * time * (2 * np.minimum(a, b) + time * ends)


def plate(**changes):
    keys = {
        "limit_state": "wall - demand",
        "built": BUILT,
        "expressions": {"wall": "new - 0.2 * t"},
        "discrepancy": {"wall": {"std": 0.2, "correlation_time": "4y"}},
        "parameters": {"new": bw.Normal(mean=12, std=0.3)},
        "variables": {"demand": bw.Normal(mean=6, std=0.8)},
        "channels": {"gauge": {"measures": "wall", "noise": 0.1}},
    }
    return bw.Model(**keys | changes)


def plate_posterior(years, values, age, bias=0.0):
    """Return the mean and variance of the wall at an age."""
    t = np.append(years, age)
    prior = 0.09 + 0.04 * lead_covariance(t[:, None], t, 0.2, 4)
    gain = np.linalg.solve(prior[:-1, :-1] + 0.01 * np.eye(len(years)) + bias, prior[-1, :-1])
    mean = 12 - 0.2 * age + gain @ (values - 12 + 0.2 * years)
    return mean, prior[-1, -1] - gain @ prior[-1, :-1]


def exact_pf(wall, variance):
    return stats.norm.cdf((6 - wall) / np.sqrt(variance + 0.64))


def plate_readings(years, seed=0):
    noise = 0.1 * np.random.default_rng(seed).standard_normal(len(years))
    return 12.1 - 0.2 * years - 0.15 * np.sin(years / 3) + noise


@pytest.mark.parametrize("count", [6, 1500])
def test_pf_of_a_linear_law_is_that_of_the_conditioned_process(count):
    values = plate_readings(years := np.linspace(2, 15, count))
    got = settled(updater(plate(), {"gauge": values}, dates(years), audits=count < 9), *dates([16]))
    assert got.quality == "ok", got.notes
    for index, limit in ((0, 0.01), (4, 0.03)):  # later, the lognormal growth has its own tail
        age = (got.forecast.times[index] - BUILT) / YEAR
        exact = exact_pf(*plate_posterior(years, values, age))
        assert beta_gap(got.forecast.pf["mean"][index], exact) < limit


def test_two_gauges_share_the_ageing_and_one_has_a_bias_and_a_covariate():
    bias = {"std": 0.15, "correlation_time": "2y"}
    channels = {
        "gauge": {"measures": "wall + 0.01 * heat", "noise": 0.1, "discrepancy": bias},
        "core": {"measures": "wall", "noise": 0.1},
        "heat": {"covariate": True},
    }
    years = np.array([1, 3, 3, 3, 4.5, 7, 7, 9, 12.0])
    heat, is_core = 20 * np.cos(np.arange(9)), np.isin(np.arange(9), [1, 7])
    values = plate_readings(years)
    readings = {
        "gauge": np.where(is_core, np.nan, values + 0.01 * heat),
        "core": np.where(is_core, values, np.nan),
        "heat": heat,
    }
    found = evidence(plate(channels=channels), readings, years)
    lasting = 0.15**2 * np.exp(-abs(years[:, None] - years) / 2) * np.outer(~is_core, ~is_core)
    covariance = 0.04 * lead_covariance(years[:, None], years, 0.2, 4) + 0.01 * np.eye(9) + lasting
    for new in (11.6, 12.3):
        exact = stats.multivariate_normal(new - 0.2 * years, covariance).logpdf(values)
        theta = np.array([[new, -1, 0], [new, 0.5, 2]])
        assert found.log_likelihood(ParameterBatch(found.model, theta)) == pytest.approx(exact)


def crack(**changes):
    keys = {
        "limit_state": "10 - crack",
        "built": BUILT,
        "horizon": "30y",
        "expressions": {"crack": "max(1 - rate * t, 0.01)**-2"},
        "discrepancy": {"crack": {"std": 0.2, "correlation_time": "5y"}},
        "parameters": {"rate": bw.Lognormal(mean=0.03, std=0.008)},
        "channels": {
            "depth": {"measures": "crack", "noise": {"std": 0.08, "relative": True}},
            "found": {"detects": "1 - exp(-(crack / 1.5)**4)"},
        },
    }
    return bw.Model(**keys | changes)


def test_the_life_of_a_crack_is_that_of_a_particle_filter():
    depths, rng, count = {3: 1.3, 6: 1.45, 9: 2.1, 11: 2.3}, np.random.default_rng(1), 200_000
    rate = stats.lognorm(s := np.log1p((8 / 30) ** 2) ** 0.5, scale=0.03 * np.exp(-s * s / 2))
    rate, pace = rate.rvs(count, rng), 0.2 * rng.standard_normal(count)
    age, life, kept = np.zeros(count), np.full(count, np.inf), np.exp(-0.25 / 5)
    for year in np.arange(1, 161) / 4:
        before, pace = pace, kept * pace + 0.2 * (1 - kept**2) ** 0.5 * rng.standard_normal(count)
        age += (step := 0.25 * (1 + (before + pace) / 2))
        over = age - (1 - 10**-0.5) / rate
        life = np.where(np.isinf(life) & (over > 0), year - 0.25 * over / step, life)
        if year in (5, *depths):
            size = np.maximum(1 - rate * age, 0.01) ** -2
            missed = np.exp(-((size / 1.5) ** 4))
            weights = missed if year == 5 else stats.norm.pdf(depths[year], size, 0.08 * size)
            rows = rng.choice(count, count, p=weights / weights.sum())
            rate, pace, age, life = rate[rows], pace[rows], age[rows], life[rows]
    gap = [np.nan]
    readings = {"depth": [*depths.values(), *gap], "found": [*gap * 4, 0]}
    got = bw.assess(crack(), readings, times=dates([*depths, 5]), time=dates([11.5])[0])
    assert got.quality == "ok", got.notes
    ages = [(each - BUILT) / YEAR for each in got.forecast.times]
    levels = [0.05, 0.5, 0.95]
    found = np.interp(stats.norm.ppf(levels), stats.norm.ppf(got.forecast.pf["mean"]), ages)
    assert found == pytest.approx(np.quantile(life, levels), rel=0.02)


def test_a_plate_never_grows_back_and_is_less_certain_the_longer_it_is_unread():
    years = np.array([5.0, 10, 15])
    wild = plate(discrepancy={"wall": {"std": 0.8, "correlation_time": "4y"}})
    model = evidence(wild, {"gauge": [11, 10.1, 10.2]}, years).model
    scope = model.scope(model.theta(np.random.default_rng(0).standard_normal((1, 999, 3))))
    scope["t"] = np.array([[15.0], [16], [20], [40]])
    assert (scope["wall"][1:] < scope["wall"][0]).all()
    assert (np.diff(scope["wall"].std(axis=1)) > 0).all()


def test_order_batching_and_a_checkpoint_make_no_difference():
    model, values = plate(), plate_readings(years := np.linspace(1, 15, 900))
    at = ParameterBatch(model.compiled, np.array([[12.0, 0.3, 0], [12.2, -1, 1]]))
    whole = evidence(model, {"gauge": values}, years).log_likelihood(at)
    statistics = RunningStatistics(model.compiled)
    for rows in np.array_split(np.random.default_rng(0).permutation(900), 7):
        statistics.add({"gauge": values[rows]}, dates(years[rows]))
        statistics.state(0)
        statistics = storage.loads(model.compiled, storage.dumps(statistics))
    at = ParameterBatch(model.compiled, at.theta)
    assert statistics.state(0).evidence.log_likelihood(at) == pytest.approx(whole, abs=1e-6)


def test_a_new_reading_moves_a_kept_assessment_as_it_does_a_fresh_one():
    years, values, now = [4, 8, 12, 12.1], [11.2, 10.4, 9.6, 9.45], dates([12.2])[0]
    kept = updater(plate(), {"gauge": values[:3]}, dates(years[:3]), audits=False)
    before = settled(kept, now).pf.mean
    kept.statistics.add({"gauge": values[3:]}, dates(years[3:]))
    exact = exact_pf(*plate_posterior(np.array(years), np.array(values), 12.2))
    assert beta_gap(settled(kept, now).pf.mean, exact) < 0.01 < beta_gap(before, exact) / 5


@pytest.mark.parametrize("count", [6, 20_000])
def test_a_sudden_loss_counts_at_once_however_long_the_record(count):
    values = plate_readings(years := np.append(np.linspace(2, 15, count), 15.001))
    values[-1] = 7
    got = settled(updater(plate(), {"gauge": values}, dates(years), audits=False), *dates([15.002]))
    assert beta_gap(got.pf.mean, exact_pf(7, 0.01)) < 0.01
    assert "leap" in " ".join(got.notes)


def test_a_crack_far_beyond_its_law_has_failed_until_a_later_reading_says_otherwise():
    years, depths = [3, 6, 9, 11, 11.1, 11.2], [1.3, 1.45, 2.1, 2.3, 23, 2.4]
    for count in (5, 6):
        model = evidence(crack(), {"depth": depths[:count]}, years[:count]).model
        scope = model.scope(model.theta(np.random.default_rng(0).standard_normal((999, 3))))
        scope["t"] = np.array(years[count - 1])
        assert np.median(scope["crack"]) == pytest.approx(depths[count - 1], rel=0.03)
        assert np.log(scope["crack"]).std() == pytest.approx(0.08, rel=0.2)


def test_an_effective_age_leaps_neither_back_nor_to_what_other_parameters_explain():
    assert not evidence(plate(), {"gauge": [11.2, 10.4, 12]}, [4, 8, 8.1]).leaps
    assert not evidence(crack(), {"depth": [1.6, 3, 7]}, [3, 6, 9]).leaps  # at 2.3 times the rate
    offsets = {f"offset{k}": bw.Normal(mean=0, std=0.3) for k in range(12)}
    model = plate(
        parameters={"new": bw.Normal(mean=12, std=0.3), **offsets},
        channels={f"on_{k}": {"measures": f"wall + {k}", "noise": 0.01} for k in offsets},
    )
    for drawn in np.random.default_rng(0).normal(0, 0.45, (12, 12, 1)):
        readings = dict(zip(model.channels, drawn + np.array([11.4, 10.8]), strict=True))
        assert not evidence(model, readings, [3, 6]).leaps


def test_bounds_on_an_ageing_plate_count_as_they_do_in_a_weighted_sample():
    t, rng = np.array([3, 6, 9, 12, 13.0]), np.random.default_rng(0)
    prior = 0.09 + 0.04 * lead_covariance(t[:, None], t, 0.2, 4)
    walls, error = rng.multivariate_normal(12 - 0.2 * t, prior, 400_000).T, stats.norm(0, 0.1)
    weights = error.cdf(walls[0] - 11.3) * error.cdf(10.7 - walls[1]) * error.pdf(walls[2] - 10)
    weights *= error.cdf(9.2 - walls[3])
    readings = {"gauge": [{"above": 11.3}, {"below": 10.7}, 10, {"below": 9.2}]}
    got = settled(updater(plate(), readings, dates(t[:4])), *dates([13]))
    assert (got.quality, got.model_check.verdict) == ("ok", "passed")
    assert beta_gap(got.pf.mean, np.average(exact_pf(walls[4], 0), weights=weights)) < 0.015


@pytest.mark.parametrize(("bound", "leaps"), [({"below": 7}, True), ({"above": 12}, False)])
def test_a_bound_that_the_numbers_contradict_fails_the_check(bound, leaps):
    readings = {"gauge": [11.2, 10.8, 10.4, 10, bound]}
    kept = updater(plate(), readings, dates([4, 6, 8, 10, 10.1]), audits=False)
    got = kept.settle(JobLoop(), *dates([10.1]), forecasts=False)
    assert [each.kind for each in got.model_check.findings] == ["outlier"]
    assert (got.pf.mean > exact_pf(7, 0)) == leaps


@pytest.mark.parametrize(
    ("bound", "keys"),
    [
        ({"above": 8, "below": 9}, {}),
        ({"below": 9}, {"discrepancy": {"std": 1, "correlation_time": "1y"}}),
    ],
)
def test_a_bound_that_no_filter_takes_is_left_out_in_the_open(bound, keys):
    model = plate(channels={"gauge": {"measures": "wall", "noise": 0.1} | keys})
    got = settled(updater(model, {"gauge": [bound]}, dates([3]), audits=False))
    assert got.quality == "unreliable"
    assert '1 bound(s) on "gauge" were left out' in " ".join(got.notes)


def test_no_note_advises_a_key_that_a_wandering_channel_refuses():
    years, readings = gauge_record(1500)
    got = settled(updater(gauge(), readings, dates(years), audits=False))
    assert "correlation_time" not in " ".join(got.notes)


def gauge(**changes):
    keys = {
        "limit_state": "level - demand",
        "parameters": {
            "level": bw.Normal(mean=1000, std=1),
            "slope": bw.Normal(mean=0, std=0.1),
            "scatter": bw.Lognormal(mean=0.2, std=0.1),
            "size": bw.Lognormal(mean=0.3, std=0.2),
            "lasts": bw.Lognormal(mean=0.05, std=0.05),
        },
        "variables": {"demand": bw.Normal(mean=998, std=0.5)},
    }
    wander = {"std": "size", "correlation_time": "lasts"}
    own = {"measures": "level + slope * heat", "noise": "scatter", "discrepancy": wander}
    return bw.Model(**keys, channels={"gauge": own | changes, "heat": {"covariate": True}})


def gauge_record(count):
    rng = np.random.default_rng(2)
    years = np.sort(rng.integers(0, 8 * count, count)) / (8 * count)  # some share their time
    heat, bias = 8 * np.sin(6 * years) + 5 * rng.standard_normal(count), [0.0]
    for kept in np.exp(-np.diff(years) / 0.03):
        bias.append(kept * bias[-1] + 0.3 * (1 - kept**2) ** 0.5 * rng.standard_normal())
    values = 1000.2 + 0.05 * heat + bias + 0.2 * rng.standard_normal(count)
    return years, {"gauge": values, "heat": heat}


THETA = np.array([[1000.2, 0.05, 0.2, 0.3, 0.03], [1000, 0.051, 0.21, 0.4, 0.08]])


@pytest.mark.parametrize(
    ("count", "measures"), [(1500, "level + slope * heat"), (40, "max(level + slope * heat, 0)")]
)
def test_a_bias_of_unknown_size_and_duration_has_its_exact_likelihood(count, measures):
    years, readings = gauge_record(count)
    found = evidence(gauge(measures=measures), readings, years)
    at = ParameterBatch(found.model, THETA)
    for got, (level, slope, scatter, size, lasts) in zip(
        found.log_likelihood(at), THETA, strict=True
    ):
        lasting = size**2 * np.exp(-abs(years[:, None] - years) / lasts)
        root = np.linalg.cholesky(lasting + scatter**2 * np.eye(count))
        z = solve_triangular(root, readings["gauge"] - level - slope * readings["heat"], lower=True)
        assert got == pytest.approx(
            stats.norm.logpdf(z).sum() - np.log(root.diagonal()).sum(), abs=0.01
        )


def test_ten_thousand_readings_do_not_average_a_bias_away():
    wander = {"std": 0.3, "correlation_time": "1y"}
    model = gauge(measures="level", noise=0.01, discrepancy=wander)
    years = np.linspace(0, 1, 10_000)
    got = settled(updater(model, {"gauge": 1000 + 0 * years}, dates(years), audits=False))
    # The level of such a process over a time T is known to σ / √(1 + T / 2τ).
    assert got.parameters["level"].std == pytest.approx((1 + 1.5 / 0.09) ** -0.5, rel=0.01)


def test_bins_too_coarse_for_a_quick_bias_show_in_the_summary_gap():
    years, readings = gauge_record(1500)
    found = evidence(gauge(measures="max(level + slope * heat, 0)"), readings, years)
    exact, at = evidence(gauge(), readings, years), ParameterBatch(found.model, THETA)
    error = np.diff(exact.log_likelihood(at) - found.log_likelihood(at))
    assert np.diff(found.summary_gap(at)[0]) == pytest.approx(error, rel=0.5)


def example(name, *extra):
    site = tomllib.loads((ROOT / "examples" / name / "site.toml").read_text("utf-8"))
    (table,) = site["assets"].values()
    ((channel, keys),) = table["channels"].items()
    del table["alerts"], keys["unit"]
    lines = (ROOT / "examples" / name / "readings.csv").read_text().split()[1:]
    days, values = zip(*(line.split(",") for line in (*lines, *extra)), strict=True)
    times = [datetime.fromisoformat(day).replace(tzinfo=UTC) for day in days]
    kept = updater(bw.Model(**table), {channel: [*map(float, values)]}, times, audits=False)
    JobLoop().finish(kept.jobs)
    return kept.assess(times[-1], forecasts=False).model_check


@pytest.mark.parametrize("name", ["corrosion", "fatigue"])
def test_an_examples_own_readings_fit_it(name):
    assert example(name).verdict == "passed"


def test_a_pile_that_has_grown_is_not_taken_for_wander():
    (finding,) = example("corrosion", "2026-10-01,26").findings
    assert (finding.kind, " is 26," in finding.summary) == ("outlier", True)


def test_the_documented_range_holds_irregular_cracks_lives():
    cracks = [remaining_life.simulated(k, "5 at 5%", "length", 0.2, 0.2) for k in range(12)]
    low, _, high = np.transpose([remaining_life.life_range(each) for each in cracks])
    truth = np.array([each.failure for each in cracks])
    assert ((low < truth) & (truth < high)).sum() >= stats.binom(12, 0.9).ppf(0.01)
    assert np.median((high - low) / truth) < 2 / 3  # the life that remained


WANDER = {"std": 0.1, "correlation_time": timedelta(days=30)}
GAUGE = {"measures": "wall", "noise": 0.1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"discrepancy": {"wal": WANDER}}, 'Did you mean "wall"'),
        ({"expressions": {"wall": "new - loss", "loss": "0.2 * t"}}, 'the age "t" is written'),
        ({"discrepancy": {"wall": WANDER | {"std": "0.01 * t"}}}, "the same at all times"),
        ({"discrepancy": {"wall": WANDER | {"correlation_time": "auto"}}}, "or a parameter"),
        ({"expressions": {"wall": "new - t", "wall_age": "t"}}, 'the name "wall_age"'),
        ({"channels": {"gauge": GAUGE | {"memory": "1y"}}}, "gauge.memory"),
        ({"channels": {"gauge": GAUGE | {"correlation_time": "1d"}}}, "gauge.correlation_time"),
        ({"channels": {"gauge": GAUGE | {"noise": {"std": 1, "freedom": 4}}}}, "gauge.noise"),
        ({"channels": {"gauge": GAUGE | {"measures": "demand"}}}, "Make what is read a parameter"),
        ({"channels": {"load": {"samples": "demand", "discrepancy": WANDER}}}, "no use for"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(changes, message):
    with pytest.raises(bw.ModelError, match=message):
        plate(**changes)
