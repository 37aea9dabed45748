"""Every sampler against known integrals: is it unbiased, and is its stated error honest?

Each case is a function of x, a unit combination of all axes, so one quadrature gives its answers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats

from betawatch.sampling.audit import audit
from betawatch.sampling.cross_entropy import cross_entropy
from betawatch.sampling.importance import LatticeDensity, importance_sample, sample_many_events
from betawatch.sampling.integrand import Integral, Integrand
from betawatch.sampling.mixture import Mixture
from betawatch.sampling.subset import reach_event, reach_posterior
from betawatch.sampling.subspace import SubspaceDensity
from betawatch.sampling.tempering import temper

X = np.arange(-9.9995, 10, 0.001)  # the midpoints of cells, whose edges are those of the events
RUNS = 128


@dataclass(frozen=True)
class Known:
    dimension: int
    margin: Callable = np.zeros_like
    log_weight: Callable = np.zeros_like

    def integrand(self, runs=RUNS):
        return Integrand(self.evaluate, np.arange(runs), self.dimension)

    def x(self, z):
        return z.sum(axis=-1) / np.sqrt(self.dimension)

    def evaluate(self, z, runs=None):
        return self.log_weight(self.x(z)), self.margin(self.x(z))

    def exact(self):
        """Return the integral, and the mean and the mean square of x under it."""
        masses = stats.norm.pdf(X) * np.exp(self.log_weight(X)) * (self.margin(X) <= 0)
        return masses.sum() * (X[1] - X[0]), *np.average([X, X**2], axis=1, weights=masses)


def reading(value, noise):
    return lambda x: -0.5 * ((x - value) / noise) ** 2


CASES = {
    "likely": Known(3, lambda x: 1 - x),
    "rare": Known(2, lambda x: 4.5 - x),
    "rare in 30 dimensions": Known(30, lambda x: 3.5 - x),
    "two regions": Known(2, lambda x: np.minimum(3 - x, 3.2 + x)),
    "failure after a reading": Known(4, lambda x: 3 - x, reading(1, 0.8)),
    "sharp reading": Known(3, log_weight=reading(2.5, 0.05)),
    "two modes": Known(2, log_weight=lambda x: reading(1.5, 0.1)(np.abs(x - 0.3))),
}


def subset(case, rng, runs=RUNS):
    posterior = reach_posterior(case.integrand(runs), 800, rng)
    event = reach_event(case.integrand(runs), 800, rng, start=lambda some: posterior.z[some])
    error = np.hypot(posterior.error, event.error)
    return Integral(posterior.log_mass + event.log_mass, error, event.z)


def monte_carlo(case, rng):
    return importance_sample(
        case.integrand(), SubspaceDensity.standard(case.integrand()), 2000, rng
    )


def subspace(case, rng):
    pilot = subset(case, rng, runs=8)
    density = SubspaceDensity.fit(case.integrand(8), pilot)
    density = replace(density, offsets=density.offsets[[0] * RUNS])
    return importance_sample(case.integrand(), density, 500, rng)


def lattice(case, rng):
    """As at a node, the error is the scatter of eight runs."""
    pilot = subset(case, rng, runs=1).z[0]
    start = Mixture.around(Mixture.fit(pilot, 2).means)
    density = LatticeDensity(cross_entropy(case.integrand(1), start, 4096, rng))
    found = importance_sample(case.integrand(256), density, 128, rng)
    masses = np.exp(found.log_mass).reshape(-1, 8)
    error = masses.std(axis=1, ddof=1) / np.sqrt(8) / masses.mean(axis=1)
    return Integral(np.log(masses.mean(axis=1)), error, found.z.reshape(32, -1, case.dimension))


def tempering(case, rng):
    """It gives only points, so a mixture through them gives the integral."""

    def log_density(z):
        log_weight, margin = case.evaluate(z)
        return np.where(margin <= 0, log_weight - 0.5 * (z**2).sum(axis=1), -np.inf)

    z = np.array([temper(log_density, case.dimension, 512, moves=12, seed=n) for n in range(12)])
    mixture = replace(Mixture.fit(z[0], 4, steps=25), freedom=6.0)
    density = SubspaceDensity(np.eye(case.dimension), np.zeros((RUNS, 1, case.dimension)), mixture)
    return importance_sample(case.integrand(), density, 500, rng)._replace(z=z)


def assert_unbiased(estimates, exact, slack):
    """Four standard errors of the runs' mean. The slack is for a bias of order 1 / points."""
    assert abs(estimates.mean() - exact) < 4 * stats.sem(estimates) + slack


def assert_honest(log_mass, error, exact):
    ratios = np.exp(log_mass) / exact
    assert_unbiased(ratios, 1, 0.03 * ratios.std())
    actual, stated = np.sqrt(np.mean((ratios - 1) ** 2)), np.sqrt(np.mean(error**2))
    # Subset simulation allows for correlated chains, which doubles an independent level's error.
    assert 0.7 < stated / actual < 2.5


PAIRS = [
    *((sampler, name) for sampler in (subset, subspace, lattice) for name in CASES),
    *((monte_carlo, name) for name in ("likely", "two modes")),
    *((tempering, name) for name in CASES if CASES[name].dimension < 10),
]


@pytest.mark.parametrize(("sampler", "name"), PAIRS)
def test_a_sampler_is_unbiased_and_states_its_error(sampler, name):
    case = CASES[name]
    (mass, mean, square), found = case.exact(), sampler(case, np.random.default_rng(1))
    assert_honest(found.log_mass, found.error, mass)
    x, spread = case.x(found.z), np.sqrt(square - mean**2)
    assert_unbiased(x.mean(axis=1), mean, 0.03 * spread)
    assert_unbiased(((x - mean) ** 2).mean(axis=1), spread**2, 0.03 * spread**2)


def test_many_events_share_their_points():
    betas, rng = np.array([1.0, 3.0, 5.0]), np.random.default_rng(1)

    def log_weights(z):
        return np.where(betas[:, None] <= z.T, 0, -np.inf)

    found = np.array(
        [sample_many_events(log_weights, np.diag(betas), 900, rng) for _ in range(200)]
    )
    for event, beta in enumerate(betas):
        assert_honest(*found[:, :, event].T, stats.norm.sf(beta))


def test_the_audit_finds_a_region_that_the_margin_does_not_lead_to():
    case, rng = Known(2, lambda x: np.where(x < -4.5, -1, 5 - x)), np.random.default_rng(1)
    seen = subset(replace(case, margin=lambda x: 5 - x), rng)
    found = audit(case.integrand(), seen, 400, rng)
    assert_honest(found.log_mass, found.error, stats.norm.sf(5) + stats.norm.sf(4.5))


def test_the_audit_leaves_a_complete_answer_alone():
    case, rng = CASES["rare"], np.random.default_rng(1)
    assert audit(case.integrand(), subspace(case, rng), 400, rng) is None


def test_stalled_chains_do_not_pass_for_proof_that_an_event_is_impossible():
    found = reach_event(Known(1, lambda x: 1 + x**2).integrand(4), 400, np.random.default_rng(1))
    assert np.isneginf(found.log_mass).all()
    assert np.isinf(found.error).all()
