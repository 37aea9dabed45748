"""Random samples whose weighted sums of some functions are exactly those of all the items.

This is the flight phase of Deville and Tillé, "Efficient balanced sampling: the cube method", with
no upper limit on a weight. The weights take random steps that change none of the sums, each as far
as makes one weight zero. A step is zero on average, so the sum of any other function is unbiased.
Whole groups of items move together, which halves their number in each round (Litterer and Lyons,
"High order recombination and an application to cubature on Wiener space").
"""

from collections.abc import Callable

import numpy as np

from betawatch.arrays import Array, Indices

_RANK = 1e-12  # of the largest singular value, below which a function adds nothing to the others


def balanced(
    functions: Callable[[Indices], Array], count: int, weights: Array, rng: np.random.Generator
) -> Array:
    """Return new weights, of which at most ``count`` are not zero.

    ``functions`` maps items to their values, shape (items, count).
    """
    weights, items = weights.copy(), rng.permutation(np.flatnonzero(weights > 0))
    while len(items):
        groups = min(len(items), 2 * count)
        sums = np.zeros((groups, count))
        for start in range(0, len(items), groups):
            part = items[start : start + groups]
            sums[: len(part)] += weights[part, None] * functions(part)
        weights[items] *= np.resize(_factors(sums, rng), len(items))
        if groups == len(items):
            break
        items = items[weights[items] > 0]
    return weights


def _factors(sums: Array, rng: np.random.Generator) -> Array:
    """Return a factor for each row, most of them zero, that keeps the totals of the columns."""
    scaled = sums / (np.abs(sums).max(axis=0) + 1e-300)
    axes, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    if len(sums) > 3 * (rank := max(int((sizes > _RANK * sizes[0]).sum()), 1)):
        return balanced(axes[:, :rank].__getitem__, rank, np.ones(len(sums)), rng)  # is quicker
    free = np.linalg.qr(axes[:, :rank], mode="complete").Q[:, rank:].T.copy()
    factors: Array = np.ones(len(sums))
    done = np.zeros(len(sums), dtype=bool)
    while len(free):
        factors = random_step(factors, free[0], rng)
        done[row := np.where(done | (free[0] == 0), np.inf, factors).argmin()] = True
        # A reflection leaves only the first direction with a part in that row.
        normal = free[:, row].copy()
        normal[0] += np.copysign(np.linalg.norm(normal), normal[0])
        free[1:] -= np.outer(2 * normal[1:] / normal.dot(normal), normal @ free)
        free = free[1:]
        free[:, row] = 0
    return factors


def random_step(weights: Array, direction: Array, rng: np.random.Generator) -> Array:
    """Move along the last axis, one way or the other, until a weight is zero."""
    with np.errstate(all="ignore"):
        room = weights / np.abs(direction)
    up = np.where(direction < 0, room, np.inf).min(axis=-1, keepdims=True)
    down = np.where(direction > 0, room, np.inf).min(axis=-1, keepdims=True)
    step = np.where(rng.random(up.shape) * (up + down) < down, up, -down)
    is_emptied = (room == np.abs(step)) & (step * direction <= 0)
    return np.where(is_emptied, 0, np.maximum(weights + step * direction, 0))
