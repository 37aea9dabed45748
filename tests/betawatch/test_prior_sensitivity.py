"""The effect of each prior on β, against exact answers for slightly wider and narrower priors."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

import betawatch as bw
from betawatch.assessment.result import metrics
from tests.reference import normal

LOADS = [48.0, 41.5, 46.0, 44.0]


def per_halving(beta):
    """Take β as a function of the power α."""
    return (beta(2**-0.01) - beta(2**0.01)) / 0.02


def bar(prior, resistance=60, **keys):
    variables = {"R": normal(resistance, 5), "S": normal("mu", 7)}
    keys = {"parameters": {"mu": prior}, "variables": variables} | keys
    return bw.Model(limit_state="R - S", channels={"S": {"samples": "S"}}, **keys)


def conjugate_beta(power, loads, resistance=60):
    variance = 1 / (power / 16 + len(loads) / 49)
    mean = variance * (power * 35 / 16 + sum(loads) / 49)
    return (resistance - mean) / np.sqrt(74 + variance)


@pytest.mark.parametrize(
    ("updating", "tolerance"), [("adaptive", 0.002), ("direct", 0.02), ("augmented", 0.03)]
)
@pytest.mark.parametrize(("loads", "resistance"), [([], 60), (LOADS, 60), (LOADS, 25)])
def test_every_engine_gives_the_conjugate_answer(updating, tolerance, loads, resistance):
    model = bar(normal(35, 4), resistance, analysis={"updating": updating})
    exact = per_halving(lambda power: conjugate_beta(power, loads, resistance))
    found = bw.assess(model, {"S": loads}).prior_sensitivity
    assert found == {"mu": pytest.approx(exact, abs=tolerance)}


def test_it_fades_as_readings_come_and_a_rule_can_name_it():
    monitor, found = bw.Monitor(model := bar(normal(35, 4))), []
    for _ in range(50):
        monitor.add({"S": LOADS})
        found.append(monitor.assess().metric("prior_sensitivity.mu"))
    exact = per_halving(lambda power: np.array([conjugate_beta(power, LOADS * n) for n in (1, 50)]))
    assert found[0] == pytest.approx(exact[0], abs=0.002)
    assert 2 * exact[1] < found[-1] <= exact[1] + 0.001  # it waits for the posterior to move
    assert "prior_sensitivity.mu" in metrics(model.compiled)


def test_each_of_two_correlated_priors_widens_alone():
    model = bw.Model(
        limit_state="r - s - E",
        parameters={"r": normal(30, 3), "s": normal(10, 4), "idle": bw.Gamma(mean=2, std=1)},
        variables={"E": normal(0, 4)},
        correlation=[("r", "s", -0.6)],
    )

    def beta(r, s):
        return 20 / np.sqrt(16 + 9 / r + 16 / s + 2 * 0.6 * 12 / np.sqrt(r * s))

    exact = {"r": per_halving(lambda a: beta(a, 1)), "s": per_halving(lambda a: beta(1, a))}
    assert bw.assess(model).prior_sensitivity == pytest.approx(exact | {"idle": 0}, abs=0.01)


def test_a_lognormal_prior_widens_about_its_median():
    model = bw.Model(
        limit_state="k * R - 1",
        parameters={"k": bw.Lognormal(log_mean=1.5, log_std=0.4)},
        variables={"R": bw.Lognormal(log_mean=0, log_std=0.3)},
    )
    exact = per_halving(lambda power: 1.5 / np.sqrt(0.09 + 0.16 / power))
    assert bw.assess(model).prior_sensitivity["k"] == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize("loads", [[], LOADS * 10, [30.0] * 100], ids=["none", "beyond", "inside"])
def test_a_flat_prior_counts_by_its_ends(loads):
    def beta(power):
        mu = 30 + np.linspace(-10, 10, 4001) / np.sqrt(power)
        weights = np.exp(-len(loads) * (mu - np.mean(loads or [0])) ** 2 / 98)
        pf = integrate.simpson(weights * ndtr((mu - 60) / np.sqrt(74))) / integrate.simpson(weights)
        return -ndtri(pf)

    found = bw.assess(bar(bw.Uniform(lower=20, upper=40)), {"S": loads}).prior_sensitivity
    assert found["mu"] == pytest.approx(per_halving(beta), rel=0.15, abs=0.002)


def test_a_discrete_prior_has_its_probabilities_raised_to_the_power():
    states, chances = np.array([30, 45]), np.array([0.95, 0.05])

    def beta(power):
        weights = chances**power * stats.norm(states, 7).pdf(36)
        return -ndtri(weights @ ndtr((states - 60) / np.sqrt(74)) / weights.sum())

    prior = bw.Discrete(values=states.tolist(), probabilities=chances.tolist())
    found = bw.assess(bar(prior), {"S": [36]}).prior_sensitivity
    assert found["mu"] == pytest.approx(per_halving(beta), abs=0.04)


def test_a_fixed_limit_has_one_unless_no_failure_is_found():
    def found(limit):
        model = bw.Model(limit_state=f"{limit} - mu", parameters={"mu": normal(0, 1)})
        return bw.assess(model).prior_sensitivity["mu"]

    assert found(4) == pytest.approx(per_halving(lambda power: 4 * np.sqrt(power)), abs=0.03)
    assert found(100) is None
