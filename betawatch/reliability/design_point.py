"""The point of the limit state nearest the origin, for all nodes at once.

Each step is Hasofer, Lind, Rackwitz and Fiessler's, with its part along the surface scaled by the
curvature seen in the last step, and a line search on Zhang and Der Kiureghian's merit function.
The margin appears only divided by its gradient's length, so its units do not matter.
"""

from dataclasses import dataclass

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.reliability.problem import Margin, Problem, gradient
from betawatch.reliability.result import BETA_LIMIT

_LONGEST_STEP = 4.0


@dataclass(frozen=True)
class DesignPoints:
    """Where ``converged`` is false, the rest is the last iterate and no answer."""

    beta: Array  # (nodes,), negative where the origin fails
    alpha: Array  # (nodes, dimension), the unit vector towards failure
    slope: Array  # (nodes,), how fast the margin falls along alpha
    u: Array  # (nodes, dimension)
    at_origin: Array  # (nodes,), the margin there
    converged: Mask


def find_design_points(
    problem: Problem, margin: Margin, iterations: int = 200, tolerance: float = 1e-4
) -> DesignPoints:
    count, tolerance = len(problem.nodes), max(problem.step, tolerance)
    u = np.zeros((count, problem.dimension))
    at_origin = margin(u[:, None], problem.nodes)[:, 0]
    value, converged = at_origin.copy(), np.zeros(count, dtype=bool)
    beta, slope, alpha = np.full(count, np.nan), np.full(count, np.nan), np.full(u.shape, np.nan)
    last_step = np.zeros(u.shape)
    active = problem.nodes[np.isfinite(at_origin)]

    with np.errstate(all="ignore"):
        for iteration in range(iterations):
            if not len(active):
                break
            here, before = u[active], -alpha[active] * slope[active, None]
            slopes = gradient(margin, here, value[active], active, problem.step)
            norm = _length(slopes)
            towards = -slopes / norm[:, None]
            distance, along = value[active] / norm, _dot(here, towards)
            across = here - along[:, None] * towards
            alpha[active], slope[active], beta[active] = towards, norm, along + distance

            arrived = (np.abs(distance) < tolerance) & (
                _length(across) < 10 * tolerance**1.5 + tolerance * np.abs(along)
            )
            # A point on the far side of a band of failure is stationary too, with the wrong sign.
            converged[active] = arrived & (beta[active] * np.sign(at_origin[active]) > -tolerance)

            moved = last_step[active]
            bend = 1 + along / norm * _dot(moved, slopes - before) / _dot(moved, moved)
            bend = np.where(np.isfinite(bend), np.clip(bend, 0.2, 1e3), 1.0)
            step = distance[:, None] * towards - across / bend[:, None]
            step *= np.minimum(1, _LONGEST_STEP / _length(step))[:, None]

            flat = ~(np.abs(distance) < 1e4) if iteration == 0 else np.zeros(len(active), bool)
            going = ~arrived & ~flat & np.isfinite(step).all(1) & (_length(here) < BETA_LIMIT)
            rows = active[going]
            found = _line_search(margin, here[going], value[rows], step[going], norm[going], rows)
            last_step[rows], u[rows], value[rows] = found[0] - here[going], found[0], found[1]
            rows = rows[last_step[rows].any(axis=1)]
            if flat.any():  # a zero gradient at the origin shows no way, so start beside it
                u[active[flat]] = 0.5 * np.cos(1.0 + np.arange(problem.dimension))
                value[active[flat]] = margin(u[active[flat], None], active[flat])[:, 0]
            active = np.concatenate([rows, active[flat]])
    return DesignPoints(beta, alpha, slope, u, at_origin, converged)


def _line_search(
    margin: Margin, u: Array, value: Array, step: Array, norm: Array, nodes: Indices
) -> tuple[Array, Array]:
    """Halve each step until the merit falls; a row that finds no such step stays where it is."""
    penalty = (2 * np.maximum(_length(u), _length(u + step)) + 0.5) / norm
    merit = _dot(u, u) / 2 + penalty * np.abs(value)
    u, value, rows = u.copy(), value.copy(), np.arange(len(u))
    for halving in range(14):
        if not len(rows):
            break
        trial = u[rows] + step[rows] / 2**halving
        found = margin(trial[:, None], nodes[rows])[:, 0]
        better = _dot(trial, trial) / 2 + penalty[rows] * np.abs(found) < merit[rows]
        u[rows[better]], value[rows[better]] = trial[better], found[better]
        rows = rows[~better]
    return u, value


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", a, b))


def _length(a: Array) -> Array:
    return np.sqrt(_dot(a, a))
