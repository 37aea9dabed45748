"""A posterior answers alike whichever engine made it. The model is conjugate, so exact."""

from dataclasses import FrozenInstanceError
from operator import itemgetter

import numpy as np
import pytest
from scipy import stats

import betawatch as bw
from betawatch.inference import integrals
from betawatch.tolerances import INTEGRATION_ERROR
from tests.reference import normal
from tests.updaters import settled, updater

LOADS = [38.0, 41.5, 36.0, 44.0]


def bar(updating="adaptive"):
    return bw.Model(
        limit_state="R - S",
        parameters={"mu": normal(35, 2)},
        expressions={"twice": "2 * mu"},
        variables={"R": normal(60, 5), "S": normal("mu", 7)},
        channels={"S": {"samples": "S"}},
        analysis={"updating": updating},
    )


def exact(loads):
    variance = 1 / (1 / 4 + len(loads) / 49)
    return stats.norm(variance * (35 / 4 + sum(loads) / 49), variance**0.5)


def exact_beta(loads):
    return (60 - exact(loads).mean()) / (74 + exact(loads).var()) ** 0.5


def log_evidence(loads):
    count = len(loads)
    return stats.multivariate_normal([35] * count, 4 + 49 * np.eye(count)).logpdf(loads)


@pytest.fixture(
    scope="module", params=[("adaptive", 0.002), ("augmented", 0.04)], ids=itemgetter(0)
)
def case(request):
    updating, tolerance = request.param
    settled(asset := updater(bar(updating), {"S": LOADS}))
    return asset.posterior, tolerance


def test_it_gives_the_expectation_and_quantiles_of_any_function(case):
    (posterior, tolerance), mu = case, exact(LOADS)
    spread = posterior.expectation(lambda at: (at["mu"] - mu.mean()) ** 2)
    assert spread == pytest.approx(mu.var(), rel=3 * tolerance)
    quantiles = posterior.quantiles(itemgetter("twice"), [0.1, 0.9])
    assert quantiles == pytest.approx(2 * mu.ppf([0.1, 0.9]), abs=10 * tolerance)


def test_it_knows_its_log_evidence(case):
    posterior, tolerance = case
    assert posterior.log_evidence == pytest.approx(log_evidence(LOADS), abs=tolerance)


def test_it_predicts_the_next_reading(case):
    (posterior, tolerance), mu = case, exact(LOADS)
    reading = stats.norm(mu.mean(), (49 + mu.var()) ** 0.5)
    assert posterior.predict("S", 45) == pytest.approx(reading.pdf(45), rel=tolerance)
    assert posterior.predict("S", {"below": 30}) == pytest.approx(reading.cdf(30), rel=tolerance)


def test_more_evidence_gives_a_new_posterior_and_leaves_the_old_one(case):
    (posterior, tolerance), more = case, [*LOADS, 43.0]
    before = posterior.weights.values.copy()
    after = posterior.given(updater(bar(), {"S": more}).statistics.state(0).evidence)
    assert after.risk.now.figures[0] == pytest.approx(exact_beta(more), abs=tolerance)
    assert after.log_evidence == pytest.approx(log_evidence(more), abs=tolerance)
    assert (posterior.weights.values == before).all()
    with pytest.raises(FrozenInstanceError):
        posterior.risk = None
    with pytest.raises(ValueError, match="read-only"):
        posterior.weights.values[0] = 1


def test_errors_that_are_carried_over_stay_near_those_estimated_afresh(monkeypatch):
    def errors():
        asset, found = updater(bar()), []
        for load in np.random.default_rng(0).normal(38, 7, 150):
            asset.statistics.add({"S": load})
            got = settled(asset)
            found.append([got.error.total, got.importance.variables["S"]])
        return np.array(found)

    carried = errors()
    monkeypatch.setattr(integrals, "WEIGHT_DRIFT", -1)
    afresh = errors()
    assert (carried != afresh).any()
    # An error that comes from eight replicates scatters by about its own size.
    assert carried == pytest.approx(afresh, abs=1.5 * INTEGRATION_ERROR)


@pytest.mark.parametrize("updating", ["adaptive", "augmented"])
def test_draws_of_a_variable_with_no_parameter_have_their_density_and_move_nothing(updating):
    model = bar(updating).model_copy(update={"channels": {k: {"samples": k} for k in "SR"}})
    strengths, strength = [55.0, 61.0, 58.0, 66.0], stats.norm(60, 5)
    before = settled(asset := updater(model, {"S": LOADS, "R": strengths}))
    posterior, expected = asset.posterior, log_evidence(LOADS) + strength.logpdf(strengths).sum()
    assert posterior.log_evidence == pytest.approx(expected, abs=0.04)
    assert posterior.predict("R", 52) == pytest.approx(strength.pdf(52))
    assert posterior.predict("R", {"below": 52}) == pytest.approx(strength.cdf(52))

    asset.statistics.add({"R": 1e200})
    after = settled(asset)
    assert (after.quality, after.pf.mean) == ("ok", pytest.approx(before.pf.mean, rel=1e-6))
    assert asset.posterior.log_evidence == -np.inf
    assert posterior.log_evidence == pytest.approx(expected, abs=0.04)


def test_asking_about_a_wild_reading_does_not_spoil_later_updates():
    settled(asset := updater(bar(), {"S": LOADS}))
    assert asset.posterior.predict("S", 1e9) == 0
    asset.statistics.add({"S": 43.0})
    after = asset.posterior.given(asset.statistics.state(0).evidence)
    assert after.expectation(itemgetter("mu")) == pytest.approx(
        exact([*LOADS, 43.0]).mean(), abs=0.01
    )
    assert after.log_evidence == pytest.approx(log_evidence([*LOADS, 43.0]), abs=0.002)


def test_a_prediction_is_at_the_covariates_that_it_is_given():
    channels = {"T": {"covariate": True}, "sag": {"measures": "mu + T", "noise": 1.5}}
    settled(asset := updater(bar().model_copy(update={"channels": channels})))
    below = asset.posterior.predict("sag", {"below": 47.5}, T=10)
    assert below == pytest.approx(stats.norm(45, 2.5).cdf(47.5), abs=0.002)
    with pytest.raises(bw.ReadingError, match="sag: give the value of T"):
        asset.posterior.predict("sag", 40)
