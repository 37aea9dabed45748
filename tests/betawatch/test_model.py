import numpy as np
import pytest

import betawatch as bw
from betawatch.surrogate.grid import Grid
from tests.reference import case, normal


def bar(**changes):
    return case("bar").model_copy(update=changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"limit_sate": "R"}, 'limit_sate: unknown key. Did you mean "limit_state"?'),
        ({"limit_state": "R - SS"}, 'limit_state: "SS" is not a variable'),
        ({"limit_state": "R < S"}, "limit_state: write a margin"),
        ({"limit_state": "3"}, "limit_state: uses no variable or parameter"),
        ({"variables": {"R": normal(), "S": normal("mu_s")}}, 'S.mean: "mu_s" is not a parameter'),
        (
            {"variables": {"R": normal(1, -1), "S": normal()}},
            "variables.R: this distribution needs",
        ),
        ({"variables": {"R": normal(True), "S": normal()}}, "R.mean: should be a number"),
        ({"parameters": {"mu_S": {"distribution": "gauss"}}}, '"gauss" is not a distribution'),
        ({"expressions": {"a": "b", "b": "a"}}, "is defined through itself"),
        ({"expressions": {"R": "1"}}, 'expressions.R: this name is also used under "variables"'),
        ({"channels": {"S": {"samples": "s"}}}, 'channels.S.samples: "s" is not a variable'),
        ({"correlation": [["R", "mu_S", 0.5]]}, 'correlation.0: "mu_S" is not a variable'),
        ({"correlation": [["R", "S", 1.5]]}, "correlation.0.2: should be less than 1"),
        ({"modes": {"a": "R"}}, "not both"),
        ({"analysis": {"samples": 1000}}, "analysis.samples: "),
    ],
)
def test_a_mistake_is_named_with_its_place(changes, message):
    with pytest.raises(bw.ModelError) as caught:
        bar(**changes)
    assert message in str(caught.value)


def test_correlations_that_contradict_each_other_are_refused():
    with pytest.raises(bw.ModelError, match="contradict"):
        bw.Model(
            limit_state="a + b + c",
            variables=dict.fromkeys("abc", normal()),
            correlation=[["a", "b", 0.9], ["b", "c", 0.9], ["a", "c", -0.9]],
        )


def test_named_expressions_change_nothing():
    named = bar(limit_state="reserve", expressions={"reserve": "k * R - S", "k": 1})
    assert bw.assess(named).pf == bw.assess(bar()).pf


def test_only_what_moves_beta_changes_the_fingerprint():
    def fingerprint(**changes):
        return Grid(bar(**changes).compiled).fingerprint

    same = fingerprint(limit_state="R-S  # margin", channels={}, analysis={"quantiles": [0.1]})
    assert fingerprint() == same
    others = [{"limit_state": "R - 2 * S"}, {"analysis": {"reliability": "form"}}]
    assert len({fingerprint(**changes) for changes in [{}, *others]}) == 3


@pytest.mark.parametrize("readings", [{"s": 1}, {"S": "many"}, {"S": [1, float("inf")]}])
def test_bad_readings_are_refused_whole(readings):
    monitor = bw.Monitor(bar())
    with pytest.raises(bw.ReadingError):
        monitor.add(readings)
    assert monitor.assess().readings == 0


def test_a_negative_characteristic_value_is_refused_if_its_cov_fits_a_mean_of_either_sign():
    def model(cov):
        load = {"distribution": "normal", "characteristic": -1, "fractile": 0.05, "cov": cov}
        return bw.Model(limit_state="3 + M", variables={"M": load})

    marginal = model(0.2).variables["M"].marginal({})
    assert marginal.from_standard(np.zeros(())) == pytest.approx(-1 / (1 + 1.64485 * 0.2), 1e-4)
    with pytest.raises(bw.ModelError, match="sign open"):
        model(0.7)
