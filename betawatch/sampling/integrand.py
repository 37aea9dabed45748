"""What the samplers integrate, and what they return.

The integral is that of φ(z) · weight(z) over margin(z) ≤ 0, with φ the standard normal density.
Several independent runs are made at once, so points have shape (runs, points, dimension).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.sampling.weights import log_mean, normalise, resample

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


@dataclass(frozen=True)
class Integrand:
    """``evaluate(z, runs)`` returns the log weight and the margin at those runs' points."""

    evaluate: Callable[[Array, Indices], tuple[Array, Array]]
    runs: Indices  # their numbers, which index whatever differs between them
    dimension: int
    kept: int = 256  # points of the event that a run returns
    is_replicated: bool = True  # all runs are of the same integral, and so may share their points
    workspace: int = 0  # further numbers that it takes to evaluate one point

    def __call__(self, z: Array) -> Particles:
        return Particles(z, *self.evaluate(z, self.runs))

    def take(self, part: slice) -> Self:
        return replace(self, runs=self.runs[part])

    def capacity(self, numbers: int = BATCH) -> int:
        """Return about how many points can be evaluated within so many numbers of memory."""
        return numbers // (self.dimension + self.workspace + 8)

    def batches(self, points: int, numbers: int = BATCH) -> list[Self]:
        """Split the runs, so that this many points of each take at most so many numbers."""
        size = max(self.capacity(numbers) // points, 1)
        return [self.take(slice(start, start + size)) for start in range(0, len(self.runs), size)]

    def gradients(self, z: Array) -> tuple[Array, Array]:
        """Return those of the log weight and of the margin at ``z[runs]``; 0 if undefined."""
        steps = _STEP * np.eye(self.dimension + 1, self.dimension, -1)
        batches = self.batches(len(steps))
        values = np.hstack([batch(z[batch.runs, None] + steps)[1:] for batch in batches])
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
    empty = ~np.isfinite(log_weights.max(axis=1))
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
