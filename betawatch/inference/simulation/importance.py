"""Importance sampling, from a mixture that is fitted to the points of a subset simulation."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from betawatch.arrays import Array
from betawatch.inference.simulation.target import KEPT, Tally, Target, select
from betawatch.sampling.mixture import Mixture, cluster, log_standard_normal
from betawatch.sampling.weights import log_sum

_WIDEST = 12  # dimensions in which a mixture is fitted; the others stay standard normal


@dataclass(frozen=True)
class Proposal:
    basis: Array  # (dimension, fitted)
    offsets: Array  # (rows, 1, fitted)
    mixture: Mixture | None  # None for the standard normal itself, which is Monte Carlo

    @classmethod
    def standard(cls, target: Target) -> Self:
        rows, dimension = target.shape
        return cls(np.zeros((dimension, 0)), np.zeros((rows, 1, 0)), None)

    @classmethod
    def fit(cls, target: Target, pilot: Tally) -> Self:
        found = np.isfinite(pilot.log_mass)
        basis = _subspace(target, pilot.z)
        y = pilot.z @ basis
        # Rows with other parameters have their points elsewhere, though of much the same shape.
        offsets = y.mean(axis=1, keepdims=True) * (target.frame.space.fixed is not None)
        points = (y - offsets)[found].reshape(-1, basis.shape[1])
        points = points[:: len(points) // 4096 + 1]
        equal = np.full(len(points), 1 / len(points))
        fitted = cluster(points, equal, 4).refit(points, equal, steps=8)
        narrow = replace(fitted, factors=1.1 * fitted.factors, freedom=12.0)
        # Unit normals keep the weights bounded in the directions where the event is open.
        return cls(basis, offsets, narrow.blend(Mixture.around(fitted.means, fitted.shares), 0.3))

    def rows(self, part: slice) -> Self:
        return replace(self, offsets=self.offsets[part])

    def draw(self, points: int, rng: np.random.Generator) -> Array:
        z = rng.standard_normal((len(self.offsets), points, len(self.basis)))
        if self.mixture:
            y = self.mixture.sample(len(z) * points, rng).reshape(len(z), points, -1)
            z += (y + self.offsets - z @ self.basis) @ self.basis.T
        return z

    def log_ratio(self, z: Array) -> Array:
        """Return the log of the standard normal density over the proposal's."""
        if not self.mixture:
            return np.zeros(z.shape[:2])
        y = z @ self.basis
        log_density = self.mixture.log_density((y - self.offsets).reshape(-1, y.shape[2]))
        return log_standard_normal(y) - log_density.reshape(z.shape[:2])

    def variance(self, target: Target, held_out: Tally) -> Array:
        """Return each row's relative variance for one point, judged at the pilot's own points.

        The proposal's own samples would never show a region that it has missed.
        """
        logs = target.weigh(held_out.z)[0] + self.log_ratio(held_out.z)
        with np.errstate(all="ignore"):
            return np.asarray(np.exp(log_sum(logs) - held_out.log_mass) / logs.shape[1])


def sample(target: Target, proposal: Proposal, points: int, rng: np.random.Generator) -> Tally:
    batch = min(points, max(2**20 // (target.shape[1] + 8), 64))
    parts = [
        _sample_rows(target.rows(part), proposal.rows(part), batch, -(-points // batch), rng)
        for part in target.groups(batch)
    ]
    return Tally.join(parts)


def _sample_rows(
    target: Target, proposal: Proposal, batch: int, batches: int, rng: np.random.Generator
) -> Tally:
    rows, dimension = target.shape
    kept, sums, squares = (
        np.zeros((rows, KEPT, dimension)),
        np.full(rows, -np.inf),
        np.full(rows, -np.inf),
    )
    for _ in range(batches):
        z, log_weight, margin = target(proposal.draw(batch, rng))
        logs = np.where(margin <= 0, log_weight + proposal.log_ratio(z), -np.inf)
        earlier = np.repeat(sums[:, None] - np.log(KEPT), KEPT, axis=1)
        chosen = select(np.hstack([earlier, logs]), KEPT, rng)
        kept = np.hstack([kept, z])[np.arange(rows)[:, None], chosen]
        sums, squares = np.logaddexp(sums, log_sum(logs)), np.logaddexp(squares, log_sum(2 * logs))
    count = batch * batches
    with np.errstate(invalid="ignore"):
        variance = np.nan_to_num(np.exp(squares - 2 * sums), nan=1.0) - 1 / count
    return Tally(sums - np.log(count), np.sqrt(np.abs(variance)), kept)


def slopes(target: Target, z: Array) -> tuple[Array, Array]:
    """Return the gradients of the log weight and of the margin, at one point a row."""
    steps = 0.02 * np.eye(z.shape[-1] + 1, z.shape[-1], -1)
    found = [target.rows(part)(z[part, None] + steps) for part in target.groups(len(steps))]
    with np.errstate(invalid="ignore"):
        weight, margin = (
            np.concatenate([each[i][:, 1:] - each[i][:, :1] for each in found]) / 0.02
            for i in (1, 2)
        )
    return np.where(np.isfinite(weight), weight, 0), np.where(np.isfinite(margin), margin, 0)


def _subspace(target: Target, z: Array) -> Array:
    """Return the directions along which the weight and the margin change most."""
    if (dimension := z.shape[-1]) <= _WIDEST:
        return np.eye(dimension)
    some = slice(None, None, max(len(z) // 16, 1))
    weight, margin = slopes(target.rows(some), z[some, 0])
    rows = np.vstack([weight, margin, z.mean(axis=(0, 1))])
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 0.1)
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(directions[: max(min((sizes > 0.05).sum(), _WIDEST), 1)].T)
