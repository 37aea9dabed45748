"""A transport map: a change of coordinates in which the posterior is nearly standard normal again.

A thousand readings confine the posterior to a thin, curved ridge, along which a Markov chain
would crawl. In the few directions that the readings inform, a point's new coordinates ξ are
mostly its residuals r, as in Bardsley, Solonen, Haario and Laine's randomize-then-optimize:

    √(1 + S²) ξ = a + S Uᵀ r(u),   where a = Vᵀu and U S Vᵀ is the Jacobian of r at the mode.

The other directions are left alone. Samplers weight by the exact likelihood and by this map's
determinant, so a poor map costs only precision.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.inference.simulation.space import Space
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.sampling.integrand import BATCH
from betawatch.sampling.weights import effective_size, normalise

_STEP = 1e-4
_LENGTHS = np.array([1.0, 0.5, 0.2, 0.05, 0.01, 0.0])[:, None]  # of a Gauss-Newton step, all tried
_STARTS = 6  # mirrored pairs, in the search for modes
_SIMPLER = 1.05  # a curved map costs more, so it must gain this much effective sample size
_INFORMED = 0.3  # the least singular value S of a direction that is mapped


@dataclass(frozen=True)
class TransportMap:
    space: Space
    directions: Array  # V, shape (runs, dimension, informed)
    mixing: Array  # U S, shape (runs, residuals, informed)
    gains: Array  # 1 + S², shape (runs, 1, informed)
    mode: Array  # (runs, 1, dimension)
    offset: Array  # a + S Uᵀ r at the mode, which is nearly 0
    curved: bool = False

    @classmethod
    def plain(cls, space: Space, runs: int) -> Self:
        none, size = np.zeros((runs, 1, 0)), space.dimension
        return cls(space, np.zeros((runs, size, 0)), none, none, np.zeros((runs, 1, size)), none)

    def take(self, part: slice | Indices) -> Self:
        arrays = self.directions, self.mixing, self.gains, self.mode, self.offset
        v, mixing, gains, mode, offset = (each[part] for each in arrays)
        return type(self)(self.space.take(part), v, mixing, gains, mode, offset, self.curved)

    @property
    def cost(self) -> int:
        """About how many evaluations of the model it takes to map one point."""
        return 1 + 4 * (1 + len(self.gains[0, 0])) * self.curved

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """Return the points of the space, and the log of their standard density over z's."""
        if not self.gains.size:
            return z, np.zeros(z.shape[:2])
        xi, back = z @ self.directions, self.directions.transpose(0, 2, 1)
        wanted = np.sqrt(self.gains) * xi
        a: Array = self.mode @ self.directions + (wanted - self.offset) / self.gains
        log_volume: Array = -np.log(self.gains).sum(axis=2) / 2
        if self.curved:
            a, log_slope = self._solve(z - xi @ back, a, wanted)
            log_volume = -log_volume - log_slope
        shift = (np.einsum("rnk,rnk->rn", xi, xi) - np.einsum("rnk,rnk->rn", a, a)) / 2
        return z + (a - xi) @ back, shift + log_volume

    def inverse(self, u: Array) -> Array:
        """Return the map's coordinates of these points; only roughly, unless it is curved."""
        if not self.gains.size:
            return u
        a = u @ self.directions
        xi = (a + self.space.residuals(u) @ self.mixing) / np.sqrt(self.gains)
        return np.asarray(u + (xi - a) @ self.directions.transpose(0, 2, 1))

    def at(self, z: Array) -> ParameterBatch:
        with np.errstate(all="ignore"):
            return self.space.at(self(z)[0])

    def weigh(self, z: Array) -> tuple[Array, ParameterBatch]:
        """Return the log of the posterior's density over z's standard one, and ``at``."""
        with np.errstate(all="ignore"):
            u, log_ratio = self(z)
            at = self.space.at(u)
            return np.fmax(log_ratio + self.space.log_weight(u, at), -np.inf), at

    def _solve(self, rest: Array, a: Array, wanted: Array) -> tuple[Array, Array]:
        """Find a by Newton's method. The log determinant is inf where there is no proper root."""
        back, size = self.directions.transpose(0, 2, 1), a.shape[-1]

        def excess(a: Array) -> Array:
            return np.asarray(a + self.space.residuals(rest + a @ back) @ self.mixing - wanted)

        def distance(gap: Array) -> Array:
            scaled = np.abs(gap / np.sqrt(self.gains))
            return np.asarray(np.nan_to_num(scaled.max(axis=2), nan=np.inf))

        gap, trust = excess(a), np.ones((*a.shape[:2], 1))
        for _ in range(25):
            slopes = np.stack([excess(a + step) - gap for step in _STEP * np.eye(size)], -1) / _STEP
            usable = np.isfinite(slopes).all(axis=(2, 3))
            slopes[~usable] = np.eye(size)
            if size == 1:
                sign, log_slope = np.sign(slopes[..., 0, 0]), np.log(np.abs(slopes[..., 0, 0]))
            else:
                sign, log_slope = np.linalg.slogdet(slopes)
            usable &= sign > 0
            if ((distance(gap) < 1e-3) | ~usable | (trust[..., 0] < 1e-3)).all():
                break
            slopes[~usable] = np.eye(size)
            if size == 1:
                move: Array = gap / slopes[..., 0]
            else:
                move = np.linalg.solve(slopes, gap[..., None])[..., 0]
            trial = a - trust * np.clip(np.nan_to_num(move), -3, 3)
            found = excess(trial)
            better = (distance(found) <= distance(gap))[..., None]
            a, gap = np.where(better, trial, a), np.where(better, found, gap)
            trust = np.where(better, np.minimum(2 * trust, 1), trust / 4)
        return a, np.where(usable & (distance(gap) < 1e-3), log_slope, np.inf)


def choose_transport(space: Space, runs: int, rng: np.random.Generator) -> TransportMap:
    """Return the simplest map that serves, or the plain one if the posterior has separate modes."""
    plain = TransportMap.plain(space, runs)
    if not space.measurements or space.model.analysis.reliability == "monte_carlo":
        return plain
    # A second mode lies on some other side of the origin. Few dimensions afford a closer search.
    half = 2 * rng.standard_normal((_STARTS * (5 if space.dimension <= 20 else 1), space.dimension))
    starts = np.vstack([0 * half[0], half, -half])[:, None]
    with np.errstate(all="ignore"):
        modes, minima = _minimise(space, starts)
        if not np.isfinite(minima.min()):
            return plain
        linear = _linearise(space, modes[[minima.argmin()]])
        curved = replace(linear, curved=True)
        others = modes[minima < minima.min() + 30].reshape(1, -1, space.dimension)
        if not (linear.gains.size and _is_invertible_at(curved, others)):
            return plain
        z = rng.standard_normal((1, 500, space.dimension))
        # Even weights say little of the tails, so a curved map must not fold there.
        unfolded = np.isinf(curved(1.5 * z)[1]).mean() < 0.02

    def merit(option: TransportMap) -> float:
        size = effective_size(normalise(option.weigh(z)[0][0]))
        return size if option.curved else size * _SIMPLER

    options = (plain, linear, curved) if unfolded else (plain, linear)
    return max(options, key=merit).take(np.zeros(runs, dtype=int))


def nested_transport(like: TransportMap, theta: Array) -> TransportMap:
    """Return the same kind of map for runs that each have fixed parameters."""
    space = replace(like.space, fixed=theta)
    if not like.gains.size:
        return TransportMap.plain(space, len(theta))
    with np.errstate(all="ignore"):
        modes, _ = _minimise(space, like.mode[:1, :, like.space.free :].repeat(len(theta), axis=0))
        return replace(_linearise(space, modes), curved=like.curved)


def _jacobian(space: Space, u: Array) -> tuple[Array, Array]:
    """Return the residuals at one point a run, and their slopes: (runs, dimension, residuals)."""
    steps = _STEP * np.eye(space.dimension + 1, space.dimension, -1)
    stride = max(BATCH // steps.size, 1)
    parts = [slice(start, start + stride) for start in range(0, len(u), stride)]
    found = np.concatenate([space.take(part).residuals(u[part] + steps) for part in parts])
    slopes = (found[:, 1:] - found[:, :1]) / _STEP
    return found[:, :1], np.where(np.isfinite(slopes), slopes, 0)


def _minimise(space: Space, u: Array) -> tuple[Array, Array]:
    """Minimise (|u|² + |r|²) / 2 from each run's start, by the Gauss-Newton method."""
    minima, runs = np.full(len(u), np.inf), np.arange(len(u))
    for _ in range(40):
        residuals, slopes = _jacobian(space, u)
        v, s, ut = np.linalg.svd(slopes, full_matrices=False)
        linear = np.nan_to_num(u @ slopes - residuals) @ ut.transpose(0, 2, 1)
        goal = (linear * (s / (1 + s * s))[:, None]) @ v.transpose(0, 2, 1)
        trials = u + _LENGTHS * (goal - u)
        # A step along a thin, curved ridge leaves it, so each trial is brought back first.
        for _ in range(2):
            pull = trials @ v + s[:, None] * (space.residuals(trials) @ ut.transpose(0, 2, 1))
            back = np.clip(np.nan_to_num(pull / (1 + s * s)[:, None]), -1, 1) @ v.transpose(0, 2, 1)
            corrected = (trials - back)[:, -len(_LENGTHS) :]
            trials = np.concatenate([trials[:, : len(_LENGTHS)], corrected], axis=1)
        found = ((trials**2).sum(axis=2) + (space.residuals(trials) ** 2).sum(axis=2)) / 2
        found = np.nan_to_num(found, nan=np.inf, posinf=np.inf)
        gain, minima = minima - found.min(axis=1), found.min(axis=1)
        u = trials[runs, found.argmin(axis=1), None]
        if not (gain > 1e-3).any():
            break
    return u, minima


def _linearise(space: Space, mode: Array) -> TransportMap:
    residuals, slopes = _jacobian(space, mode)
    v, s, ut = np.linalg.svd(slopes, full_matrices=False)
    informed = s.max(axis=0) > _INFORMED
    v, s = v[..., informed], s[:, None, informed]
    mixing = ut.transpose(0, 2, 1)[..., informed] * s
    offset = mode @ v + np.nan_to_num(residuals) @ mixing
    return TransportMap(space, v, mixing, 1 + s * s, mode, offset)


def _is_invertible_at(transport: TransportMap, u: Array) -> bool:
    """Say whether these points come back from the map's coordinates as they went in."""
    found, _ = transport(transport.inverse(u))
    return bool(np.abs(found - u).max() < 0.1)
