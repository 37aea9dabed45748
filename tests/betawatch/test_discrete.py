import numpy as np
import pytest
from scipy import stats

import betawatch as bw


def test_states_are_sorted_at_each_node_and_are_steps_of_the_score():
    damage = bw.Discrete(values=[1, "k", 0.5], probabilities=["0.999 - p", "p", 0.001])
    marginal = damage.marginal({"k": np.array([0.9, 2.0, 1.0]), "p": np.array([0.1, 1e-20, 1.5])})
    values, probabilities = marginal.at(np.array([0, 1])).states
    assert values.tolist() == [[0.5, 0.9, 1], [0.5, 1, 2]]
    assert probabilities == pytest.approx(np.array([[0.001, 0.1, 0.899], [0.001, 0.999, 1e-20]]))
    got = marginal.from_standard(np.array([[-3.1], [-3.08], [9.2], [9.3]]))
    assert got[:, :2].tolist() == [[0.5, 0.5], [0.9, 1], [1, 1], [1, 2]]
    assert np.isnan(got[:, 2]).all()


def test_many_states_have_the_quantiles_of_their_twin():
    twin, u = stats.binom(20, 0.3), np.linspace(-4, 6, 101)
    count = bw.Discrete(values=[*range(21)], probabilities=twin.pmf(range(21)).tolist())
    assert count.marginal({}).from_standard(u).tolist() == twin.ppf(stats.norm.cdf(u)).tolist()


def cracks(**channel):
    return bw.Model(
        limit_state="R - n",
        parameters={"p": bw.Beta(mean=0.2, std=np.sqrt(16 / 1100))},  # shapes 2 and 8
        variables={
            "n": bw.Discrete(values=[0, 1], probabilities=["1 - p", "p"]),
            "R": bw.Normal(mean=4, std=1),
        },
        channels={"n": {"samples": "n", **channel}},
    )


@pytest.mark.parametrize("found", [1, {"above": 0}])
def test_readings_of_a_state_count_by_its_probability(found):
    got = bw.assess(cracks(), {"n": [found] * 300 + [0] * 700}).parameters["p"]
    assert (got.mean, got.std) == pytest.approx(
        (stats.beta(302, 708).mean(), stats.beta(302, 708).std()), rel=2e-3
    )


def test_noisy_readings_of_a_state_are_a_mixture():
    readings, p = np.array([0.1, 0.9, 1.2, 0.45, -0.2, 0.8]), np.linspace(0, 1, 2001)[:, None]
    each = (1 - p) * stats.norm.pdf(readings, 0, 0.2) + p * stats.norm.pdf(readings, 1, 0.2)
    exact = np.average(p[:, 0], weights=stats.beta.pdf(p[:, 0], 2, 8) * each.prod(axis=1))
    got = bw.assess(cracks(noise=0.2), {"n": readings}).parameters["p"]
    assert got.mean == pytest.approx(exact, rel=2e-3)


def two_states(**keys):
    return {"distribution": "discrete", "values": [0, 1], "probabilities": [0.5, 0.5], **keys}


@pytest.mark.parametrize(
    ("keys", "changes", "message"),
    [
        ({"probabilities": [0.5, 0.4]}, {}, "n.probabilities: they sum to 0.9"),
        ({"probabilities": [1]}, {}, "n.probabilities: there are 1, but 2 values"),
        ({"probabilities": [1.5, -0.5]}, {}, "probabilities of 0 or more"),
        ({"probabilities": ["p", "p"]}, {}, "sum to 1, also at the priors' medians"),
        ({"probabilities": ["q", 0.5]}, {}, 'n.probabilities.0: "q" is not a parameter'),
        ({"values": [0, "p"]}, {}, 'its readings need "noise"'),
        ({}, {"correlation": [["R", "n", 0.3]]}, '"n" cannot be correlated, since it is discrete'),
        ({}, {"channels": {"n": {"samples": "n", "correlation_time": "1h"}}}, "it is discrete"),
        ({}, {"channels": {"n": {"samples": ["n"]}}}, 'data sets cannot estimate "n"'),
    ],
)
def test_states_that_cannot_work_are_refused(keys, changes, message):
    variables = {**cracks().variables, "n": two_states(**keys)}
    with pytest.raises(bw.ModelError, match=message):
        cracks().model_copy(update={"variables": variables, **changes})
