"""A gradient and a Hessian from one batch of evaluations."""

from functools import cache

import numpy as np

from betawatch.arrays import Array


@cache
def stencil(dimension: int) -> Array:
    """Return the offsets to evaluate: none, each axis, then each pair of axes, in both senses."""
    axes, (i, j) = np.eye(dimension), np.triu_indices(dimension, 1)
    pairs = axes[i] + axes[j]
    return np.concatenate([np.zeros((1, dimension)), axes, -axes, pairs, -pairs])


def derivatives(values: Array, dimension: int) -> tuple[Array, Array]:
    """Return central differences, per unit offset, from values of shape (rows, offsets)."""
    i, j = np.triu_indices(dimension, 1)
    ends = [dimension, 2 * dimension, 2 * dimension + len(i)]
    up, down, both_up, both_down = np.split(values[:, 1:] - values[:, :1], ends, axis=1)
    bends = up + down
    hessian = bends[:, :, None] * np.eye(dimension)
    hessian[:, i, j] = hessian[:, j, i] = (both_up + both_down - bends[:, i] - bends[:, j]) / 2
    return (up - down) / 2, hessian
