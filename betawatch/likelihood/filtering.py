"""A filter that integrates discrepancies out of the likelihood, at each point of the parameters.

Its state is the lead of the effective age over the age, the rate of that lead, and the bias of each
channel that has one. Rates and biases are Ornstein-Uhlenbeck processes. Given the lead, a reading
is normal. So each bin takes one integral over the lead, by Gauss-Hermite quadrature about its peak,
and the state is then made normal again (assumed-density filtering, after Minka).

The last bin's integral is left to the points, which have a score for it. So the skewness of the
present age is kept, and their posterior stays wide however precise the readings are.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from math import log, pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm, xlog1py, xlogy

from betawatch.arrays import Array, Indices
from betawatch.likelihood.time_bins import Bin
from betawatch.model.ageing import AGE
from betawatch.model.channel import Channel
from betawatch.model.compiled import CompiledModel
from betawatch.model.discrepancy import AgeNames
from betawatch.model.scope import Scope
from betawatch.sampling.weights import log_sum

_LEAD, _RATE = 0, 1
_NODES, _MOST_STEPS = 5, 8  # of a quadrature, and of the search for its peak
_LAST_STEPS = 3  # at the least, since the last peak gives the points' score its meaning
_STEP = 4.0  # the longest, in standard deviations of the predicted lead
_HOPELESS = 30.0  # in the same units: a peak so far off is not worth more steps
_SIDES = np.array([[-1.0], [0.0], [1.0]])
_SLOWEST = 0.1  # the least mean rate of future ageing, as a share of the law's
_LOG_TWO_PI = log(2 * pi)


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


class _Prediction(NamedTuple):
    """The means of the lead and of a channel's bias over one bin.

    The lead is ``lead + std * u``, with u standard normal. The bias is ``bias + tie * u``, and an
    independent rest. Covariances with the state have shape (state, points).
    """

    lead: Array
    std: Array
    with_u: Array
    noise: Array  # the scale of one reading's
    bias: Array | float = 0.0
    tie: Array | float = 0.0
    rest: Array | float = 0.0  # its variance
    with_rest: Array | None = None


class Filter:
    """Takes bins in order of time. Arrays have the points on their last axis."""

    def __init__(self, model: CompiledModel, channels: Sequence[str], theta: Array) -> None:
        self._model, self._channels, count = model, channels, len(theta)
        self._theta, self._at = np.asfortranarray(theta), (scope := model.scope(theta))
        self._known = list(model.scope(self._theta[None, None]).items())
        self._covariates = model.wandering_covariates(channels)
        expression = model.read_ages[channels[0]]
        self._names = AgeNames.of(expression[0]) if expression else None
        biased = [k for k in channels if model.channels[k].discrepancy]
        self._rows = {name: row for row, name in enumerate(biased, _RATE + 1)}
        processes = [model.discrepancy[expression[0]] if expression else None]
        processes += [model.channels[k].discrepancy for k in biased]
        self._stds, self._times = (
            np.zeros((len(processes), count)),
            np.ones((len(processes), count)),
        )
        for row, each in enumerate(processes):
            if each:
                self._stds[row], self._times[row] = each.scales(scope)
        self._size = size = len(processes) + 1
        self._mean, self._covariance = np.zeros((size, count)), np.zeros((size, size, count))
        self._covariance[range(1, size), range(1, size)] = self._stds**2
        self._time = 0.0 if self._names else -np.inf
        self._steady_noises: dict[int, Array] = {}
        self._sites: list[Callable[[Array], Array]] = []
        self.log_likelihood = np.zeros(count)

    def take(self, readings: Bin, nodes: int = _NODES, *, checked: bool = False) -> None:
        """If it is ``checked``, its lead stays in the state for ``log_correction``."""
        if checked:
            self._mean = np.pad(self._mean, ((0, 1), (0, 0)))
            self._covariance = np.pad(self._covariance, ((0, 1), (0, 1), (0, 0)))
        predicted = self._predict(readings)
        if checked:
            predicted.with_u[-1] = 1
            self._covariance[-1] = self._covariance[:, -1] = predicted.with_u
        is_detection = self._channel(readings).detects
        z, log_weights = _rule((3 * nodes if is_detection else nodes) if self._names else 1)
        centre, width = self._peak(readings, predicted, 1)
        u = centre + width * z
        log_weights = log_weights + np.log(width) + (z * z - u * u) / 2
        gain, mean, variance = self._update(readings, predicted, u, log_weights)
        if checked:
            self._sites.append(partial(self._log_misfit, readings, predicted, gain, mean, variance))

    def finish(self, readings: Bin, lead: Array | None = None) -> tuple[Present, Array]:
        """Take the last bin at the points' own score, or else at this ``lead``.

        Return also the log of the factor that makes the likelihood a density of the lead.
        """
        assert self._names
        predicted = self._predict(readings)
        centre, width = self._peak(readings, predicted, _LAST_STEPS)
        z = self._at[self._names.past]
        if lead is not None:
            z = ((lead - predicted.lead) / predicted.std - centre) / width
        u = centre + width * z
        self._update(readings, predicted, u[None], (np.log(width) + (z * z - u * u) / 2)[None])
        time, until = np.full((2, len(u)), [[max(readings.time, 1e-9)], [self._time]])
        moments = *self._mean[:2], *self._covariance[[0, 0, 1], [0, 1, 1]]
        lead = predicted.lead + predicted.std * u
        present = Present._make((time, lead, until, *moments, self._stds[0], self._times[0]))
        return present, -z * z / 2 - np.log(width * predicted.std)

    def log_correction(self, nodes: int) -> Array:
        """Return what the log-likelihood lost by making the state normal at the checked bins.

        It is the first term of the expansion of Opper, Paquet and Winther: the mean, given all the
        readings, of each bin's true posterior over its normal one.
        """
        (z, log_weights), total = _rule(nodes), np.zeros(len(self.log_likelihood))
        for row, log_misfit in enumerate(self._sites, self._size):
            u = self._mean[row] + np.sqrt(np.maximum(self._covariance[row, row], 0)) * z
            total += log_sum(log_weights + log_misfit(u), axis=0)
        return total

    def forecast(self, reading: Bin) -> tuple[Array, Array]:
        """Return the mean and standard deviation of a later reading, and stay as it is."""
        before = self._mean, self._covariance, self._time
        predicted, (z, log_weights) = self._predict(reading), _rule(_NODES if self._names else 1)
        self._mean, self._covariance, self._time = before
        response, weights = self._responses(reading, predicted, z)[:, 0], np.exp(log_weights)
        mean = (weights * (values := response + predicted.bias + predicted.tie * z)).sum(axis=0)
        squares = (
            (values - mean) ** 2 + self._noise(reading, predicted, response) ** 2 + predicted.rest
        )
        return mean, np.sqrt((weights * squares).sum(axis=0))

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

    def _predict(self, readings: Bin) -> _Prediction:
        """A mean over a wide bin is taken at the two points of Gauss's rule."""
        self._advance(readings.time - readings.spread)
        mean, within = self._mean, self._covariance
        tied = within
        if readings.spread:
            self._advance(readings.time + readings.spread, across := within.copy())
            mean, tied = (mean + self._mean) / 2, (self._covariance + across) / 2
            within = (tied + (within + across.swapaxes(0, 1)) / 2) / 2
        std = np.sqrt(np.maximum(within[_LEAD, _LEAD], 1e-18))
        found = _Prediction(mean[_LEAD], std, tied[:, _LEAD] / std, self._noise_scale(readings))
        if not (row := self._rows.get(self._channels[readings.channel])):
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
        return _Prediction(*found[:4], share * mean[row], tie, rest, with_rest)

    def _peak(self, readings: Bin, predicted: _Prediction, fewest: int) -> tuple[Array, Array]:
        """Return about the mean and standard deviation of u, given these readings too.

        Each step takes the response as straight about the last. Past the ``fewest``, a point goes
        on only if the response bends too much for that.
        """
        count, noise = len(predicted.std), self._channel(readings).noise
        centres, widths = np.zeros(count), np.ones(count)
        if not (self._names and noise):
            return centres, widths
        known = np.empty((4, count))
        known[0], known[1] = readings.value - predicted.bias, predicted.tie
        known[2], known[3] = predicted.rest, predicted.noise**2 / readings.size
        rows: Indices | slice = slice(None)
        for done in range(1, _MOST_STEPS + 1):
            (target, tie, rest, variance), centre, width = (
                known[:, rows],
                centres[rows],
                widths[rows],
            )
            found = self._mean_response(readings, predicted, centre + _SIDES * width, rows)
            if noise.relative:  # it is the reading over the response that is normal
                ratios = target / found
                is_alike = (ratios[0] > 0) & (ratios[2] > 0)
                variance = variance * np.where(is_alike, target, found[1]) ** 2
                found = np.where(is_alike, target * (2 - ratios), found)
            (below, middle, above), variance = found, variance + rest
            slope = (above - below) / (2 * width)
            residual, slope = target - middle + slope * centre, slope + tie
            total = variance + slope * slope
            wanted = slope * residual / total - centre
            step = np.minimum(np.maximum(wanted, -_STEP), _STEP)
            bend = (above + below - 2 * middle) * (1 + (step / width) ** 2)
            goes_on = (bend * bend > variance / 4) | (step != wanted)
            centres[rows], widths[rows] = centre + step, np.sqrt(variance / total + 1e-14)
            goes_on &= np.abs(wanted) < _HOPELESS
            if done >= fewest and not len(rows := np.arange(count)[rows][goes_on]):
                break
        return centres, widths

    def _update(
        self, readings: Bin, predicted: _Prediction, u: Array, log_weights: Array
    ) -> tuple[Array, Array, Array]:
        """Return the bin's log-likelihood, and the mean and variance of u."""
        logs, pull, precision = self._log_density(readings, predicted, u)
        logs = np.fmax(logs + log_weights, -np.inf)
        weights = np.exp(logs - (top := logs.max(axis=0)))
        weights /= (total := weights.sum(axis=0))
        self.log_likelihood = self.log_likelihood + (gain := top + np.log(total))
        u = u - (mean := (weights * u).sum(axis=0))
        variance, a = (weights * u * u).sum(axis=0), predicted.with_u
        self._mean = self._mean + a * mean
        self._covariance = self._covariance + a[:, None] * (a * (variance - 1))
        if (b := predicted.with_rest) is not None:
            pull = pull - (mean_pull := (weights * pull).sum(axis=0))
            both = a[:, None] * (b * (weights * u * pull).sum(axis=0))
            own = b[:, None] * (b * (weights * (pull * pull - precision)).sum(axis=0))
            self._mean += b * mean_pull
            self._covariance += own + both + both.swapaxes(0, 1)
        return gain, mean, variance

    def _log_misfit(
        self, readings: Bin, predicted: _Prediction, gain: Array, mean: Array, var: Array, u: Array
    ) -> Array:
        true = self._log_density(readings, predicted, u)[0] - u * u / 2 - gain
        return np.asarray(np.fmax(true + ((u - mean) ** 2 / var + np.log(var)) / 2, -np.inf))

    def _log_density(
        self, readings: Bin, predicted: _Prediction, u: Array
    ) -> tuple[Array, Array | float, Array | float]:
        """Return it at each u, with its first derivative and its curvature in the bias."""
        responses = self._responses(readings, predicted, u)
        response, size = readings.weights @ responses, readings.size
        if self._channel(readings).detects:
            chance, found = np.clip(response, 0, 1), size * readings.value
            return xlogy(found, chance) + xlog1py(size - found, -chance), 0.0, 0.0
        noise = self._noise(readings, predicted, response) ** 2
        residual = readings.value - response - (predicted.bias + predicted.tie * u)
        precision = 1 / (noise / size + predicted.rest)
        logs = np.log(precision) - residual * residual * precision - (_LOG_TWO_PI + log(size))
        if readings.freedom:
            slopes = readings.contrasts @ (readings.points[-1] - responses)
            noise = noise + self._wander_within(readings, responses)
            logs -= (readings.squares + (slopes * slopes).sum(axis=1)) / noise
            logs -= readings.freedom * (np.log(noise) + _LOG_TWO_PI)
        return logs / 2, residual * precision, precision

    def _wander_within(self, readings: Bin, responses: Array) -> Array | float:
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
        if row := self._rows.get(self._channels[readings.channel]):
            total = total + stds[row - 1] ** 2 / (1 + 7.5 * times[row - 1] / span)
        return np.asarray(total)

    def _mean_response(
        self, readings: Bin, predicted: _Prediction, u: Array, rows: Indices | slice
    ) -> Array:
        found = self._responses(readings, predicted, u, rows)
        return found[:, 0] if len(readings.weights) == 1 else readings.weights @ found

    def _responses(
        self, readings: Bin, predicted: _Prediction, u: Array, rows: Indices | slice = slice(None)
    ) -> Array:
        """Return shape (values of u, the bin's points, points)."""
        scope, lead = self._scope(readings.points, rows), predicted.lead[rows]
        if self._names:
            leads = lead + predicted.std[rows] * u
            scope[self._names.age] = np.maximum(scope[AGE] + leads[:, None], 1e-9)
        found = self._model.response(self._channels[readings.channel], scope)
        shape = len(u), len(readings.weights), len(lead)
        return found if found.shape == shape else np.broadcast_to(found, shape)

    def _noise_scale(self, readings: Bin) -> Array:
        if not (noise := self._channel(readings).noise):
            return np.ones(1)
        if readings.channel in self._steady_noises:
            return self._steady_noises[readings.channel]
        scale = noise.scale(self._scope(readings.weights @ readings.points)).reshape(-1)
        if self._model.names_in([noise.std]).isdisjoint(self._model.outside_names):
            self._steady_noises[readings.channel] = scale
        return scale

    def _noise(self, readings: Bin, predicted: _Prediction, response: Array) -> Array:
        noise = self._channel(readings).noise
        return predicted.noise * np.abs(response) if noise and noise.relative else predicted.noise

    def _channel(self, readings: Bin) -> Channel:
        return self._model.channels[self._channels[readings.channel]]

    def _scope(self, columns: Array, rows: Indices | slice = slice(None)) -> Scope:
        scope = Scope(self._model.expressions, 3, self._known)
        if not isinstance(rows, slice):
            scope.update(
                zip(self._model.parameters, self._theta.T[:, None, None, rows], strict=True)
            )
        scope.update(zip(self._covariates, columns[1:], strict=False))
        if self._model.built and AGE in self._model.outside_names:
            scope[AGE] = np.maximum(columns[0], 0)
        return scope


@cache
def _rule(nodes: int) -> tuple[Array, Array]:
    z, weights = roots_hermitenorm(nodes)
    return z[:, None], np.log(weights / weights.sum())[:, None]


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
