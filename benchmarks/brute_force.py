"""Posteriors by brute force, sharing no code with betawatch. Tests use them too."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from betawatch.arrays import Array

QUANTILES = {"q50": 0.5, "q75": 0.75, "q90": 0.9, "q95": 0.95}
Readings = Mapping[str, Array]


def lognormal(mean: Any, std: Any) -> Any:
    variance = np.log1p((std / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def normal_rule(count: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def from_scores(distribution: Any, u: Array) -> Array:
    return np.asarray(np.where(u < 0, distribution.ppf(ndtr(u)), distribution.isf(ndtr(-u))))


def miss(assessment: Any, expected: Mapping[str, float]) -> float:
    """Return the worst figure's distance from the expected one, on the β scale."""
    got = [getattr(assessment.pf, key) for key in expected]
    return float(np.abs(ndtri(got) - ndtri(list(expected.values()))).max())


def weighted_figures(pf: Array, weights: Array) -> dict[str, float]:
    order, weights = np.argsort(pf), weights / weights.sum()
    levels = np.cumsum(weights[order]) - weights[order] / 2
    quantiles = {key: float(np.interp(q, levels, pf[order])) for key, q in QUANTILES.items()}
    return {"mean": float(weights @ pf)} | quantiles


@dataclass(frozen=True)
class Truth:
    """A model written out by hand. The functions take an array for each parameter."""

    priors: Sequence[Any]
    log_likelihood: Callable[..., Array]  # the readings come first
    pf: Callable[..., Array]

    def figures(self, readings: Readings) -> dict[str, float]:
        """Close a box in on the posterior, and sum over points that fill it."""
        count = len(self.priors)
        cube = stats.qmc.Sobol(count, rng=0).random(2 ** (16 if count == 1 else 19))
        low, high = np.full(count, -20.0), np.full(count, 20.0)
        for size in [2 ** (12 + count)] * 6 + [len(cube) if count < 3 else 2**17]:
            u = low + (high - low) * cube[:size]
            logs = self._log_posterior(readings, u)
            inside = u[logs >= min(logs.max() - 25, np.partition(logs, -200)[-200])]
            margin = 0.1 * np.ptp(inside, axis=0)
            low, high = inside.min(axis=0) - margin, inside.max(axis=0) + margin
        if count > 2:  # a box is then mostly empty, so it only shows where to sample
            scores = ndtri(cube[: 2**14])
            for _ in range(2):
                weights = np.exp(logs - logs.max())
                factor = 1.4 * np.linalg.cholesky(np.cov(u.T, aweights=weights))
                u = np.average(u, axis=0, weights=weights) + scores @ factor.T
                logs = self._log_posterior(readings, u) + (scores**2).sum(axis=1) / 2
        kept = logs > logs.max() - 25
        return weighted_figures(self.pf(*self._theta(u[kept])), np.exp(logs[kept] - logs.max()))

    def _theta(self, u: Array) -> list[Array]:
        return [from_scores(prior, column) for prior, column in zip(self.priors, u.T, strict=True)]

    def _log_posterior(self, readings: Readings, u: Array) -> Array:
        with np.errstate(all="ignore"):
            logs = self.log_likelihood(readings, *self._theta(u)) - (u**2).sum(axis=1) / 2
        return np.where(np.isfinite(logs), logs, -np.inf)
