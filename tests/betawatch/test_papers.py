"""The published cases. Expected figures were computed apart, by quadrature or large samples."""

import pytest

from benchmarks.brute_force import miss
from betawatch import Monitor, assess
from tests.reference import case, case_readings, figures, normal

AS_PUBLISHED = {"updating": "grid", "reliability": "form"}


def after_rows(model, name, counts):
    monitor, done = Monitor(model), 0
    for count in counts:
        monitor.add({key: x[done:] for key, x in case_readings(name, count).items()})
        done = count
        yield monitor.assess()


@pytest.mark.parametrize(
    ("name", "level", "nodes", "expected"),
    [
        ("bar", 3, 7, {10: (0.05517, 0.06643, 0.08168), 20: (0.07168, 0.08289, 0.09741)}),
        ("beam", 5, 2001, {1: (0.06146, 0.08186, 0.15315), 2: (0.14284, 0.19482, 0.28735)}),
        ("oscillator", 3, 1105, {1: (0.15072, 0.19658, 0.2636), 2: (0.09669, 0.12474, 0.17247)}),
    ],
)
def test_the_published_method_gives_the_reference_figures(name, level, nodes, expected):
    results = after_rows(case(name, level=level, **AS_PUBLISHED), name, expected)
    for got, pf in zip(results, expected.values(), strict=True):
        assert miss(got, figures(*pf)) <= 0.002
        assert got.method.nodes == nodes


def test_five_parameters_at_level_three_have_341_nodes():
    model = case("bar", level=3, **AS_PUBLISHED)
    more = {f"p{i}": normal() for i in range(4)}
    assert (
        assess(model.model_copy(update={"parameters": model.parameters | more})).method.nodes == 341
    )


def test_the_bar_has_the_published_moments_of_beta():
    got = assess(case("bar", level=3, **AS_PUBLISHED), case_readings("bar")).beta
    assert (got.mean, got.std, got.skewness) == pytest.approx((1.478, 0.140, -0.172), abs=0.002)


@pytest.mark.parametrize("count", [100, 10_000])
def test_the_published_method_owns_up_once_the_grid_is_too_coarse(count):
    got = assess(case("bar", level=3, **AS_PUBLISHED), {"S": [38.5] * count})
    assert got.quality == "unreliable"
    assert "no longer resolves" in got.notes[0]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("bar", {10: (0.05513, 0.06632, 0.08163), 20: (0.07231, 0.08454, 0.09956)}),
        ("beam", {1: (0.06589, 0.08839, 0.16336), 2: (0.15407, 0.21135, 0.30982)}),
        ("oscillator", {1: (0.1628, 0.2127, 0.2832), 2: (0.1065, 0.1382, 0.1877)}),
    ],
)
def test_the_defaults_give_the_exact_figures(name, expected):
    for got, pf in zip(after_rows(case(name), name, expected), expected.values(), strict=True):
        assert got.quality == "ok"
        assert miss(got, figures(*pf)) <= 0.01


def test_the_defaults_give_the_rod_its_true_quantiles():
    assert miss(assess(case("rod")), {"mean": 0.17166, "q90": 0.2812, "q95": 0.3070}) <= 0.01


@pytest.mark.parametrize(
    ("area", "method", "mean", "moments", "cubic"),
    [
        ("pi / 4", "auto", 0.17170, (1.034, 0.454, 1.899, 10.91), (0.2695, 0.3020)),
        ("pi**2 / 4", "form", 0.04781, (1.855, 0.577, 2.014, 12.01), (0.0907, 0.1124)),
    ],
)
def test_the_rod_by_dimension_reduction_and_the_cubic_normal(area, method, mean, moments, cubic):
    def rod(updating):
        model = case("rod", updating=updating, reliability=method, fit="cubic_normal")
        return assess(model.model_copy(update={"limit_state": f"{area} * d**2 * R - P"}))

    assert miss(rod("univariate"), {"mean": mean}) <= 0.002
    got = rod("bivariate")
    beta = got.beta
    assert (beta.mean, beta.std, beta.skewness, beta.kurtosis) == pytest.approx(moments, rel=0.005)
    assert miss(got, {"q90": cubic[0], "q95": cubic[1]}) <= 0.002
    assert got.method.fit == "cubic_normal"
