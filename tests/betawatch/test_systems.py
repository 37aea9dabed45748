"""β at a node for many modes, states and narrow regions. The exact values are by quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from betawatch import Function, Model
from betawatch.reliability import auto
from betawatch.reliability.effort import LESS_ROUGH, ROUGH
from betawatch.reliability.solve import solve
from betawatch.reliability.union import UnionSampler
from betawatch.surrogate.grid import Grid
from tests.reference import normal, standard

Z = np.linspace(-8, 8, 4001)
FINE = np.linspace(-8, 8, 320_001)
LOADED = {"R": normal(300, 30), "S": normal(100, 20)}
UNIFORM = {"distribution": "uniform", "lower": 0, "upper": 1}


def mean(values, z=Z):
    return stats.norm.pdf(z) @ values * (z[1] - z[0])


def any_of(chances):
    """Of events that are independent given a common load, whose scores are ``Z``."""
    return mean(1 - np.prod([1 - each for each in chances], axis=0))


def members(betas, shared=0.8):
    """Return a model's keys, and each mode's probability given the common load."""
    own = (1 - shared**2) ** 0.5
    modes = {f"m{i}": f"{b} - {own} * x{i} - {shared} * s" for i, b in enumerate(betas)}
    keys = {"modes": modes, "variables": standard(len(modes)) | {"s": normal()}}
    return keys, [ndtr((shared * Z - b) / own) for b in betas]


def discrete(values, probabilities):
    return {"distribution": "discrete", "values": values, "probabilities": probabilities}


def loaded_pf(strength=1.0, load=1.0):
    return ndtr((100 * load - 300 * strength) / np.hypot(30 * strength, 20 * load))


def solved(**keys):
    return solve(Model(**keys).compiled, np.zeros((1, 0)))


def assert_right(pf, *, error=0.003, **keys):
    """Both β and its rough form are right, and as precise as they say."""
    model, exact = Model(**keys).compiled, -ndtri(pf)
    got, rough = solve(model, np.zeros((1, 0))), solve(model, np.zeros((30, 0)), rough=ROUGH)
    assert got.error[0] < error
    assert abs(got.beta[0] - exact) < 4 * got.error[0] + 1e-4
    stated = np.sqrt(np.mean(rough.error**2))
    assert np.sqrt(np.mean((rough.beta - exact) ** 2)) < 1.6 * stated + 1e-4 < 0.1
    assert abs(ndtri(ndtr(-rough.beta).mean()) + exact) < 0.8 * stated + 1e-4
    return got


@pytest.mark.parametrize(("beta", "shared"), [(4.5, 0.0), (4, 0.7), (4, 0.99), (-1, 0.95)])
def test_a_hundred_unequal_modes_in_series(beta, shared):
    keys, chances = members(beta + np.linspace(0, 0.5, 100), shared)
    assert_right(any_of(chances), **keys)


def test_members_that_share_a_discrete_state_and_a_load():
    modes = {f"m{i}": f"3.4 - k - 0.7 * x{i} - 0.7 * s" for i in range(30)}
    variables = standard(30) | {"s": normal(), "k": discrete([0, 1.3], [0.9, 0.1])}
    weak, sound = (any_of([ndtr(Z - (3.4 - k) / 0.7)] * 30) for k in (1.3, 0))
    assert_right(0.1 * weak + 0.9 * sound, error=0.005, modes=modes, variables=variables)


def test_independent_pairs_of_which_some_are_nearly_sure_to_fail():
    modes = {f"m{i}": f"-0.3 - x{i}" for i in range(18)}
    pairs = [[f"m{i}", f"m{i + 1}"] for i in range(0, 18, 2)]
    model = Model(modes=modes, variables=standard(18), system=pairs).compiled
    got = solve(model, np.zeros((1, 0)), rough=LESS_ROUGH)
    assert got.beta[0] == pytest.approx(ndtri((1 - ndtr(0.3) ** 2) ** 9), abs=0.02)


@pytest.mark.parametrize(
    "written",
    [
        {"limit_state": "min({R}) - S"},
        {"limit_state": "log(min([{R}]) / S)"},
        {"limit_state": "1 - worst", "expressions": {"worst": "(S / min({R}))**2"}},
    ],
)
def test_a_system_may_be_written_as_one_formula(written):
    names = [f"R{i}" for i in range(30)]
    strength, load = normal(300, 30), {"distribution": "lognormal", "mean": 100, "std": 15}
    spread = np.log1p(0.15**2) ** 0.5
    chance = ndtr((100 * np.exp(spread * Z - spread**2 / 2) - 300) / 30)
    expressions = {
        k: v.format(R=", ".join(names)) for k, v in written.get("expressions", {}).items()
    }
    assert_right(
        any_of([chance] * 30),
        limit_state=written["limit_state"].format(R=", ".join(names)),
        expressions=expressions,
        variables=dict.fromkeys(names, strength) | {"S": load},
    )


def test_modes_that_are_tied_by_correlation():
    pairs = [(f"x{i}", f"x{j}", 0.64) for i in range(20) for j in range(i)]
    modes = {f"m{i}": f"4 - x{i}" for i in range(20)}
    pf = any_of(members([4] * 20)[1])
    assert_right(pf, modes=modes, variables=standard(20), correlation=pairs)


def test_modes_that_each_fail_on_two_sides():
    modes = {f"m{i}": f"20 - x{i}**2" if i % 2 else f"4.5 - abs(x{i})" for i in range(20)}
    pf = 1 - ((1 - 2 * ndtr(-(20**0.5))) * (1 - 2 * ndtr(-4.5))) ** 10
    assert_right(pf, modes=modes, variables=standard(20))


def test_many_cut_sets_and_a_wide_parallel_system():
    keys, (chance, *_) = members([3] * 30)
    cuts = [[f"m{i}", f"m{i + 1}"] for i in range(0, 30, 2)]
    assert_right(any_of([chance**2] * 15), system=cuts, **keys)
    keys, (chance, *_) = members([2] * 12)
    assert_right(mean(chance**12), system="parallel", **keys)


@pytest.mark.parametrize("method", ["auto", "form"])
def test_each_of_many_modes_has_its_share_and_each_variable_its_importance(method):
    betas = np.linspace(4, 4.6, 25)
    keys, chances = members(betas, 0.3)
    got, shares = (
        solved(**keys, analysis={"reliability": method}),
        ndtr(-betas) / ndtr(-betas).sum(),
    )
    assert got.beta[0] == pytest.approx(-ndtri(any_of(chances)), abs=0.003)
    assert got.shares[0] == pytest.approx(shares, abs=0.002)
    assert got.importance[0] == pytest.approx([*(0.91 * shares), 0.09], abs=0.002)


def test_a_systems_beta_is_smooth_in_its_parameters():
    keys, _ = members([4] * 20)
    keys["variables"]["s"] = normal("load", 1)
    model = Model(**keys, parameters={"load": normal()}).compiled
    beta = solve(model, np.linspace(0, 0.2, 11)[:, None]).beta
    assert np.abs(np.diff(beta, 2)).max() < 0.004


def test_more_regions_than_the_search_holds_give_no_small_error():
    margin = Function(call=lambda **x: 4 - np.max(list(x.values()), axis=0), vectorised=True)
    got = solved(limit_state=margin, variables=standard(16))
    assert got.error[0] > 0.01
    assert abs(got.beta[0] + ndtri(1 - ndtr(4) ** 16)) < 3 * got.error[0]


def plant(monkeypatch, owner, name, shift):
    sound = getattr(owner, name)

    def faulty(*arguments):
        found = sound(*arguments)
        change = found._replace if isinstance(found, tuple) else lambda **k: replace(found, **k)
        return change(beta=found.beta + shift)

    monkeypatch.setattr(owner, name, faulty)


@pytest.mark.parametrize(
    ("system", "shift"), [("series", 0.05), ("series", -0.05), ("parallel", -1)]
)
def test_the_audit_mends_an_error_planted_in_a_small_system(monkeypatch, system, shift):
    keys, chances = members([3, 3, 3])
    plant(monkeypatch, auto, "as_a_whole", shift)
    pf = any_of(chances) if system == "series" else mean(chances[0] ** 3)
    assert solved(**keys, system=system).beta[0] == pytest.approx(-ndtri(pf), abs=0.015)


def test_the_audit_mends_an_error_planted_in_a_union_or_else_states_it(monkeypatch):
    keys, chances = members([3] * 8)
    plant(monkeypatch, UnionSampler, "from_failures", 1.0)
    assert solved(**keys).beta[0] == pytest.approx(-ndtri(any_of(chances)), abs=0.015)
    plant(monkeypatch, auto, "subset", 2.0)
    got = solved(**keys)
    assert got.error[0] == pytest.approx(got.beta[0] - 3, abs=0.01)
    assert got.error[0] > 0.4


def test_states_are_summed_and_a_rare_one_has_its_importance():
    states = discrete([1, 0.5, 0.9], [0.9, 0.001, 0.099])
    pf = np.array(states["probabilities"]) @ loaded_pf(np.array(states["values"]))
    got = assert_right(pf, error=3e-4, limit_state="k * R - S", variables={"k": states} | LOADED)
    assert got.importance[0, 0] > 0.5


def test_the_states_probabilities_may_depend_on_a_parameter():
    variables = {"k": discrete([0, 1], ["p", "1 - p"]), "j": discrete([0, 1], [0.01, 0.99])}
    model = Model(limit_state="k + j - 0.5", variables=variables, parameters={"p": UNIFORM})
    got = solve(model.compiled, np.array([[1e-4], [0.3], [0.0]]))
    assert got.beta == pytest.approx([-ndtri(1e-6), -ndtri(3e-3), 40], abs=1e-9)


def test_twenty_members_in_series_each_sound_or_damaged():
    keys, sound = members([5] * 20)
    keys["modes"] = {name: f"{margin} - d{name}" for name, margin in keys["modes"].items()}
    keys["variables"] |= {f"d{name}": discrete([0, 2], [0.99, 0.01]) for name in keys["modes"]}
    assert_right(any_of([0.99 * sound[0] + 0.01 * members([3])[1][0]] * 20), **keys)


@pytest.mark.parametrize("broken", [0.002, 0.15])
def test_more_combinations_of_states_than_can_be_summed(broken):
    wires = {f"k{i}": discrete([1, 0], [1 - broken, broken]) for i in range(20)}
    pf = stats.binom(20, 1 - broken).pmf(whole := np.arange(21)) @ loaded_pf(whole / 20)
    margin = f"({' + '.join(wires)}) / 20 * R - S"
    assert_right(pf, limit_state=margin, variables=wires | LOADED)


@pytest.mark.parametrize(
    ("factor", "chance"),
    [
        ("where(u < 0.9, 1, where(u < 0.901, 0.3, 1))", 1e-3),
        ("where(0.4 < u < 0.400001, 0.3, 1)", 1e-6),
        ("1 - 0.7 * (abs(u - 0.123) < 1e-5)", 2e-5),
    ],
)
def test_a_narrow_step_in_a_variable_is_found(factor, chance):
    pf = chance * loaded_pf(0.3) + (1 - chance) * loaded_pf()
    assert_right(pf, limit_state=f"({factor}) * R - S", variables={"u": UNIFORM} | LOADED)


@pytest.mark.parametrize("frequency", ["2 + 0.5 * x0", "2 + 0.3 * x0 - 0.4 * x1"])
@pytest.mark.parametrize(
    ("formula", "peak"),
    [
        ("where(abs(f - 2.3) < 0.005, 1.5, 0)", lambda f: 1.5 * (abs(f - 2.3) < 0.005)),
        ("0.03 / sqrt((5 - f**2)**2 + 0.02**2)", lambda f: 0.03 / np.hypot(5 - f**2, 0.02)),
        (
            "1.5 * max(0, 1 - abs(f - 2.3) / 0.01)",
            lambda f: 1.5 * (1 - abs(f - 2.3) / 0.01).clip(0),
        ),
    ],
    ids=["band", "resonance", "tent"],
)
def test_a_narrow_band_of_one_variable_or_between_two_is_found(frequency, formula, peak):
    assert_right(
        mean(loaded_pf(load=1 + peak(2 + 0.5 * FINE)), FINE),
        error=0.005,
        limit_state=f"R - S * (1 + {formula})",
        expressions={"f": frequency},
        variables=standard(1 + ("x1" in frequency)) | LOADED,
    )


def test_a_dip_is_found_when_its_square_is_multiplied_out():
    pf = mean(ndtr(3 * np.exp(-1e4 * (FINE - 0.5) ** 2) - 4), FINE)
    margin = "4 - x0 - 3 * exp(-1e4 * (x1 * x1 - x1 + 0.25))"
    assert_right(pf, limit_state=margin, variables=standard(2))


def test_a_rough_beta_is_not_misled_when_the_origin_fails_but_little_else():
    margin = "0.1 * (" + " + ".join(f"x{i}**2" for i in range(1, 60)) + ") - x0 - 2"
    model = Model(limit_state=margin, variables=standard(60))
    got = solve(model.compiled, np.zeros((5, 0)), rough=ROUGH)
    exact = -ndtri(mean(stats.chi2(59).cdf(10 * (Z + 2))))
    assert (np.abs(got.beta - exact) < 4 * got.error).all()


@pytest.mark.parametrize(
    ("limit_state", "is_kept"),
    [
        (f"min({', '.join(f'a - x{i}' for i in range(13))})", False),
        ("a - x0 - where(x1 < 0.5, 1, 0)", False),
        ("min(a - x0, a - x1)", True),
        (Function(call=lambda x0, **_: 3 - x0, vectorised=True), True),
    ],
    ids=["many modes", "a step", "two modes", "a program"],
)
def test_an_older_grid_is_computed_again_only_if_it_may_lack_regions(limit_state, is_kept):
    variables = standard(13) | {"x0": normal("a", 1)}
    model = Model(
        limit_state=limit_state, variables=variables, parameters={"a": normal(4)}
    ).compiled
    grid = Grid(model)
    grid.record(grid.wanted(), solve(model, grid.wanted(), rough=ROUGH))
    grid.algorithm = 2
    assert Grid.loads(model, grid.dumps(), can_solve=True).nodes()[1].ok.any() == is_kept
