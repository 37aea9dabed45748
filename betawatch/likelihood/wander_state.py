"""The normal state of some discrepancies, and how it moves on in time.

It is the lead of the effective age over the age, the rate of that lead, and the bias of each
channel that has one. Rates and biases are Ornstein-Uhlenbeck processes.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.time_bins import Bin

_LEAD, _RATE, FIRST_BIAS = 0, 1, 2
_SLOWEST = 0.1  # the least mean rate of future ageing, as a share of the law's
_LEAP_SPREAD = 0.25  # of its size: wide enough for the readings alone to place it


class Present(NamedTuple):
    """The effective age at the last bin, and what is known of its growth. Each is by point."""

    time: Array  # of that bin
    lead: Array  # there
    until: Array  # the time of the next five, which is later if the bin is wide
    later_lead: Array
    rate: Array
    lead_variance: Array
    covariance: Array
    rate_variance: Array
    std: Array  # of the discrepancy
    correlation_time: Array

    def growth(self, age: Array) -> tuple[Array, Array]:
        """Return the mean and standard deviation of the log of its growth up to a later age.

        That is lognormal, with the process's mean and variance, and so never negative.
        """
        _, carry, noise = _transition(np.maximum(age - self.until, 0), self.correlation_time)
        variance = self.lead_variance + carry * (2 * self.covariance + carry * self.rate_variance)
        gap = age - self.time
        mean = np.maximum(gap + self.later_lead - self.lead + carry * self.rate, _SLOWEST * gap)
        spread = np.log1p(np.maximum(variance + self.std**2 * noise[0], 0) / mean**2)
        return np.log(mean) - spread / 2, np.sqrt(spread)

    def effective_age(self, age: Array, score: Array) -> Array:
        (centre, std), reached = self.growth(age), self.time + self.lead
        later = reached + np.exp(centre + std * score)
        return np.maximum(np.where(age > self.time, later, reached * age / self.time), 1e-9)


class Prediction(NamedTuple):
    """The means of the lead and of a channel's bias over one bin.

    The lead is ``lead + std * u``, with u standard normal. The bias is ``bias + tie * u``, and an
    independent rest. Covariances with the state have shape (state, points).
    """

    lead: Array
    std: Array
    with_u: Array
    bias: Array | float = 0.0
    tie: Array | float = 0.0
    rest: Array | float = 0.0  # its variance
    with_rest: Array | None = None


class WanderState:
    """Arrays have the points on their last axis. They are replaced, never changed in place."""

    def __init__(self, stds: Array, times: Array, start: float) -> None:
        """``stds`` and ``times`` have a row for the rate, and one for each bias."""
        self._stds, self._times, self._time = stds, times, start
        self._size, count = len(stds) + 1, stds.shape[1]
        size = self._size
        self._mean, self._covariance = np.zeros((size, count)), np.zeros((size, size, count))
        self._covariance[range(1, size), range(1, size)] = stds**2

    def present(self, time: float, lead: Array) -> Present:
        times = np.full((2, len(lead)), [[max(time, 1e-9)], [self._time]])
        moments = *self._mean[:2], *self._covariance[[0, 0, 1], [0, 1, 1]]
        return Present._make((times[0], lead, times[1], *moments, self._stds[0], self._times[0]))

    def predict(self, readings: Bin, row: int | None) -> Prediction:
        """A mean over a wide bin is taken at the two points of Gauss's rule.

        ``row`` is that of the channel's bias, if it has one.
        """
        self._advance(readings.time - readings.spread)
        mean, within = self._mean, self._covariance
        tied = within
        if readings.spread:
            self._advance(readings.time + readings.spread, across := within.copy())
            mean, tied = (mean + self._mean) / 2, (self._covariance + across) / 2
            within = (tied + (within + across.swapaxes(0, 1)) / 2) / 2
        std = np.sqrt(np.maximum(within[_LEAD, _LEAD], 1e-18))
        found = Prediction(mean[_LEAD], std, tied[:, _LEAD] / std)
        if not row:
            return found
        share: Array | float = 1.0
        if readings.spread:  # two points overstate the variance of a quick bias's mean
            span = np.maximum(sqrt(12) * readings.spread / self._times[row - 1], 1e-4)
            true = 2 * (span + np.expm1(-span)) / span**2
            true += (1 - true) / readings.size
            share = np.sqrt(np.minimum(2 * true / (1 + np.exp(-span / sqrt(3))), 1))
        tie = share * within[_LEAD, row] / std
        rest = np.maximum(share * share * within[row, row] - tie * tie, 0)
        with_rest = share * tied[:, row] - found.with_u * tie
        return Prediction(*found[:3], share * mean[row], tie, rest, with_rest)

    def condition(
        self,
        predicted: Prediction,
        weights: Array,
        u: Array,
        bias: tuple[Array | float, Array | float],
    ) -> tuple[Array, Array]:
        """Take the moments of weighted values of u, and return its mean and variance.

        ``bias`` is the readings' first derivative in the bias at each, and their curvature.
        """
        u = u - (mean := (weights * u).sum(axis=0))
        variance, a = (weights * u * u).sum(axis=0), predicted.with_u
        self._mean = self._mean + a * mean
        self._covariance = self._covariance + a[:, None] * (a * (variance - 1))
        if (b := predicted.with_rest) is not None:
            pull, precision = bias
            pull = pull - (mean_pull := (weights * pull).sum(axis=0))
            both = a[:, None] * (b * (weights * u * pull).sum(axis=0))
            own = b[:, None] * (b * (weights * (pull * pull - precision)).sum(axis=0))
            self._mean += b * mean_pull
            self._covariance += own + both + both.swapaxes(0, 1)
        return mean, variance

    def leap(self, size: Array) -> None:
        """Move the lead by about so much, which says nothing of its rate."""
        self._mean, self._covariance = self._mean.copy(), self._covariance.copy()
        self._mean[_LEAD] += size
        self._covariance[_LEAD, _LEAD] += (_LEAP_SPREAD * size) ** 2

    def keep(self, predicted: Prediction) -> Prediction:
        """Add this bin's u to the state, so that later readings tell of it too."""
        self._mean = np.pad(self._mean, ((0, 1), (0, 0)))
        self._covariance = np.pad(self._covariance, ((0, 1), (0, 1), (0, 0)))
        with_u = np.pad(predicted.with_u, ((0, 1), (0, 0)), constant_values=1)
        self._covariance[-1] = self._covariance[:, -1] = with_u
        if (with_rest := predicted.with_rest) is not None:
            with_rest = np.pad(with_rest, ((0, 1), (0, 0)))
        return predicted._replace(with_u=with_u, with_rest=with_rest)

    def kept(self) -> list[tuple[Array, Array]]:
        """Return the mean and standard deviation of each u that was kept."""
        rows = range(self._size, len(self._mean))
        return [(self._mean[k], np.sqrt(np.maximum(self._covariance[k, k], 0))) for k in rows]

    def variance_within(self, readings: Bin, row: int | None, responses: Array) -> Array | float:
        """Return the variance that the discrepancies add about a straight line through the bin.

        Each formula joins the limits for a short correlation time and for a long one.
        """
        if not (span := sqrt(12) * readings.spread):
            return 0.0
        slope = (responses[:, 1] - responses[:, 0]) / np.diff(readings.points[0, :2, 0])
        stds, times = self._stds, self._times
        total = (
            2 * (slope * stds[0]) ** 2 * span**3 * times[0] / (15 * span**2 + 420 * times[0] ** 2)
        )
        if row:
            total = total + stds[row - 1] ** 2 / (1 + 7.5 * times[row - 1] / span)
        return np.asarray(total)

    def _advance(self, time: float, other: Array | None = None) -> None:
        """Move the state on, and with it its covariance with something ``other``."""
        if (gap := time - self._time) <= 0:
            return
        (kept, carry, noise), size = _transition(min(gap, 1e9), self._times), self._size
        mean, covariance = self._mean.copy(), self._covariance.copy()
        for rows in (mean, covariance, covariance.swapaxes(0, 1), other):
            if rows is not None:
                rows[_LEAD] += carry[0] * rows[_RATE]
                rows[1:size] *= kept if rows.ndim == 2 else kept[:, None]
        variances = self._stds**2
        covariance[_LEAD, _LEAD] += variances[0] * noise[0][0]
        covariance[_RATE, _LEAD] += variances[0] * noise[1][0]
        covariance[_LEAD, _RATE] = covariance[_RATE, _LEAD]
        for row in range(1, size):
            covariance[row, row] += variances[row - 1] * noise[2][row - 1]
        self._mean, self._covariance, self._time = mean, covariance, time


def _transition(gap: Array | float, time: Array) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    """Return how much of a rate is kept over a gap, and how much lead it brings.

    Then come the variance that a process of unit size adds to the lead, to their covariance, and
    to the rate.
    """
    span = gap / time
    lost = -np.expm1(-span)
    # Over a short span, the exact form would lose its digits.
    cubed = np.where(span < 1e-4, span * span * span / 3, span - lost - lost * lost / 2)
    return 1 - lost, time * lost, (2 * time * time * cubed, time * lost * lost, lost * (2 - lost))
