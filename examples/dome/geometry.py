"""The 120-bar dome, in metres: an apex, two rings of free nodes, and a ring of supports."""

import numpy as np
from numpy.typing import NDArray


def ring(count: int, radius: float, height: float) -> NDArray[np.float64]:
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([radius * np.cos(angles), radius * np.sin(angles), [height] * count])


NODES = np.vstack([[0, 0, 7.0], ring(12, 6.94, 5.85), ring(24, 12.5, 3.0), ring(12, 15.89, 0.0)])
APEX = 0
UPPER = list(range(1, 13))
LOWER = list(range(13, 37))
SUPPORTS = list(range(37, 49))

BARS = [
    *((APEX, node) for node in UPPER),
    *((nodes[i - 1], nodes[i]) for nodes in (UPPER, LOWER) for i in range(len(nodes))),
    # Each upper node and each support holds the three nearest nodes of the lower ring.
    *(
        (node, LOWER[2 * i + side])
        for nodes in (UPPER, SUPPORTS)
        for i, node in enumerate(nodes)
        for side in (-1, 0, 1)
    ),
]
