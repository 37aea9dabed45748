"""The quantiles of Pf where a channel reads this very structure, against quadrature."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import betawatch as bw
from betawatch.likelihood.evidence import Evidence
from tests.reference import normal
from tests.rig import beta_gap
from tests.updaters import settled, updater

LEVELS = {"q50": 0.5, "q75": 0.75, "q90": 0.9, "q95": 0.95}
R = np.linspace(2, 20, 3601)[:-1] + 0.0025  # the middles of cells, which end at whole numbers
MU = np.linspace(-7, 7, 561)  # a parameter's scores
STATES = {"distribution": "discrete", "values": [0.5, 1], "probabilities": [3e-4, 1 - 3e-4]}


def check(got, pf, weights, updating):
    """``pf`` is monotonic over the parameter's scores."""
    weights, order = weights / weights.sum(), np.argsort(pf)
    levels = weights[order].cumsum() - weights[order] / 2
    exact = {k: ndtr(np.interp(level, levels, ndtri(pf[order]))) for k, level in LEVELS.items()}
    assert (got.quality, got.method.updating) == ("ok", updating), got.notes
    for name, value in (exact | {"mean": weights @ pf}).items():
        assert beta_gap(getattr(got.pf, name), value) <= min(0.02, 2 * got.error.total + 0.003), (
            name
        )


def loaded(channel, limit_state="R - S", updating="adaptive", **variables):
    variables = {"R": normal(10, 1.5), "S": normal("mu", 1)} | variables
    parameters = {"mu": normal(4, 0.7)}
    return bw.Model(
        limit_state=limit_state,
        parameters=parameters,
        variables=variables,
        channels={"c": channel},
        analysis={"updating": updating},
    )


@pytest.mark.parametrize(
    ("channel", "reading", "chance"),
    [
        ({"measures": "R"}, {"above": 9}, R > 9),
        ({"measures": "R"}, {"above": 8, "below": 8.005}, abs(R - 8.0025) < 0.001),
        ({"measures": "R", "noise": 0.05}, 9, stats.norm(R, 0.05).pdf(9)),
        ({"detects": "exp(-R / 3)"}, 1, np.exp(-R / 3)),
        # Two strengths explain this reading, and the less likely one holds the risk.
        ({"measures": "(R - 9)**2", "noise": 1}, 4, stats.norm((R - 9) ** 2, 1).pdf(4)),
    ],
)
def test_a_variable_that_is_read_alone_is_updated_exactly(channel, reading, chance):
    got = bw.assess(loaded(channel, "k * R - S", k=STATES), {"c": [reading]})
    strength, mu = stats.norm(10, 1.5).pdf(R) * chance, 4 + 0.7 * MU[:, None]
    pf = (3e-4 * ndtr(mu - R / 2) + (1 - 3e-4) * ndtr(mu - R)) @ strength / strength.sum()
    check(got, pf, stats.norm.pdf(MU), "direct")


@pytest.mark.parametrize(
    ("channel", "reading", "chance"),
    [
        ({"measures": "R"}, {"above": 8}, R > 8),
        ({"measures": "R", "noise": 0.8}, 9, stats.norm(R, 0.8).pdf(9)),
    ],
)
def test_a_variable_that_a_parameter_bears_on_is_simulated_precisely(channel, reading, chance):
    model = loaded(channel, R=normal("2.5 * mu", 1), S=normal(5, 1))
    scores = MU[abs(MU) < 4]
    joint = stats.norm(10 + 1.75 * scores[:, None], 1).pdf(R) * chance
    pf, weights = joint @ ndtr(5 - R) / joint.sum(1), joint.sum(1) * stats.norm.pdf(scores)
    check(bw.assess(model, {"c": [reading]}), pf, weights, "augmented")


def test_a_rare_state_is_found_for_every_value_of_the_parameters():
    model = loaded(
        {"measures": "R"}, "k * R - S", R=normal("2.5 * mu", 1), S=normal(5, 1), k=STATES
    )
    scores = MU[abs(MU) < 4]
    joint = stats.norm(10 + 1.75 * scores[:, None], 1).pdf(R) * (R > 9)
    pf = joint @ (3e-4 * ndtr(5 - R / 2) + (1 - 3e-4) * ndtr(5 - R)) / joint.sum(1)
    got = bw.assess(model, {"c": [{"above": 9}]})
    check(got, pf, joint.sum(1) * stats.norm.pdf(scores), "augmented")


def test_an_updated_variable_still_predicts_and_follows_later_readings():
    asset = updater(loaded({"measures": "R", "noise": 1.5}))
    for value, mean, variance in [(8, 9, 1.125), (6, 8, 0.75)]:
        asset.statistics.add({"c": value})
        pf = ndtr((4 + 0.7 * MU - mean) / np.sqrt(variance + 1))
        check(settled(asset), pf, stats.norm.pdf(MU), "direct")
    posterior = asset.posterior
    assert posterior.predict("c", 7) == pytest.approx(stats.norm(8, 3**0.5).pdf(7), rel=0.03)
    readings = stats.multivariate_normal([10, 10], 2.25 * (1 + np.eye(2)))
    assert posterior.log_evidence == pytest.approx(readings.logpdf([8, 6]), abs=0.01)


def test_a_narrow_band_is_found_beside_a_measured_variable():
    model = bw.Model(
        limit_state="min(R - S, abs(f - 2.5) - 0.004)",
        variables={"R": normal(10, 1.5), "S": normal(4, 1), "f": normal()},
        channels={"c": {"measures": "R", "noise": 1.5}},
    )
    got = bw.assess(model, {"c": 10})
    assert got.quality == "ok"
    assert beta_gap(got.pf.mean, ndtr(-6 / 2.125**0.5) + ndtr(2.504) - ndtr(2.496)) <= 0.02


@pytest.mark.parametrize("updating", ["adaptive", "augmented"])
def test_a_summary_that_misleads_about_a_variable_is_owned_up_to(monkeypatch, updating):
    def planted(self, at):
        return -0.5 * at.scores["R"][None] if "R" in at.scores else None

    monkeypatch.setattr(Evidence, "summary_gap", planted)
    got = bw.assess(loaded({"measures": "R", "noise": 1.5}, updating=updating), {"c": 10})
    assert got.quality == "unreliable"
    assert "summary" in " ".join(got.notes)
    assert got.error.total >= got.error.audit > 0.1
