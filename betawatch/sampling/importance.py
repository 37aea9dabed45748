"""Importance sampling: points are drawn where the integrand is large, and weighted by φ / density.

Melchers, "Importance sampling in structural systems". With φ as the density, it is Monte Carlo.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import Protocol

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.sampling.integrand import BATCH, Integral, Integrand, pick, select
from betawatch.sampling.mixture import Mixture, log_standard_normal
from betawatch.sampling.weights import log_sum


class ImportanceDensity(Protocol):
    def draw(self, runs: Indices, points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return about this many points a run, and the log of φ over their density."""


@dataclass(frozen=True)
class LatticeDensity:
    """A mixture, drawn on a lattice. A run's own error is then too high: use their scatter."""

    mixture: Mixture

    def draw(self, runs: Indices, points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        draws = [self.mixture.draw(points, rng) for _ in runs]
        z, log_density = map(np.array, zip(*draws, strict=True))
        return z, log_standard_normal(z) - log_density


def importance_sample(
    integrand: Integrand, density: ImportanceDensity, points: int, rng: np.random.Generator
) -> Integral:
    """Return the integral from about this many points a run."""
    repeats = ceil(points / max(integrand.capacity(), 64))
    size, count, parts = ceil(points / repeats), integrand.kept, []
    for batch in integrand.batches(size):
        kept: Array = np.zeros((len(batch.runs), count, batch.dimension))
        mean = _RunningMean()
        for _ in range(repeats):
            z, logs = weighted_points(batch, density, size, rng)
            # The points kept so far stand for all earlier ones, and compete with the new.
            earlier = np.broadcast_to(mean.log_total - np.log(count), (count, len(z))).T
            kept = pick(np.hstack([kept, z]), select(np.hstack([earlier, logs]), count, rng))
            mean.add(logs)
        parts.append(Integral(*mean.result(), kept))
    return Integral.join(parts)


def weighted_points(
    integrand: Integrand, density: ImportanceDensity, points: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return points, and log weights whose mean estimates each run's integral."""
    z, log_ratio = density.draw(integrand.runs, points, rng)
    _, log_weight, margin = integrand(z)
    return z, np.where(margin <= 0, log_weight + log_ratio, -np.inf)


def sample_many_events(
    log_weights: Callable[[Array], Array], centres: Array, points: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the log integrals of many events and their relative errors, from one set of points.

    ``log_weights`` has shape (events, points), with -inf outside an event. The density is a unit
    normal at each centre, as in Au and Beck, "First excursion probabilities for linear systems by
    very efficient importance sampling".
    """
    count, mean = ceil(points / len(centres)) * len(centres), _RunningMean()
    size = max(BATCH // sum(centres.shape), 64)
    for start in range(0, count, size):
        z = centres[np.arange(start, min(start + size, count)) % len(centres)]
        z += rng.standard_normal(z.shape)
        log_ratio = np.log(len(centres)) - log_sum(z @ centres.T - (centres**2).sum(axis=1) / 2)
        mean.add(log_weights(z) + log_ratio)
    return mean.result()


class _RunningMean:
    """The mean of weights along the last axis, which come as logarithms, a batch at a time."""

    def __init__(self) -> None:
        self.log_total = self._log_squares = np.array(-np.inf)
        self._count = 0

    def add(self, logs: Array) -> None:
        self.log_total = np.logaddexp(self.log_total, log_sum(logs))
        self._log_squares = np.logaddexp(self._log_squares, log_sum(2 * logs))
        self._count += logs.shape[-1]

    def result(self) -> tuple[Array, Array]:
        """Return its logarithm and its relative standard error, which is about 1 with no weight."""
        with np.errstate(invalid="ignore"):
            squares = np.nan_to_num(np.exp(self._log_squares - 2 * self.log_total), nan=1.0)
        return self.log_total - np.log(self._count), np.sqrt(np.abs(squares - 1 / self._count))
