"""Finds the readings that an effective age cannot reach by wandering, as after an overload.

Without a leap there, the posterior would be a rough compromise that fits no reading, or not be
found at all, just when an alarm is due. The choice is the same for all points, which keeps the
likelihood smooth.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from betawatch.likelihood.filtering import Filter
from betawatch.likelihood.time_bins import Bin
from betawatch.model.compiled import CompiledModel
from betawatch.sampling import streams
from betawatch.sampling.lattice import normal_points
from betawatch.tolerances import LEAST_LEAP

_TRIALS, _SPREAD = 256, 1.5  # values of the parameters, and their spread over the priors'
_FEWEST, _NEAR = 32, 6.0  # the best of those are asked, and any within so much log-likelihood


def with_leaps(model: CompiledModel, channels: Sequence[str], bins: Iterable[Bin]) -> Iterator[Bin]:
    """Mark each bin that is far ahead for every trial that has fitted those before it.

    A structure grows no younger, so it leaps back only to undo a leap that was a stray reading.
    """
    u = _SPREAD * normal_points(_TRIALS, len(model.parameters), streams.LEAPS())
    trials, leapt = Filter(model, channels, model.theta(u)), np.zeros(len(u))
    for each in bins:
        logs, leaps = np.fmax(trials.log_likelihood, -np.inf), False
        if model.channels[channels[each.channel]].measures and np.isfinite(logs.max()):
            fits = np.isfinite(logs) & (logs >= min(logs.max() - _NEAR, np.sort(logs)[-_FEWEST]))
            mean, std = (x[fits] for x in trials.forecast(each))
            # So few trials do not reach every value that fits, so their disagreement counts too.
            surprise = (each.value - mean) / np.hypot(std, np.ptp(np.quantile(mean, [0.25, 0.75])))
            sides = [each.side] if each.side else [1, -1]
            if any((side * surprise > LEAST_LEAP).all() for side in sides):
                size = trials.leap_to(each)
                if leaps := bool(np.median((size + 1.5 * leapt)[fits]) > 0):
                    leapt += size
        yield (marked := each._replace(leaps=leaps))
        trials.take(marked)
