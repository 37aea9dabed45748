"""The posterior and its failure event, as an integrand for the samplers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from betawatch.arrays import Array, Mask
from betawatch.inference.simulation.margins import Margins
from betawatch.inference.simulation.space import Space
from betawatch.inference.simulation.transport import TransportMap
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.sampling.integrand import Integrand, Particles, complement


@dataclass(frozen=True)
class PosteriorIntegrand(Integrand):
    transport: TransportMap
    kept: int = Integrand.kept
    margins: Margins | None = None  # without them, every point is in the event
    sides: Array | None = None  # -1 for a run whose event is survival

    @property
    def space(self) -> Space:
        return self.transport.space

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.transport.mode), self.space.dimension

    @property
    def is_replicated(self) -> bool:
        return self.space.fixed is None

    @property
    def width(self) -> int:
        return super().width + int(self.transport.mixing.shape[1])

    def take(self, runs: slice) -> Self:
        sides = None if self.sides is None else self.sides[runs]
        return replace(self, transport=self.transport.take(runs), sides=sides)

    def aged(self, age: float) -> Self:
        return replace(self, transport=replace(self.transport, space=replace(self.space, age=age)))

    def at(self, z: Array) -> ParameterBatch:
        with np.errstate(all="ignore"):
            return self.space.at(self.transport(z)[0])

    def in_batches(self, z: Array) -> Iterator[ParameterBatch]:
        """Yield ``at`` for a few runs at a time, since a limit state may need much memory."""
        return (self.take(runs).at(z[runs]) for runs in self.batches(z.shape[1]))

    def breaks_a_bound(self, z: Array) -> Mask:
        """Say for each run whether its first point breaks a sharp bound."""
        return np.isinf(self.space.evidence.log_likelihood(self.at(z[:, :1]), on_structure=True))

    def weigh(self, z: Array) -> tuple[Array, ParameterBatch]:
        with np.errstate(all="ignore"):
            u, log_ratio = self.transport(z)
            at = self.space.at(u)
            return np.fmax(log_ratio + self.space.log_weight(u, at), -np.inf), at

    def __call__(self, z: Array) -> Particles:
        log_weight, at = self.weigh(z)
        if self.margins is None or self.sides is None:
            return Particles(z, log_weight, np.zeros(log_weight.shape))
        margin = self.margins(at).reshape(log_weight.shape)
        return Particles(z, log_weight, complement(margin, self.sides[:, None]))
