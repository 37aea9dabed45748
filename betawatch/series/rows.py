"""One channel's readings as a table in time order.

A row is a time in seconds since 1970, the ends of the reading (equal for a number), and then the
covariates that the channel needs.
"""

from datetime import UTC, datetime, timedelta

import numpy as np

from betawatch.arrays import Array, Indices

TIME, LOW, HIGH, GIVEN = 0, 1, 2, 3
NO_ROWS: Array = np.zeros((0, GIVEN))
_EPOCH = datetime.fromtimestamp(0, UTC)


def moment(seconds: float) -> datetime:
    return _EPOCH + timedelta(0, seconds)


def shown(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M} UTC"


def run_starts(labels: Array) -> Indices:
    """Return where each run of equal labels begins."""
    return np.concatenate(([True], labels[1:] != labels[:-1]))[: len(labels)].nonzero()[0]
