"""The value of a covariate at the time of a reading that came without one."""

import numpy as np

from betawatch.arrays import Array
from betawatch.model.channel import Channel
from betawatch.series.freezing import stuck
from betawatch.series.rows import HIGH, LOW, TIME


def look_up(channel: Channel, known: Array, times: Array) -> Array:
    """Interpolate between the neighbours, or take the one that is near enough, or give NaN."""
    if channel.frozen and len(known):
        known = known[~stuck(known, channel.frozen)]
    if not len(known := known[known[:, LOW] == known[:, HIGH]]):
        return np.full(len(times), np.nan)
    reach, after = channel.max_age.total_seconds(), np.searchsorted(known[:, TIME], times)
    earlier, later = known[np.maximum(after - 1, 0)], known[np.minimum(after, len(known) - 1)]
    near_earlier, near_later = (np.abs(each[:, TIME] - times) <= reach for each in (earlier, later))
    between = np.interp(times, known[:, TIME], known[:, LOW])
    nearest = np.where(near_earlier, earlier[:, LOW], np.where(near_later, later[:, LOW], np.nan))
    return np.where(near_earlier & near_later, between, nearest)


def uses_every_reading(channel: Channel) -> bool:
    """Whether ``look_up`` skips none, so that a time's value rests on its two neighbours alone."""
    return channel.covariate and not channel.frozen
