"""A linear elastic space truss whose bars all have the same axial stiffness."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Truss:
    """Nodes of shape (nodes, 3), bars as pairs of node numbers, and pinned supports."""

    def __init__(self, nodes: Array, bars: list[tuple[int, int]], supports: list[int]) -> None:
        stiffness = np.zeros((nodes.size, nodes.size))  # for EA = 1
        for start, end in bars:
            span = nodes[end] - nodes[start]
            length = np.linalg.norm(span)
            elongation = np.concatenate([-span, span]) / length
            freedoms = np.r_[3 * start : 3 * start + 3, 3 * end : 3 * end + 3]
            stiffness[np.ix_(freedoms, freedoms)] += np.outer(elongation, elongation) / length

        free = np.ones(nodes.shape, dtype=bool)
        free[supports] = False
        block = np.ix_(free.ravel(), free.ravel())
        # EA only scales the stiffness, so one inversion serves every evaluation.
        flexibility = np.zeros_like(stiffness)
        flexibility[block] = np.linalg.inv(stiffness[block])
        self._flexibility = flexibility.reshape(*nodes.shape, *nodes.shape)

    def deflection(self, node: int, loads: dict[int, Array], axial_stiffness: Array) -> Array:
        """Return how far a node sinks under downward loads on nodes, for many cases at once."""
        influence = self._flexibility[node, 2, list(loads), 2]
        return influence @ np.array(list(loads.values())) / axial_stiffness
