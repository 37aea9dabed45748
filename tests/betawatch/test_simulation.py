"""Readings of this very structure, against closed forms and one-dimensional integrals."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import betawatch as bw
from benchmarks import evidence
from betawatch.inference.jobs import JobLoop
from tests.reference import normal
from tests.rig import beta_gap
from tests.updaters import updater

X = np.linspace(2, 20, 3601)


def member(channel, **more):
    keys = {"limit_state": "R - S", "variables": {"R": normal(10, 1.5), "S": normal(5, 1)}}
    return bw.Model(**keys | more, channels={"c": channel})


def check(got, log_likelihood):
    logs = stats.norm(10, 1.5).logpdf(X) + log_likelihood
    weights = np.exp(logs - logs.max())
    assert got.quality == "ok", got.notes
    assert beta_gap(got.pf.mean, weights @ ndtr(5 - X) / weights.sum()) <= 0.04


@pytest.mark.parametrize("name", evidence.MEASURED)
def test_the_augmented_and_nested_forms_both_give_the_reference(name):
    for form in ("augmented", "nested"):
        run = evidence.measured(name, updating=form)
        assert (run.got.quality, run.got.method.updating) == ("ok", form)
        assert abs(run.miss) <= min(0.05, 4 * run.stated + 0.003)


@pytest.mark.parametrize("form", ["augmented", "nested"])
@pytest.mark.parametrize("method", ["monte_carlo", "subset"])
def test_each_form_works_by_monte_carlo_and_by_subset_simulation(form, method):
    parameters = {"mu": normal(10, 1.2)}
    variables = {"R": normal("mu", 0.9), "S": normal(5, 1)}
    analysis = {"updating": form, "reliability": method, "samples": 200_000}
    channel = {"measures": "R", "noise": 1}
    model = member(channel, parameters=parameters, variables=variables, analysis=analysis)
    got = bw.assess(model, {"c": 7})
    check(got, stats.norm(X, 1).logpdf(7))
    assert got.method.reliability == method


def test_the_gaussian_process_is_right_at_every_place():
    run = evidence.gaussian_process()
    assert run.got.quality == "ok"
    assert abs(run.miss) <= 0.05


@pytest.mark.parametrize("deflection", [0.01, 0.02])
def test_the_wall_of_432_variables(deflection):
    run = evidence.wall(deflection)
    assert run.got.quality == "ok"
    assert abs(run.miss) <= 0.1


NOISES = {
    "normal": (0.8, lambda y: stats.norm(X, 0.8).logpdf(y)),
    "relative": ({"std": 0.1, "relative": True}, lambda y: stats.norm(X, 0.1 * X).logpdf(y)),
    "student": ({"std": 0.8, "freedom": 4}, lambda y: stats.t(4, X, 0.8 / 2**0.5).logpdf(y)),
}


@pytest.mark.parametrize("count", [2, 1000])
@pytest.mark.parametrize("kind", NOISES)
def test_a_thousand_readings_work_as_well_as_two(kind, count):
    noise, log_density = NOISES[kind]
    values = np.random.default_rng(0).normal(8.5, 0.8, count)
    got = bw.assess(member({"measures": "R", "noise": noise}), {"c": values})
    check(got, sum(log_density(y) for y in values))


def test_the_noise_may_be_a_parameter():
    values = np.random.default_rng(0).normal(8.5, 1.5, 12)
    parameters = {"s": {"distribution": "uniform", "lower": 0.1, "upper": 4}}
    got = bw.assess(member({"measures": "R", "noise": "s"}, parameters=parameters), {"c": values})
    s = np.linspace(0.1, 4, 200)[:, None]
    joint = np.exp(-((values - X[:, None]) ** 2).sum(axis=1) / (2 * s**2)) / s ** len(values)
    check(got, np.log(joint.sum(axis=0) + 1e-300))
    marginal = joint @ stats.norm(10, 1.5).pdf(X)
    assert got.parameters["s"].mean == pytest.approx(marginal @ s[:, 0] / marginal.sum(), rel=0.04)


@pytest.mark.parametrize(
    ("channel", "reading", "chance"),
    [
        ({"measures": "R"}, {"above": 8}, X > 8),
        ({"measures": "R"}, {"below": 6}, X < 6),
        ({"measures": "R"}, {"above": 7, "below": 7.5}, (X > 7) & (X < 7.5)),
        ({"measures": "R", "noise": 1}, {"above": 9}, ndtr(X - 9)),
        ({"detects": "exp(-R / 3)"}, 1, np.exp(-X / 3)),
        ({"detects": "exp(-R / 3)"}, False, 1 - np.exp(-X / 3)),
        # Two strengths explain this reading, and the less likely one holds the risk.
        ({"measures": "(R - 9)**2", "noise": 0.3}, 6, stats.norm((X - 9) ** 2, 0.3).pdf(6)),
        ({"measures": lambda R, S: R**2, "noise": 10}, 70, stats.norm(X**2, 10).pdf(70)),
    ],
)
def test_bounds_inspections_and_functions(channel, reading, chance):
    check(bw.assess(member(channel), {"c": [reading]}), np.log(chance + 1e-300))


def test_contradictory_bounds_give_no_figure():
    got = bw.assess(member({"measures": "R"}), {"c": [{"above": 11}, {"below": 9}]})
    assert (got.quality, got.pf.mean) == ("unreliable", None)


def test_a_number_without_noise_is_owned_up_to():
    got = bw.assess(member({"measures": "R"}), {"c": 9})
    assert got.quality == "unreliable"
    assert '"noise"' in got.notes[0]


def test_both_kinds_of_channel_on_one_asset_give_the_quantiles_too():
    model = bw.Model(
        limit_state="R - S",
        parameters={"mu": normal(5, 1)},
        variables={"R": normal(10, 1.5), "S": normal("mu", 1)},
        channels={"R": {"measures": "R", "noise": 1.5}, "S": {"samples": "S", "noise": 1}},
    )
    got = bw.assess(model, {"R": [9, None], "S": [6, 7]})
    margin, spread, doubt = 9.5 - 5.75, np.sqrt(1.125 + 1), np.sqrt(0.5)
    assert got.quality == "ok"
    assert beta_gap(got.pf.mean, ndtr(-margin / np.hypot(spread, doubt))) <= 0.03
    assert beta_gap(got.pf.q90, ndtr(-(margin - ndtri(0.9) * doubt) / spread)) <= 0.05


def test_samples_are_reused_for_a_mild_reading_but_not_for_a_surprise():
    monitor, values = bw.Monitor(member({"measures": "R", "noise": 2})), []
    for value, method in [(9, "simulated"), (9.1, "reweighted"), (-3, "simulated")]:
        values += [value] * (6 if not values else 1)
        monitor.add({"c": values if len(values) == 6 else value})
        check(got := monitor.assess(), sum(stats.norm(X, 2).logpdf(y) for y in values))
        assert got.method.integration == method


def test_a_vector_of_a_thousand_variables():
    model = bw.Model(
        limit_state="3 - sum(x) / sqrt(1000)",
        variables={"x": normal() | {"size": 1000}},
        channels={"total": {"measures": "sum(x) / sqrt(1000)", "noise": 1}},
    )
    got = bw.assess(model, {"total": 1})
    assert got.quality == "ok"
    assert beta_gap(got.pf.mean, ndtr(-2.5 / 0.5**0.5)) <= 0.05


def test_a_lognormal_field_has_the_beta_of_its_marginal_and_follows_a_reading():
    field = {"distribution": "lognormal", "mean": 5, "std": 1, "correlation_length": 2}
    model = bw.Model(
        limit_state="X - 2.5",
        places={"s": [0, 1, 50]},
        variables={"X": field},
        channels={"c": {"measures": "log(X)", "at": 0, "noise": 0.2}},
    )
    variance = np.log(1.04)
    mean, gain = np.log(5) - variance / 2, variance / (variance + 0.04)
    near = (mean + gain * (1.2 - mean) - np.log(2.5)) / np.sqrt(variance * (1 - gain))
    first, _, far = bw.assess(model, {"c": 1.2}).places
    assert first.beta == pytest.approx(near, abs=0.04)
    assert far.beta == pytest.approx((mean - np.log(2.5)) / variance**0.5, abs=0.04)


def test_an_overtaken_simulation_is_provisional_unless_readings_never_pause():
    asset, seen, loop = updater(member({"measures": "R"})), [], JobLoop()
    asset.assess()
    for step in range(6):
        asset.statistics.add({"c": [{"below": 10 - step}]})
        loop.finish(asset.jobs)
        got = asset.assess()
        seen.append((got.readings, got.quality))
    assert seen == [*((count, "provisional") for count in range(4)), (4, "ok"), (5, "ok")]


def test_a_margin_that_is_flat_until_it_fails_is_not_taken_for_safe():
    model = member({"measures": "R", "noise": 0.5}, limit_state="where(R < S, -1, 1)")
    got = bw.assess(model, {"c": 10.5})
    assert got.quality == "ok"
    assert beta_gap(got.pf.mean, ndtr(-5.45 / 1.225**0.5)) <= 0.1
