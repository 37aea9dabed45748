"""One channel's readings as a table in time order.

A row is a time in seconds since 1970, the ends of the reading (equal for a number), and then the
covariates that the channel needs. The stages of this package replace their arrays and never
change them, so a shallow copy of a stage is a snapshot.
"""

import numpy as np

from betawatch.arrays import Array, Indices

TIME, LOW, HIGH, GIVEN = 0, 1, 2, 3


def joined(first: Array | None, second: Array) -> Array:
    return second if first is None or not len(first) else np.concatenate([first, second])


def run_starts(labels: Array) -> Indices:
    """Return where each run of equal labels begins."""
    return np.flatnonzero(np.concatenate([[True], labels[1:] != labels[:-1]])[: len(labels)])
