"""Nodes far outside a patch, which look for a mode of failure that none of its own nodes shows.

A mode that takes over only in a parameter's tail can make up most of a small mean Pf.
"""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from betawatch.arrays import Array

_CORNERS = 16
_MARGIN = 0.05  # in β, beyond the error that the surface admits to


def scout_scores(dimension: int, *, cheap: bool) -> Array:
    """Return standard normal scores. A program is spared the corners, and the wildest values."""
    axes = np.concatenate([np.eye(dimension), -np.eye(dimension)])
    if not cheap or dimension == 1:
        return (6.0 if cheap else 4.5) * axes
    if 2**dimension <= _CORNERS:
        signs = np.array(list(product((1, -1), repeat=dimension)))
    else:
        half = np.random.default_rng(0).choice([1, -1], (_CORNERS // 2, dimension))
        half[0] = 1
        signs = np.concatenate([half, -half])
    return 6.0 * np.concatenate([axes, signs / np.sqrt(dimension)])


@dataclass(frozen=True)
class Surprises:
    """Towards a scout that found a lower β than the surface's, the error rises to that gap."""

    slopes: Array  # (scouts, axes)
    starts: Array

    @classmethod
    def of(cls, scouts: Array, gaps: Array, nodes: Array) -> Self:
        """``scouts`` and the other ``nodes`` are points in the patch's coordinates."""
        scouts, gaps = scouts[gaps > _MARGIN], gaps[gaps > _MARGIN]
        directions = scouts / (scouts**2).sum(axis=1, keepdims=True)
        vouched = np.minimum((nodes @ directions.T).max(axis=0), 0.9)  # of the way to the scout
        rates = gaps / (1 - vouched)
        return cls(directions * rates[:, None], vouched * rates)

    def error(self, t: Array) -> Array:
        return np.asarray((t @ self.slopes.T - self.starts).max(axis=1, initial=0))
