"""Narrow bands of failure that no stratum holds, as where two random frequencies meet.

A band follows a surface on which a gap, a term of the formulas, is zero. Points are moved onto
that surface along its normal, first to see whether there is a band, and then to sample it.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.reliability.problem import Margin, Problem, gradient
from betawatch.sampling import streams
from betawatch.sampling.lattice import normal_points

_STEPS, _PRECISION, _FARTHEST = 8, 1e-8, 9.0  # of the secant search for a surface
_BESIDE = 0.25  # how far to either side of the surface a narrow band has ended
_NOTABLE = 0.1  # the share of the failures on a surface that must end so
# The ranges of the distance from a surface, among which the sampling density is divided.
_ENDS = np.concatenate([-(0.5 ** np.arange(1, 20)), [0], 0.5 ** np.arange(19, 0, -1)])
_WIDTHS = np.diff(_ENDS)


class Bands:
    """``points`` has a point in each node's bands of ``margin``; it is NaN where there are none."""

    def __init__(self, problem: Problem, margin: Margin, reach: Array) -> None:
        self._problem, nodes = problem, problem.nodes
        shape = len(nodes), problem.gap_count
        self.normals, self._start = np.zeros((*shape, problem.dimension)), np.zeros(shape)
        self.is_band, total = np.zeros(shape, dtype=bool), np.zeros((len(nodes), problem.dimension))
        for gap in range(problem.gap_count):
            rows = self._find_surface(gap)
            rng = problem.rng(streams.BAND_SEARCH)
            scatter = normal_points(problem.effort.scatter, problem.dimension, rng)
            for part in (
                np.array_split(rows, len(rows) * scatter.size // 2**18 + 1) if len(rows) else ()
            ):
                z = np.minimum(reach[part, None, None], _FARTHEST) / 2 * scatter
                away, normal = self.distance(gap, z, part), self.normals[part, gap, None]
                z -= (
                    np.nan_to_num(away + 1e-6 * (-1) ** np.arange(len(scatter)))[..., None] * normal
                )
                on, *beside = (margin(z + k * _BESIDE * normal, part) <= 0 for k in (0, -1, 1))
                inside = on & ~beside[0] & ~beside[1]
                self.is_band[part, gap] = found = inside.sum(axis=1) > _NOTABLE * on.sum(axis=1)
                mean = (inside[:, None] @ z)[:, 0] / np.maximum(inside.sum(axis=1), 1)[:, None]
                total[part[found]] += mean[found]
        with np.errstate(invalid="ignore"):
            self.points = total / self.is_band.sum(axis=1, keepdims=True)

    def _find_surface(self, gap: int) -> Indices:
        """Find the surface's normal and distance, and return the nodes at which it is in reach."""
        problem, value = self._problem, partial(self._problem.gap, gap)
        origin = np.zeros((len(problem.nodes), 1, problem.dimension))
        at_origin = value(origin, problem.nodes)[:, 0]
        slopes = gradient(value, origin[:, 0], at_origin, problem.nodes, problem.step)
        rows = problem.nodes[np.abs(slopes).sum(axis=1) > 0]
        self.normals[rows, gap] = slopes[rows] / np.linalg.norm(slopes[rows], axis=1)[:, None]
        start = -self.distance(gap, origin[rows], rows, 3 * _STEPS)[:, 0]
        self._start[rows, gap] = np.nan_to_num(start)
        return np.asarray(rows[np.abs(start) < _FARTHEST])

    def distance(self, gap: int, z: Array, nodes: Indices, steps: int = _STEPS) -> Array:
        """Return how far each point is past the surface along the normal; NaN if it is not met."""
        normal = self.normals[nodes, gap, None]
        along = (z @ normal.transpose(0, 2, 1))[..., 0]
        t, step = self._start[nodes, gap, None] + 0 * along, np.full(along.shape, 0.1)
        value = self._problem.gap(gap, z + (t - along)[..., None] * normal, nodes)
        with np.errstate(all="ignore"):
            for _ in range(steps):
                t, before = t + step, value
                value = self._problem.gap(gap, z + (t - along)[..., None] * normal, nodes)
                secant = np.clip(step * value / (before - value), -2, 2)
                step = np.where(np.abs(step) < _PRECISION, 0, secant)
                if not (np.abs(step) > _PRECISION).any():
                    break
        return np.where(np.abs(step) <= _PRECISION, along - t, np.nan)


@dataclass(frozen=True)
class BandMoves:
    """The chances that a sampler's point is moved into each range of distance from each surface."""

    bands: Bands
    nodes: Indices  # of the runs
    chances: Array  # (runs, gaps, ranges)

    @classmethod
    def even(cls, bands: Bands, nodes: Indices) -> Self:
        found = bands.is_band[nodes, :, None] * np.ones(len(_WIDTHS))
        return cls(bands, nodes, 0.7 * found / np.maximum(found.sum(axis=(1, 2), keepdims=True), 1))

    def move(self, z: Array, runs: Indices, uniform: Array) -> Array:
        """``uniform`` has two numbers for each point. One that misses its surface stays."""
        steps = self.chances[runs].reshape(len(runs), 1, -1).cumsum(axis=2)
        gaps, ranges = np.divmod((uniform[..., :1] > steps).sum(axis=2), len(_WIDTHS))
        wanted = _ENDS[ranges] + uniform[..., 1] * _WIDTHS[ranges]
        for gap in np.flatnonzero(self.chances.any(axis=(0, 2))).tolist():
            shift = np.nan_to_num(wanted - self.bands.distance(gap, z, self.nodes[runs]))
            z = (
                z
                + (shift * (gaps == gap))[..., None]
                * self.bands.normals[self.nodes[runs], gap, None]
            )
        return z

    def densities(self, z: Array, runs: Indices) -> tuple[Array, Array, Indices]:
        """Return each point's chance of staying, its density along each normal, and its range."""
        stays = np.ones(z.shape[:2])
        shape = len(runs), self.chances.shape[1], z.shape[1]
        density, ranges = np.zeros(shape), np.zeros(shape, dtype=int)
        for gap in np.flatnonzero(self.chances.any(axis=(0, 2))).tolist():
            away, chances = self.bands.distance(gap, z, self.nodes[runs]), self.chances[runs, gap]
            ranges[:, gap] = which = np.clip(_ENDS.searchsorted(away) - 1, 0, len(_WIDTHS) - 1)
            near = np.take_along_axis(chances / _WIDTHS, which, axis=1)
            density[:, gap] = np.where(np.abs(away) < _ENDS[-1], near, 0)
            stays -= np.isfinite(away) * chances.sum(axis=1, keepdims=True)
        return stays, density, ranges

    def refit(self, z: Array, weights: Array) -> Self:
        """Move the chances half way to the shares of the weight that the ranges hold."""
        _, density, ranges = self.densities(z, runs := np.arange(len(z)))
        held = np.zeros(self.chances.shape)
        where = runs[:, None, None], np.arange(self.chances.shape[1])[:, None], ranges
        np.add.at(held, where, weights[:, None] * (density > 0))
        total = held.sum(axis=(1, 2), keepdims=True)
        fitted = np.where(total > 0, 0.7 * held / np.maximum(total, 1e-300), self.chances)
        return replace(self, chances=(self.chances + fitted) / 2)
