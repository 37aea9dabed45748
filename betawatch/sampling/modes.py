"""The peaks of a density in standard space, and its curvature at each."""

from collections.abc import Callable

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.sampling import streams
from betawatch.sampling.differences import derivatives, stencil
from betawatch.sampling.lattice import normal_points

LogDensity = Callable[[Array], Array]  # (points, dimension) -> (points,)

MANY_DIMENSIONS = 24
_MOST_MODES = 8
_STEP = 0.05  # of a finite difference, in standard deviations
_FAINTEST = 30  # in log mass below the heaviest; a faint mode may hold all the risk, or gain later
_LENGTHS = np.array([4, 2, 1, 0.5, 0.2, 0.05, 0.01, 1e-3])[:, None]  # of Newton's step, all tried


def find_modes(log_density: LogDensity, dimension: int) -> tuple[Array, Array, Array]:
    """Run Newton's method from many starts at once, and keep the distinct maxima.

    Return the means, factors and log masses of Laplace's normal approximations, heaviest first.
    """
    scatter = 2.5 * normal_points(256, dimension, streams.MODE_SEARCH())
    best = scatter[np.argsort(-log_density(scatter))[:6]]
    axes = 3 * np.eye(dimension)
    u = np.concatenate([np.zeros((1, dimension)), best, scatter[::32], axes, -axes])
    if dimension > MANY_DIMENSIONS:  # each start costs the square of the dimension
        u = u[:2]
    height = log_density(u)
    u, height = u[np.isfinite(height)], height[np.isfinite(height)]
    factors = np.tile(0.01 * np.eye(dimension), (len(u), 1, 1))
    climbing: Indices = np.arange(len(u))
    on_top = np.zeros(len(u), dtype=bool)

    for _ in range(100):
        if not len(climbing):
            break
        # Differences are taken in units of the last curvature, so any width of peak is resolved.
        offsets = _STEP * stencil(dimension) @ factors[climbing].transpose(0, 2, 1)
        values = log_density((u[climbing, None] + offsets).reshape(-1, dimension))
        values = values.reshape(len(climbing), -1)
        clear = np.isfinite(values).all(axis=1)
        at_edge, rows = climbing[~clear], climbing[clear]
        factors[at_edge] /= 8
        slope, hessian = derivatives(values[clear], dimension)
        bends, turn = np.linalg.eigh(-hessian / _STEP**2)
        rescale = turn / np.sqrt(np.maximum(np.abs(bends), 1e-4))[:, None]
        factors[rows] = _no_wider_than_prior(factors[rows] @ rescale)
        newton = (slope[:, None] / _STEP @ rescale)[:, 0]
        step = (factors[rows] @ newton[:, :, None])[..., 0]
        step *= 4 / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 4)

        trials = u[rows, None] + _LENGTHS * step[:, None]
        found = log_density(trials.reshape(-1, dimension)).reshape(len(rows), len(_LENGTHS))
        gain = found.max(axis=1) - height[rows]
        moved = rows[gain > 0]
        u[moved] = trials[gain > 0, found.argmax(axis=1)[gain > 0]]
        height[moved] = found.max(axis=1)[gain > 0]  # adding the gain could lose every digit
        resolved = (np.abs(np.log(np.maximum(np.abs(bends), 1e-9))) < 3).all(axis=1)
        stopped = (gain < 1e-3 + 1e-13 * np.abs(height[rows])) & (resolved | (gain <= 0))
        on_top[rows[stopped & (bends > 0).all(axis=1)]] = True
        at_edge = at_edge[np.abs(factors[at_edge]).max(axis=(1, 2)) > 1e-7]
        climbing = _distinct(np.concatenate([rows[~stopped], at_edge]), u, factors, height)

    tops = _distinct(np.flatnonzero(on_top), u, factors, height)
    log_masses = height[tops] + np.linalg.slogdet(factors[tops])[1]
    log_masses += dimension / 2 * np.log(2 * np.pi)
    order = np.argsort(-log_masses)[:_MOST_MODES]
    order = order[log_masses[order] > log_masses.max(initial=-np.inf) - _FAINTEST]
    if height.max(initial=-np.inf) > height[tops].max(initial=-np.inf) + 2:
        order = order[:0]  # the highest point is not a smooth maximum
    return u[tops[order]], factors[tops[order]], log_masses[order]


def _no_wider_than_prior(factors: Array) -> Array:
    """Cap the widths, since a flat top has no curvature but the prior still confines it."""
    left, widths, right = np.linalg.svd(factors)
    return np.asarray(left * np.clip(widths, 1e-12, 2)[:, None] @ right)


def _distinct(rows: Indices, u: Array, factors: Array, height: Array) -> Indices:
    """Drop each point that is within a standard deviation of a higher one."""
    rows, kept = rows[np.argsort(-height[rows])], []
    while len(rows):
        kept.append(rows[0])
        gaps = np.linalg.solve(factors[rows[0]], (u[rows] - u[rows[0]]).T)
        rows = rows[np.linalg.norm(gaps, axis=0) > 1]
    return np.array(kept, dtype=int)
