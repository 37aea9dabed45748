"""The first seeds of the study in benchmarks/generated, against their exact answers."""

import pytest

from benchmarks.generated import study
from benchmarks.generated.cases import draw

SEEDS = range(36)
FEATURES = {
    *("covariates", "cycles", "nonlinear response", "ageing", "correlated noise", "uneven times"),
    *("samples", "unknown scatter", "other noise", "bounds", "detections", "measured variable"),
    *("blocks", "repeats", "negative load", "two-sided", "uncertain rate"),
    *("band in a parameter", "band in a variable"),
    *("resonance in a parameter", "resonance in a variable"),
    *("fixed limit", "no variables", "discrete states"),
    *("2 to 20 modes", "over 20 modes", "parallel", "members with own parameters"),
    *("non-normal prior", "other families", "cov, fractile or own parameters"),
    *("no readings", "1 to 100 readings", "101 to 10,000 readings", "over 10,000 readings"),
    "truth in the prior's tail",
}


@pytest.fixture(scope="module")
def cases():
    return [draw(seed) for seed in SEEDS]


def test_the_seeds_cover_every_feature(cases):
    assert {feature for case in cases for feature in case.features} == FEATURES


def test_none_is_ok_and_wrong_and_nearly_all_are_ok(cases):
    records = [study.examine(case) for case in cases]
    assert not any(map(study.is_wrong, records)), study.report(records)
    assert sum(record["quality"] != "ok" for record in records) <= 1, study.report(records)


def test_a_rough_beta_that_is_too_rough_is_found_again():
    record = study.examine(draw(2298))  # a discrete state under four modes, at a negative β
    assert record["quality"] == "ok"
    assert study.miss(record) < 0.01


def test_a_quantile_at_which_beta_is_very_steep_is_still_found():
    record = study.examine(draw(2366))
    assert record["quality"] == "ok"
    assert study.miss(record) < 0.02


def test_a_mean_from_heavy_tailed_weights_is_not_wrongly_ok():
    assert not study.is_wrong(study.examine(draw(4807)))  # a curved tail holds all the risk
