import json

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

from betawatch import Function, Model, assess
from betawatch.reliability.effort import ROUGH
from betawatch.reliability.solve import solve
from tests.reference import case, normal, standard
from tests.rig import public_file

METHODS = ["auto", "form", "sorm", "importance", "monte_carlo", "subset"]


def solved(method="auto", **keys):
    return solve(Model(**keys, analysis={"reliability": method}).compiled, np.zeros((1, 0)))


def over_normal(function):
    return integrate.quad(lambda x: stats.norm.pdf(x) * function(x), -9, 9, points=[0])[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("beta", [2.5, -1.0])
def test_every_method_solves_a_plane_and_keeps_the_sign(method, beta):
    got = solved(method, limit_state=f"{beta} - 0.6 * x0 - 0.8 * x1", variables=standard(2))
    assert got.status[0] == "ok"
    assert got.cost[0] > 0
    assert abs(got.beta[0] - beta) <= max(4 * np.nan_to_num(got.error[0]), 1e-3) < 0.05
    assert got.importance[0] == pytest.approx([0.36, 0.64], abs=0.01)


@pytest.mark.parametrize(("method", "allowed"), [("sorm", 0.01), ("auto", 0.003)])
def test_curvature_is_corrected(method, allowed):
    got = solved(method, limit_state="3 + 0.1 * x1**2 - x0", variables=standard(2))
    assert abs(got.beta[0] + ndtri(over_normal(lambda x: ndtr(-3 - 0.1 * x**2)))) <= allowed


@pytest.mark.parametrize(
    ("limit_state", "count", "pf"),
    [
        ("3 - abs(x0)", 1, 2 * ndtr(-3)),
        ("8 - x0 * x1", 2, over_normal(lambda x: ndtr(-8 / max(abs(x), 1e-9)))),
        ("25 - x0**2 - x1**2 - x2**2", 3, stats.chi2(3).sf(25)),
        ("max(2 - x0, 2.5 - x1)", 2, ndtr(-2) * ndtr(-2.5)),
        ("min(1e-3 * (5.2 - x0), 1e9 * (5 + x1))", 2, ndtr(-5.2) + ndtr(-5)),
        ("where(x0 + x1 > 4, -1, 1)", 2, ndtr(-4 / 2**0.5)),
        ("abs(x0 - 2) - 0.1", 1, ndtr(2.1) - ndtr(1.9)),
        ("x0**2 + x1**2 - 9", 2, stats.chi2(2).cdf(9)),
        ("45 - " + " - ".join(standard(100)), 100, ndtr(-4.5)),
        ("sqrt(x0 + 4) - 1", 1, ndtr(-3)),
    ],
    ids=lambda each: str(each)[:24],
)
def test_auto_solves_what_form_cannot(limit_state, count, pf):
    got = solved(limit_state=limit_state, variables=standard(count))
    assert abs(got.beta[0] + ndtri(pf)) <= 0.01


def test_the_public_benchmarks():
    for problem in json.loads(public_file("cases/benchmarks.json").read_text()):
        got = assess(Model(limit_state=problem["limit_state"], variables=problem["variables"]))
        assert got.quality == "ok", problem["name"]
        assert abs(ndtri(got.pf.mean) - ndtri(problem["pf"])) <= 0.01, problem["name"]


@pytest.mark.parametrize("method", ["auto", "form", "subset"])
@pytest.mark.parametrize(
    ("system", "pf"),
    [
        ("series", 1 - ndtr(2) * ndtr(2.5) * ndtr(1)),
        ("parallel", ndtr(-2) * ndtr(-2.5) * ndtr(-1)),
        ([["a", "c"], ["b"]], 1 - (1 - ndtr(-2) * ndtr(-1)) * ndtr(2.5)),
    ],
)
def test_modes_combine_as_their_system_says(method, system, pf):
    modes = {"a": "2 - x0", "b": "1e6 * (2.5 - x1)", "c": "1 - x2"}
    got = solved(method, modes=modes, system=system, variables=standard(3))
    assert abs(got.beta[0] + ndtri(pf)) <= 0.02


@pytest.mark.parametrize("samples", [None, 32_768])
def test_monte_carlo_runs_that_count_the_same_few_failures_are_not_taken_for_exact(samples):
    # Each lattice has 2.2 failures on average, and with this seed the first eight all have 2.
    analysis = {"reliability": "monte_carlo", "seed": 2, "samples": samples}
    model = Model(limit_state="3.27 - x0", variables=standard(1), analysis=analysis)
    got = solve(model.compiled, np.zeros((1, 0)))
    assert abs(got.beta[0] - 3.27) <= 4 * got.error[0] < 0.1


def test_each_mode_has_its_share():
    got = assess(Model(modes={"a": "3 - x0", "b": "3.3 - x1"}, variables=standard(2)))
    assert got.importance.modes["a"] == pytest.approx(ndtr(-3) / (ndtr(-3) + ndtr(-3.3)), abs=0.01)


@pytest.mark.parametrize(("limit_state", "pf"), [("1 + x0**2", 0), ("-1 - x0**2", 1)])
def test_a_certain_outcome_has_no_beta(limit_state, pf):
    got = assess(Model(limit_state=limit_state, variables=standard(1)))
    assert (got.pf.mean, got.beta.predictive) == (pf, None)
    assert "infinite" in got.notes[0]
    assert got.metric("beta.predictive") == (-40 if pf else 40)  # so that a rule fires or clears


@pytest.mark.parametrize(
    ("method", "limit_state"),
    [("form", "1 + x0**2"), ("sorm", "2 + sin(x0)"), ("monte_carlo", "7 - x0")],
)
def test_a_method_that_has_no_answer_gives_none(method, limit_state):
    got = assess(
        Model(limit_state=limit_state, variables=standard(1), analysis={"reliability": method})
    )
    assert (got.quality, got.pf.mean) == ("unreliable", None)


def test_undefined_points_beside_safe_ones_count_as_failures_and_are_owned_up_to():
    got = assess(Model(limit_state="sqrt(x0 + 2) + 4 - x1", variables=standard(2)))
    assert abs(got.beta.predictive - 2) <= 0.01
    assert got.quality == "unreliable"
    assert "NaN" in got.notes[0]


def test_form_does_not_depend_on_units_or_on_an_unused_variable():
    model = case("beam", reliability="form")
    theta = model.compiled.theta(2 * np.random.default_rng(0).standard_normal((200, 4)))
    other = model.model_copy(
        update={
            "limit_state": f"1e-9 * ({model.limit_state})",
            "variables": {"idle": normal(), **model.variables},
        }
    )
    first, second = solve(model.compiled, theta), solve(other.compiled, theta)
    assert first.ok.all()
    assert (first.beta < 0).any()
    assert second.beta == pytest.approx(first.beta, abs=1e-5)


def test_a_node_does_not_depend_on_its_batch():
    model = case("beam")
    theta = model.compiled.theta(np.random.default_rng(0).standard_normal((6, 4)))
    assert solve(model.compiled, theta[3:4]).beta == pytest.approx(
        solve(model.compiled, theta).beta[3:4], abs=1e-9
    )


@pytest.mark.parametrize("vectorised", [False, True])
def test_a_function_may_be_the_limit_state(vectorised):
    function = Function(call=lambda x0, x1: 3 + 0.1 * x1**2 - x0, vectorised=vectorised)
    got = solved(limit_state=function, variables=standard(2))
    assert abs(got.beta[0] + ndtri(over_normal(lambda x: ndtr(-3 - 0.1 * x**2)))) <= 0.01


def test_rough_betas_have_independent_noise_that_they_state_and_that_averages_out():
    model = Model(limit_state="3 + 0.3 * x1**2 - 0.05 * x2**2 - x0", variables=standard(3)).compiled
    x, weights = np.polynomial.hermite_e.hermegauss(80)
    pf = weights @ ndtr(-3 - 0.3 * x[:, None] ** 2 + 0.05 * x**2) @ weights / (2 * np.pi)
    got = solve(model, np.zeros((500, 0)), rough=ROUGH)
    assert len(set(got.beta)) == 500
    assert got.beta.std() == pytest.approx(np.sqrt(np.mean(got.error**2)), rel=0.3)
    assert got.beta.std() < 0.02
    assert ndtri(ndtr(-got.beta).mean()) == pytest.approx(ndtri(pf), abs=0.003)
    assert (solve(model, np.zeros((500, 0)), rough=ROUGH).beta == got.beta).all()


@pytest.mark.parametrize("rough", [None, ROUGH])
@pytest.mark.parametrize(
    "limit", [normal(0, 0.001), {"distribution": "uniform", "lower": 0, "upper": 1}]
)
def test_a_certain_outcome_is_cheap(rough, limit):
    model = Model(limit_state="x - a", variables={"x": limit}, parameters={"a": normal()})
    got = solve(model.compiled, np.array([[-2.0], [2.0]]), rough=rough)
    assert list(got.beta) == [40, -40]
    assert got.cost.max() < 5000


@pytest.mark.parametrize("rough", [None, ROUGH])
def test_without_variables_the_sign_of_the_margin_decides(rough):
    keys = {"parameters": {"a": normal()}, "variables": standard(1)}
    model = Model(limit_state="x0 - a", **keys).compiled
    model = model.of(model, limit_state=None, modes={"up": "1 - a", "down": "1 + a"})
    got = solve(model, np.array([[-2.0], [0.0], [2.0]]), rough=rough)
    assert list(got.beta) == [-40, 40, -40]
    assert got.shares[[0, 2]].tolist() == [[0, 1], [1, 0]]
