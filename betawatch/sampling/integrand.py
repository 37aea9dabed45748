"""What the samplers integrate, and what they return.

The integral is that of φ(z) · weight(z) over margin(z) ≤ 0, with φ the standard normal density.
Several independent runs are made at once, so points have shape (runs, points, dimension).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.sampling.weights import log_mean, log_sum, normalise, resample

BATCH = 2**18  # numbers in one array of work; a sampler holds about ten such
_STEP = 0.02  # of a finite difference; long, since a solver's output is rounded


class Particles(NamedTuple):
    z: Array
    log_weight: Array
    margin: Array

    def pick(self, chosen: Indices) -> "Particles":
        return Particles(*(pick(part, chosen) for part in self))


class Integral(NamedTuple):
    """Each run's estimate, and equally weighted points of its event, in random order."""

    log_mass: Array
    error: Array  # one standard error, relative
    z: Array

    @classmethod
    def join(cls, parts: Iterable["Integral"]) -> "Integral":
        return cls(*(np.concatenate(each) for each in zip(*parts, strict=True)))

    @property
    def log_mean(self) -> float:
        """The log of the mean over the runs."""
        return log_mean(self.log_mass)


class Integrand(ABC):
    kept: int = 256  # points of the event that a run returns

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The number of runs, and the dimension."""

    @abstractmethod
    def __call__(self, z: Array) -> Particles: ...

    @abstractmethod
    def take(self, runs: slice) -> Self: ...

    @property
    def is_replicated(self) -> bool:
        """Whether all runs are of the same integral, and so may share their points."""
        return True

    @property
    def width(self) -> int:
        """About how many numbers it takes to evaluate one point."""
        return self.shape[1] + 8

    def batches(self, points: int, numbers: int = BATCH) -> list[slice]:
        """Split the runs, so that this many points of each take at most so many numbers."""
        stride = max(numbers // (points * self.width), 1)
        return [slice(start, start + stride) for start in range(0, self.shape[0], stride)]

    def gradients(self, z: Array) -> tuple[Array, Array]:
        """Return those of the log weight and of the margin at one point a run; 0 if undefined."""
        steps = _STEP * np.eye(z.shape[-1] + 1, z.shape[-1], -1)
        batches = self.batches(len(steps))
        values = np.hstack([self.take(runs)(z[runs, None] + steps)[1:] for runs in batches])
        with np.errstate(invalid="ignore"):
            slopes = (values[..., 1:] - values[..., :1]) / _STEP
        of_weight, of_margin = np.where(np.isfinite(slopes), slopes, 0)
        return of_weight, of_margin


def complement(margin: Array, sides: Array) -> Array:
    """Return the margin of the opposite event where ``sides`` is -1."""
    # Zero lies in the event, so it must not lie in the opposite one.
    return np.where((margin == 0) & (sides < 0), 1e-300, sides * margin)


def select(log_weights: Array, count: int, rng: np.random.Generator) -> Indices:
    """Resample each run, in random order. A run with no weight gives any of its points."""
    empty = ~np.isfinite(log_sum(log_weights))
    chosen = [
        resample(normalise(run), count, rng.random())
        for run in np.where(empty[:, None], 0, log_weights)
    ]
    return rng.permuted(np.array(chosen), axis=1)


def pick(values: Array, chosen: Indices) -> Array:
    """Return the chosen points of each run."""
    return values[np.arange(len(chosen))[:, None], chosen]


def resized(z: Array, count: int) -> Array:
    """Return this many of each run's points, which must be in random order."""
    return z[:, :count] if count <= z.shape[1] else z[:, np.arange(count) % z.shape[1]]
