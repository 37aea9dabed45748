"""Nodes far outside a patch, which look for a mode of failure that none of its own nodes shows.

A mode that takes over only in a parameter's tail can make up most of a small mean Pf.
"""

from itertools import product

import numpy as np

from betawatch.arrays import Array
from betawatch.sampling import streams
from betawatch.tolerances import TAIL_PROBE_GAP

_CORNERS = 16
_DISTANCE, _DISTANCE_OF_SOLVER = 6.0, 4.5  # in standard deviations


def tail_probe_scores(dimension: int, *, cheap: bool) -> Array:
    """Return standard normal scores. A costly solver gets no corners, and milder values."""
    axes = np.concatenate([np.eye(dimension), -np.eye(dimension)])
    if not cheap or dimension == 1:
        return (_DISTANCE if cheap else _DISTANCE_OF_SOLVER) * axes
    if 2**dimension <= _CORNERS:
        signs = np.array(list(product((1, -1), repeat=dimension)))
    else:
        half = streams.TAIL_PROBES().choice([1, -1], (_CORNERS // 2, dimension))
        half[0] = 1
        signs = np.concatenate([half, -half])
    return _DISTANCE * np.concatenate([axes, signs / np.sqrt(dimension)])


class MissedModes:
    """A tail probe whose β lies below the surface shows a missed failure mode.

    The error estimate rises in its direction, from the last node up to that difference.
    """

    def __init__(self, probes: Array, gaps: Array, nodes: Array) -> None:
        """The ``probes`` and the other ``nodes`` are points in the patch's coordinates."""
        probes, gaps = probes[gaps > TAIL_PROBE_GAP], gaps[gaps > TAIL_PROBE_GAP]
        directions = probes / (probes**2).sum(axis=1, keepdims=True)
        covered = np.minimum((nodes @ directions.T).max(axis=0), 0.9)  # of the way to the probe
        rates = gaps / (1 - covered)
        self.slopes, self.starts = directions * rates[:, None], covered * rates

    def error(self, t: Array) -> Array:
        return np.asarray((t @ self.slopes.T - self.starts).max(axis=1, initial=0))
