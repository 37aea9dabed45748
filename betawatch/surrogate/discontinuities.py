"""Nodes, of any patch, that lie far off one patch's surface, as they do across a step in β."""

import numpy as np

from betawatch.arrays import Array, Indices

_CHUNK = 2**16  # distances in memory at once


class Discontinuities:
    """Nodes are points in the patch's coordinates."""

    def __init__(self, nodes: Array, residuals: Array, allowed: Array) -> None:
        is_outlier = residuals > allowed
        self.inliers, self.outliers = nodes[~is_outlier], nodes[is_outlier]
        self.residuals = residuals[is_outlier]

    def error(self, t: Array) -> Array:
        """Return the nearest outlier's residual, or 0 where an inlier is much nearer.

        A step may lie anywhere between two nodes, so the error reaches well past halfway.
        """
        if not len(self.outliers) or not len(t):
            return np.zeros(len(t))
        rows = nearest(self.outliers, t)
        if not len(self.inliers):
            return self.residuals[rows]
        to_outlier = np.linalg.norm(t - self.outliers[rows], axis=1)
        to_inlier = np.linalg.norm(t - self.inliers[nearest(self.inliers, t)], axis=1)
        return np.where(to_outlier < 3 ** (1 / t.shape[1]) * to_inlier, self.residuals[rows], 0.0)


def nearest(nodes: Array, t: Array) -> Indices:
    halves, parts = (nodes**2).sum(axis=1) / 2, len(t) * len(nodes) // _CHUNK + 1
    return np.concatenate(
        [(part @ nodes.T - halves).argmax(axis=1) for part in np.array_split(t, parts)]
    )
