"""Nodes, of any patch, that contradict one patch's surface, as they do across a step in β."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from betawatch.arrays import Array, Indices


@dataclass(frozen=True)
class Dissent:
    """Nodes are points in the patch's coordinates."""

    agreeing: Array
    dissenting: Array
    misses: Array

    @classmethod
    def of(cls, nodes: Array, misses: Array, allowed: Array) -> Self:
        dissents = misses > allowed
        return cls(nodes[~dissents], nodes[dissents], misses[dissents])

    def error(self, t: Array) -> Array:
        """Return the miss of a dissenting node that is nearly the nearest, and otherwise 0.

        A step may lie anywhere between two nodes, so the doubt reaches well past halfway.
        """
        if not len(self.dissenting) or not len(t):
            return np.zeros(len(t))
        rows = nearest(self.dissenting, t)
        if not len(self.agreeing):
            return self.misses[rows]
        to_dissent = np.linalg.norm(t - self.dissenting[rows], axis=1)
        to_assent = np.linalg.norm(t - self.agreeing[nearest(self.agreeing, t)], axis=1)
        return np.where(to_dissent < 3 ** (1 / t.shape[1]) * to_assent, self.misses[rows], 0.0)


def nearest(nodes: Array, t: Array) -> Indices:
    halves, parts = (nodes**2).sum(axis=1) / 2, len(t) * len(nodes) // 2**19 + 1
    return np.concatenate(
        [(part @ nodes.T - halves).argmax(axis=1) for part in np.array_split(t, parts)]
    )
