"""The generator's exact answers, against second routes, and the study's bookkeeping."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

from benchmarks.generated import study
from benchmarks.generated.cases import Case, draw
from benchmarks.generated.effects import Effect
from benchmarks.generated.exact import LEVELS, Figure, figures
from benchmarks.generated.limits import FIXED
from benchmarks.generated.monte_carlo import simulate
from benchmarks.generated.posterior import normal_mixture

# R - S with no readings: the mean Pf is Φ(-2), and the mean load has the quantiles of a normal.
BAR = Case(
    seed=0,
    model={
        "limit_state": "R - S",
        "parameters": {"m": {"distribution": "normal", "mean": 30, "std": 12}},
        "variables": {
            "R": {"distribution": "normal", "mean": 56, "std": 3},
            "S": {"distribution": "normal", "mean": "m", "std": 4},
        },
    },
    readings={},
    times=[],
    time=0.0,
    features=["bar"],
    exact={"mean": Figure(2.0), "q50": Figure(5.2)},
)


def test_a_seed_always_gives_the_same_case():
    assert draw(7) == draw(7) != draw(8)


def test_finer_quadrature_gives_the_same_figures():
    for seed in range(36):
        case, finer = draw(seed), draw(seed, fineness=2)
        assert finer.model == case.model
        for name, figure in case.exact.items():
            assert abs(finer.exact[name].beta - figure.beta) < 0.002, (seed, name)


def test_monte_carlo_on_the_table_gives_the_same_mean():
    scores = []
    for seed in range(60):
        case = draw(seed, count=seed % 5, beta=1.0)
        if "over 20 modes" not in case.features:
            weights, failed = simulate(case, 15_000, 1)
            exact = ndtr(-case.exact["mean"].beta)
            if weights @ weights < 1 / 300:  # an effective sample size of 300
                scores.append(
                    (weights @ failed - exact) / np.sqrt(weights @ weights * exact * (1 - exact))
                )
    assert len(scores) > 40
    assert np.abs(scores).max() < 4
    assert np.std(scores) < 1.3


def test_nested_monte_carlo_gives_the_same_quantiles():
    checked = 0
    for seed in range(16):
        case = draw(seed, count=1, beta=0.5)
        if len(case.model.get("modes", ())) > 8:
            continue
        weights, pf = simulate(case, 500, 400)
        for name, level in LEVELS.items():
            exact = ndtr(-case.exact[name].beta)
            inner = 1.5 * np.sqrt(exact * (1 - exact) / 400) + 1 / 400
            outer = 3 * np.sqrt(weights @ weights * level * (1 - level))
            assert weights @ (pf < exact - inner) < level + outer, (seed, name)
            assert weights @ (pf <= exact + inner) > level - outer, (seed, name)
        checked += 1
    assert checked > 8


@pytest.mark.parametrize(("beyond", "either"), [(0.097, True), (0.09, False)])
def test_either_side_of_a_jump_is_right_only_near_the_level(beyond, either):
    posterior = normal_mixture(np.ones(1), np.array([10.0]), np.ones(1), 1)
    limit = FIXED[1].times(posterior.quantile(1 - beyond))
    q90 = figures(Effect("x", posterior), [(1.0, limit)], 1)["q90"]
    assert q90.miss(0.0) == 0
    assert q90.miss(1.0) == (0 if either else 16)
    assert q90.miss(0.5) == 8


def test_an_ok_figure_that_is_out_misses_the_target():
    right = study.examine(BAR)
    wrong = study.examine(replace(BAR, seed=1, exact=BAR.exact | {"q50": Figure(5.25)}))
    assert study.miss(wrong) == pytest.approx(0.05, abs=0.01)
    assert study.meets_target([right])
    assert not study.meets_target([right] * 99 + [wrong])
    assert "Seed 1: ok, but 0.0" in study.report([right, wrong])


def test_a_model_that_is_refused_or_too_slow_is_not_ok():
    refused = study.examine(replace(BAR, model=BAR.model | {"limit_state": "R - load"}))
    slow = study.examine(BAR, limit=1e-4)
    assert (refused["quality"], slow["quality"]) == ("refused", "timed out")
    assert not study.meets_target([refused, slow])


def test_a_run_resumes_from_its_file(tmp_path):
    out = tmp_path / "study.jsonl"
    earlier = {"seed": 0, "features": [], "quality": "as recorded"}
    out.write_text(json.dumps(earlier) + "\n")
    records = list(study.run(range(2), jobs=1, only=None, limit=0.01, out=out))
    assert records[0] == earlier
    assert [json.loads(line)["seed"] for line in out.read_text().splitlines()] == [0, 1]
