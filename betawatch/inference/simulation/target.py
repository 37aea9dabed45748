"""What the samplers see: a standard normal z, with a weight and a margin at each point."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.inference.simulation.frame import Frame
from betawatch.inference.simulation.margins import Margins
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.sampling.weights import log_sum, normalise, resample

KEPT = 256  # points a row


class Particles(NamedTuple):
    z: Array
    log_weight: Array
    margin: Array

    def pick(self, chosen: Indices) -> "Particles":
        rows = np.arange(len(chosen))[:, None]
        return Particles(*(part[rows, chosen] for part in self))

    def moved(self, trial: "Particles", accepted: Mask) -> "Particles":
        return Particles(
            np.where(accepted[..., None], trial.z, self.z),
            np.where(accepted, trial.log_weight, self.log_weight),
            np.where(accepted, trial.margin, self.margin),
        )


class Tally(NamedTuple):
    """Each row's integral of the weight over an event, and equally weighted points of it."""

    log_mass: Array
    error: Array  # relative
    z: Array

    @classmethod
    def join(cls, parts: list["Tally"]) -> "Tally":
        return cls(*(np.concatenate(each) for each in zip(*parts, strict=True)))


@dataclass(frozen=True)
class Target:
    frame: Frame
    margins: Margins | None = None  # without them, every point is in the event
    sides: Array | None = None  # -1 for a row whose rare event is survival

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.frame.mode), self.frame.space.dimension

    def rows(self, part: slice) -> Self:
        sides = None if self.sides is None else self.sides[part]
        return replace(self, frame=self.frame.rows(part), sides=sides)

    def groups(self, points: int) -> list[slice]:
        """Split the rows so that this many points of each fit in memory."""
        rows, dimension = self.shape
        stride = max(2**20 // (points * (dimension + 8 + self.frame.mixing.shape[1])), 1)
        return [slice(start, start + stride) for start in range(0, rows, stride)]

    def aged(self, age: float) -> Self:
        return replace(self, frame=replace(self.frame, space=replace(self.frame.space, age=age)))

    def at(self, z: Array) -> ParameterBatch:
        with np.errstate(all="ignore"):
            return self.frame.space.at(self.frame.place(z)[0])

    def misses_a_bound(self, z: Array) -> Mask:
        """Say for each row whether its first point breaks a sharp bound."""
        evidence = self.frame.space.evidence
        return np.isinf(evidence.log_likelihood(self.at(z[:, :1]), on_structure=True))

    def weigh(self, z: Array) -> tuple[Array, ParameterBatch]:
        with np.errstate(all="ignore"):
            u, log_ratio = self.frame.place(z)
            at = self.frame.space.at(u)
            return np.fmax(log_ratio + self.frame.space.log_weight(u, at), -np.inf), at

    def __call__(self, z: Array) -> Particles:
        log_weight, at = self.weigh(z)
        if self.margins is None:
            return Particles(z, log_weight, np.zeros(log_weight.shape))
        margin = self.margins(at).reshape(log_weight.shape)
        if self.sides is not None:  # zero is a failure, so once turned it must be positive
            margin = np.where(
                self.sides[:, None] > 0, margin, np.where(margin == 0, 1e-300, -margin)
            )
        return Particles(z, log_weight, margin)


def select(log_weights: Array, count: int, rng: np.random.Generator) -> Indices:
    """Resample each row, in random order. A row with no weight gives any points."""
    empty = ~np.isfinite(log_sum(log_weights))
    chosen = [
        resample(normalise(row), count, rng.random())
        for row in np.where(empty[:, None], 0, log_weights)
    ]
    return rng.permuted(np.array(chosen), axis=1)


def kept(z: Array) -> Array:
    """Return the same number of each row's points, which are in random order."""
    return z[:, np.arange(KEPT) % z.shape[1]]


def pooled(logs: Array) -> float:
    """Return the log of the rows' mean."""
    return float(log_sum(logs) - np.log(len(logs)))
