"""What a channel with a discrepancy should read, given the readings before each one.

Such readings share their errors, but what the filter does not predict of them is independent.
"""

import numpy as np

from betawatch.analysis.checks.observations import Observations
from betawatch.arrays import Array
from betawatch.likelihood.filtering import Filter
from betawatch.likelihood.grouping import Grouping
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.wandering import SECONDS
from betawatch.series.rows import HIGH, LOW, TIME
from betawatch.tolerances import LEAST_OUTLIER


def filtered(seen: Observations, at: ParameterBatch) -> tuple[Array, Array]:
    """Return each row's predicted mean and standard deviation, shape (rows, points)."""
    if seen.sharing not in at.cache:
        at.cache[seen.sharing] = _run(seen.sharing, at)
    own = next(each for each in seen.sharing if each.name == seen.name)
    order = np.argsort(own.numbers)
    rows = order[own.numbers[order].searchsorted(seen.numbers)]
    means, stds = at.cache[seen.sharing][seen.name]
    return means[rows], stds[rows]


def _run(sharing: tuple[Observations, ...], at: ParameterBatch) -> dict[str, Array]:
    """The filter takes no wild reading, or those after it would look wild too."""
    model = sharing[0].model
    term = Grouping(model).wandering(sharing[0].name)
    state, found, steps = Filter(model, term.channels, at.theta), dict[str, Array](), []
    for seen in sharing:
        given = seen.given | {SECONDS: seen.rows[:, TIME]}
        readings = term.readings(seen.name, seen.rows[:, LOW], seen.rows[:, HIGH], given)
        found[seen.name] = np.empty((2, len(readings), at.count))
        steps += [(time, seen, row, readings[row]) for row, time in enumerate(seen.rows[:, TIME])]
    for _, seen, row, reading in sorted(steps, key=lambda step: step[0]):
        found[seen.name][:, row] = mean, std = state.forecast(one := term.bin_of(reading))
        scores = (one.value - mean) / std
        is_wild = np.median(one.side * scores if one.side else np.abs(scores)) > LEAST_OUTLIER
        if seen.is_typical[row] and not is_wild:
            state.take(one)
    return found
