"""Repeated variables, against quadrature of the chance that no draw fails."""

import tomllib
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from scipy.special import ndtr, ndtri

import betawatch as bw
from betawatch.reliability.solve import solve
from betawatch.surrogate.grid import Grid

Z, W = hermegauss(120)
W = W / W.sum()
R = 200 + 15 * Z
SIMULATED = {"updating": "augmented"}
ENGINES = pytest.mark.parametrize("analysis", [{}, SIMULATED], ids=["grid", "simulated"])


def normal(mean, std, **keys):
    return {"distribution": "normal", "mean": mean, "std": std, **keys}


def member(limit_state, load, **keys):
    variables = {"R": normal(200, 15), "M": load} | keys.pop("variables", {})
    kind = "modes" if isinstance(limit_state, dict) else "limit_state"
    return bw.Model(**{kind: limit_state}, variables=variables, **keys)


def any_of(count, chance):
    return 1 - (1 - np.minimum(chance, 1)) ** count


def outside(low, high, mean, std):
    return ndtr((low - mean) / std) + ndtr((mean - high) / std)


def assert_pf(model, expected, readings=None, **keys):
    found = bw.assess(model, readings or {}, **keys)
    assert found.quality == "ok", found.notes
    tolerance = 0.04 if model.compiled.simulated_because else 0.01
    assert ndtri(found.pf.mean) == pytest.approx(ndtri(expected), abs=tolerance)
    return found


def assert_unreliable(model, words):
    found = bw.assess(model, {})
    assert found.quality == "unreliable"
    assert any(words in note for note in found.notes), found.notes


@ENGINES
def test_the_smallest_draw_governs_a_negative_load(analysis):
    model = member("R + M", normal(-100, 15, repeats=365), analysis=analysis)
    assert_pf(model, W @ any_of(365, ndtr((100 - R) / 15)))
    assert model.compiled.acting_variables == ["R", "M"]


@pytest.mark.parametrize(("count", "analysis"), [(2, SIMULATED), (2.5, {}), (365, {})])
@pytest.mark.parametrize(
    "limit_state", ["R - abs(M)", {"sagging": "R - M", "hogging": "R + M"}], ids=["abs", "modes"]
)
def test_either_extreme_can_fail_the_structure(limit_state, count, analysis):
    model = member(limit_state, normal(3, 45, repeats=count), analysis=analysis)
    found = assert_pf(model, W @ any_of(count, outside(-R, R, 3, 45)))
    assert list(found.importance.variables) == ["R", "M"]
    assert sum(found.importance.variables.values()) == pytest.approx(1, abs=0.001)
    assert list(found.importance.modes) == list(model.modes)


def test_the_two_extremes_of_few_draws_are_not_taken_as_independent():
    model = member("min(8 - M, M + 8)", normal(0, 10, repeats=2))
    assert_pf(model, any_of(2, outside(-8, 8, 0, 10)))


def test_a_discrete_variable_takes_its_worst_state():
    states = {"values": [-170, -150, 0, 160], "probabilities": [0.001, 0.009, 0.98, 0.01]}
    below = np.diff(ndtr((np.array([-np.inf, 150, 160, 170]) - 200) / 15))
    model = member("R - abs(M)", {"distribution": "discrete", "repeats": 12, **states})
    assert_pf(model, below @ any_of(12, np.array([0.02, 0.011, 0.001])))


def test_both_extremes_act_on_an_ageing_structure():
    built = datetime(2000, 1, 1, tzinfo=UTC)
    keys = {"parameters": {"a": normal(0.5, 0.1)}, "built": built, "horizon": "2y"}
    model = member("R - a * t - abs(M)", normal(0, 40, repeats=50), **keys)
    left = 190 + np.hypot(15, 2) * Z
    expected = W @ any_of(50, outside(-left, left, 0, 40))
    assert_pf(model, expected, time=built + timedelta(days=20 * 365.25))


def test_named_expressions_follow_each_extreme():
    expressions = {"stress": "2 * M  # of M", "M_other": "1e0 * stress / 2"}
    model = member("R - abs(M_other)", normal(0, 40, repeats=50), expressions=expressions)
    assert_pf(model, W @ any_of(50, outside(-R, R, 0, 40)))


@pytest.mark.parametrize("table", ["parameters", "variables"])
def test_a_coefficient_of_uncertain_sign_decides_the_side(table):
    model = member("R - c * M", normal(0, 30, repeats=100), **{table: {"c": normal(-0.2, 0.5)}})
    chance = ndtr(-R[:, None] / np.abs(30 * (0.5 * Z - 0.2)))
    assert_pf(model, W @ any_of(100, chance) @ W)


def test_the_side_follows_readings_far_out_in_the_prior():
    keys = {"parameters": {"m": normal(100, 40)}, "channels": {"M": {"samples": "M"}}}
    model = member("R - abs(M)", normal("m", 15, repeats=365), **keys)
    precision = 40**-2 + 200 / 15**2
    m = (100 / 40**2 - 100 * 200 / 15**2) / precision + Z / np.sqrt(precision)
    expected = W @ any_of(365, outside(-R[:, None], R[:, None], m, 15)) @ W
    assert_pf(model, expected, {"M": [-85, -115] * 100})


@ENGINES
def test_parallel_modes_must_fail_at_the_same_draw(analysis):
    modes = {"a": "min(R - M, 0.5 * R + M)", "b": "min(0.5 * R - M, R + M)"}
    model = member(modes, normal(0, 45, repeats=100), system="parallel", analysis=analysis)
    assert_pf(model, W @ any_of(100, outside(-R, R, 0, 45)))


@pytest.mark.parametrize(("margin", "sides"), [("R + M", 1), ("R - abs(M)", 2)])
def test_each_entry_of_a_vector_has_its_own_draws(margin, sides):
    found = assert_pf(
        member(margin, normal(0, 40, repeats=50, size=3)),
        W @ any_of(150, sides * ndtr(-R / 40)),
    )
    assert list(found.importance.variables) == ["R", "M"]


def test_entries_of_a_vector_can_govern_on_opposite_sides():
    z = np.linspace(0, 7, 500)
    largest = np.gradient(ndtr(z) ** 50)
    expected = largest @ ndtr((25 * (z + z[:, None]) - 200) / 15) @ largest
    model = member("R - (M[0] - M[1])", normal(0, 25, repeats=50, size=2))
    assert "coincide" in assert_pf(model, expected).notes[0]


def test_a_field_meets_the_smallest_draw():
    field = {"R": normal(200, 15, correlation_length=1e6)}
    keys = {"variables": field, "places": {"s": [0, 1, 2]}}
    model = member("R + M", normal(-100, 15, repeats=365), **keys)
    assert_pf(model, W @ any_of(365, ndtr((100 - R) / 15)))


@ENGINES
@pytest.mark.parametrize("sides", [1, 2])
def test_a_program_gets_the_worst_draw(sides, analysis):
    call = (lambda R, M: R + M) if sides == 1 else (lambda R, M: R - abs(M))
    function = bw.Function(call=call, vectorised=True)
    model = member(function, normal(0, 40, repeats=50), analysis=analysis)
    found = assert_pf(model, W @ any_of(50, sides * ndtr(-R / 40)))
    assert list(found.importance.variables) == ["R", "M"]


def test_a_program_is_probed_once_and_only_when_it_is_solved():
    calls = []
    model = member(lambda R, M: calls.append(M) or R + M, normal(-100, 15, repeats=365))
    model.describe(), Grid(model.compiled)
    assert not calls
    extra = []
    for _ in range(2):
        calls.clear()
        cost = solve(model.compiled, np.zeros((1, 0))).cost[0]
        extra.append(len(calls) - cost)
    assert extra[0] <= 100
    assert extra[1] <= 1


def test_a_programs_grid_from_when_it_got_the_largest_draw_is_computed_again():
    model = member(lambda R, M: R + M, normal(-100, 15, repeats=365)).compiled
    grid = Grid(model)
    grid.record(grid.wanted(), solve(model, grid.wanted()))
    assert not len(Grid.loads(model, grid.dumps(), can_solve=True).wanted())
    grid.algorithm = 2
    assert len(Grid.loads(model, grid.dumps(), can_solve=True).wanted())


@pytest.mark.parametrize(
    ("margin", "released", "is_kept"),
    [
        ("R - M", "1548148fa65a320741cb2e8b", True),
        ("R - c * M", "0637a755d016c2bb967837e5", True),
        ("R - M**2 / 150", "763476ae7c73905013da7463", True),
        ("R + M", "b6c22f1df43ca06c86edcebb", False),
        ("R - abs(M - 100)", "2b25165b4424130c871b42ee", False),
    ],
)
def test_only_a_model_whose_meaning_changed_has_a_new_fingerprint(margin, released, is_kept):
    load = {"distribution": "gumbel", "mean": "m", "std": 10, "repeats": 365}
    keys = {"parameters": {"m": normal(80, 15)}, "variables": {"c": normal(1, 0.2)}}
    assert (Grid(member(margin, load, **keys).compiled).fingerprint == released) == is_kept


@pytest.mark.parametrize(
    "limit_state",
    [
        "R - 170 * exp(-((M - 12) / 0.5)**2)",
        "R - M - where(abs(M - 12) < 0.02, 170, 0)",
        lambda R, M: R - 170 * np.exp(-((M - 12) ** 2)),
    ],
)
def test_a_worst_draw_between_the_extremes_is_unreliable(limit_state):
    assert_unreliable(member(limit_state, normal(10, 3, repeats=365)), "between its largest")


def test_parallel_modes_on_opposite_sides_are_unreliable():
    model = member({"a": "R - M", "b": "M - 230"}, normal(190, 30, repeats=50), system="parallel")
    assert_unreliable(model, "between its largest")


def test_a_vector_whose_worst_draw_mixes_its_extremes_is_unreliable():
    assert_unreliable(member("R - sum(abs(M))", normal(0, 15, repeats=50, size=3)), "mix high")


def test_several_repeated_variables_get_a_note():
    wind = {"V": normal(-20, 5, repeats=12)}
    model = member("R - M + V", normal(60, 15, repeats=365), variables=wind)
    found = bw.assess(model, {})
    assert found.quality == "ok"
    assert found.notes[0].startswith('The worst draws of "M" and "V" are taken to coincide')
    assert found.notes[0] in model.describe()


@pytest.mark.parametrize(("rate", "analysis"), [(0.002, {}), (0.3, SIMULATED), ("4.5", {})])
@pytest.mark.parametrize(
    ("margin", "mean", "low", "high"),
    [("R - M", 80, -np.inf, R), ("M - R", 320, R, np.inf), ("R - abs(M)", 10, -R, R)],
    ids=["largest", "smallest", "both"],
)
def test_a_rate_is_the_mean_of_a_poisson_count(margin, mean, low, high, rate, analysis):
    model = member(margin, normal(mean, 60, repeats=rate), analysis=analysis)
    assert_pf(model, W @ -np.expm1(-float(rate) * outside(low, high, mean, 60)))


def test_both_extremes_of_a_poisson_count_hold_where_most_draws_fail():
    model = member("min(5 - M, M + 25)", normal(10, 20, repeats="2"))
    assert_pf(model, -np.expm1(-2 * outside(-25, 5, 10, 20)))


def test_a_period_with_no_event_has_only_the_other_loads():
    impact = {"distribution": "uniform", "lower": 20, "upper": 60, "repeats": 0.01}
    r = np.linspace(100, 300, 20001)
    fails = np.where(r < 150, 1, -np.expm1(-0.01 * np.clip((210 - r) / 40, 0, 1)))
    assert_pf(member("R - 150 - M", impact), fails @ stats.norm(200, 15).pdf(r) * 0.01)


FLOODS = """
limit_state = "R - flood"
reference_period = "1y"
parameters.rate = { distribution = "gamma", mean = 1, std = 1 }
variables.R = { distribution = "normal", mean = 200, std = 15 }
variables.flood = { distribution = "exponential", mean = 70, std = 20, repeats = "rate" }
variables.gap = { distribution = "exponential", mean = "1 / rate" }
channels.gap = { samples = "gap" }
"""


@ENGINES
def test_the_rate_is_learnt_from_the_times_between_events(analysis):
    gaps = [2.5, 0.4, 6.1, 1.2, 3.3, 0.9, 4.0]
    # The rate's posterior is gamma, and its Laplace transform is the chance to survive.
    chance = np.minimum(np.exp((50 - R) / 20), 1)
    expected = W @ (1 - (1 + chance / (1 + sum(gaps))) ** -(1 + len(gaps)))
    assert_pf(bw.Model(**tomllib.loads(FLOODS), analysis=analysis), expected, {"gap": gaps})


@ENGINES
def test_a_rate_can_grow_with_age(analysis):
    built = datetime(2000, 1, 1, tzinfo=UTC)
    keys = {"parameters": {"rate": normal(0.5, 0.1)}, "built": built, "horizon": "2y"}
    model = member(
        "R + M", normal(-100, 30, repeats="rate * (1 + t / 10)"), **keys, analysis=analysis
    )
    counts = 3 * np.maximum(0.5 + 0.1 * Z, 0)
    expected = W @ -np.expm1(-np.outer(ndtr((100 - R) / 30), counts)) @ W
    assert_pf(model, expected, time=built + timedelta(days=20 * 365.25))


@pytest.mark.parametrize(
    ("repeats", "words"),
    [(0, "above 0"), ("-1", "above 0"), ("R", "not a parameter"), ("[1, 2]", "should be one")],
)
def test_a_count_that_has_no_meaning_is_refused(repeats, words):
    with pytest.raises(bw.ModelError, match=words):
        member("R - M", normal(100, 15, repeats=repeats))


def in_blocks(margin="R - M", every="1d", take="max", **keys):
    channels = {"M": {"samples": "M", "block": {"every": every, "take": take}}}
    tables = {"parameters": {"m": normal(100, 5)}, "channels": channels}
    return member(margin, normal("m", 15, **keys), reference_period="1y", **tables)


@pytest.mark.parametrize(("every", "number"), [("1d", 365), ("1w", 52), ("1h", 8766)])
def test_a_block_shorter_than_the_period_needs_repeats(every, number):
    assert_unreliable(model := in_blocks(every=every), f"repeats = {number},")
    assert model.describe()[-1].startswith("Warning: ")
    assert bw.assess(in_blocks(every=every, repeats=number), {}).quality == "ok"


def test_a_single_draw_can_be_meant():
    for model in (in_blocks(repeats=1), in_blocks(every="1y")):
        assert not assert_pf(model, ndtr(-100 / np.sqrt(475))).notes


def test_repeats_that_disagree_with_the_block_are_refused():
    with pytest.raises(bw.ModelError, match="reference period is 1y"):
        in_blocks(repeats=52)


@pytest.mark.parametrize(
    ("margin", "take", "other"),
    [("M - R / 5", "max", "min"), ("R - M", "min", "max"), ("R - 3 * abs(M - 100)", "max", "min")],
)
def test_blocks_that_take_the_other_side_are_unreliable(margin, take, other):
    assert_unreliable(in_blocks(margin, take=take, repeats=365), f'take = "{other}"')
