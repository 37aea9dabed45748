"""A filter that integrates discrepancies out of the likelihood, at each point of the parameters.

Given the lead of the effective age over the age, a reading is normal. So each bin takes one
integral over the lead, by Gauss-Hermite quadrature about its peak, and the state is then made
normal again (assumed-density filtering, after Minka).

The last bin's integral is left to the points, which have a score for it. So the skewness of the
present age is kept, and their posterior stays wide however precise the readings are.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, partial
from math import log, pi

import numpy as np
from scipy.special import log_ndtr, roots_hermitenorm, xlog1py, xlogy

from betawatch.arrays import Array, Indices
from betawatch.likelihood.time_bins import Bin
from betawatch.likelihood.wander_state import FIRST_BIAS, Prediction, Present, WanderState
from betawatch.model.ageing import AGE
from betawatch.model.channel import Channel
from betawatch.model.compiled import CompiledModel
from betawatch.model.discrepancy import AgeNames
from betawatch.model.scope import Scope
from betawatch.sampling.weights import log_sum

_NODES, _MOST_STEPS = 5, 8  # of a quadrature, and of the search for its peak
_STEP_NODES = 5  # times as many for a bound or a detection, which is a step and has no peak
_LAST_STEPS = 3  # at the least, since the last peak gives the points' score its meaning
_STEP = 4.0  # the longest, in standard deviations of the predicted lead
_HOPELESS = 30.0  # in the same units: a peak so far off is not worth more steps
_SIDES = np.array([[-1.0], [0.0], [1.0]])
_FARTHEST, _HALVINGS = 7.0, 26  # of a leap: in the log of the age, and in the search for it
_LOG_TWO_PI = log(2 * pi)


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
        self._rows = {name: row for row, name in enumerate(biased, FIRST_BIAS)}
        processes = [model.discrepancy[expression[0]] if expression else None]
        processes += [model.channels[k].discrepancy for k in biased]
        stds, times = np.zeros((len(processes), count)), np.ones((len(processes), count))
        for row, each in enumerate(processes):
            if each:
                stds[row], times[row] = each.scales(scope)
        self._state = WanderState(stds, times, 0.0 if self._names else -np.inf)
        self._steady_noises: dict[int, Array] = {}
        self._sites: list[Callable[[Array], Array]] = []
        self.log_likelihood = np.zeros(count)

    def take(self, readings: Bin, nodes: int = _NODES, *, checked: bool = False) -> None:
        """If it is ``checked``, its lead stays in the state for ``log_correction``."""
        predicted = self._predict(readings)
        if checked:
            predicted = self._state.keep(predicted)
        if readings.side or self._channel(readings).detects:
            nodes *= _STEP_NODES
        z, log_weights = _rule(nodes if self._names else 1)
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
        present = self._state.present(readings.time, predicted.lead + predicted.std * u)
        return present, -z * z / 2 - np.log(width * predicted.std)

    def log_correction(self, nodes: int) -> Array:
        """Return what the log-likelihood lost by making the state normal at the checked bins.

        It is the first term of the expansion of Opper, Paquet and Winther: the mean, given all the
        readings, of each bin's true posterior over its normal one.
        """
        (z, log_weights), total = _rule(nodes), np.zeros(len(self.log_likelihood))
        for (mean, std), log_misfit in zip(self._state.kept(), self._sites, strict=True):
            total += log_sum(log_weights + log_misfit(mean + std * z), axis=0)
        return total

    def forecast(self, readings: Bin) -> tuple[Array, Array]:
        """Return the mean and standard deviation of a later bin's value, and stay as it is."""
        predicted = copy(self._state).predict(readings, self._row(readings))
        z, log_weights = _rule(_NODES if self._names else 1)
        response, weights = self._mean_response(readings, predicted, z), np.exp(log_weights)
        mean = (weights * (values := response + predicted.bias + predicted.tie * z)).sum(axis=0)
        own = self._noise(readings, response) ** 2 / readings.size + predicted.rest
        return mean, np.sqrt((weights * ((values - mean) ** 2 + own)).sum(axis=0))

    def leap_to(self, readings: Bin) -> Array:
        """Return the years by which the effective age would have to leap to give their value."""
        predicted = copy(self._state).predict(readings, self._row(readings))
        age = np.maximum(readings.time + predicted.lead, 1e-9)

        def excess(log_ratio: Array) -> Array:
            u = age * np.expm1(log_ratio) / predicted.std
            return self._mean_response(readings, predicted, u) + predicted.bias - readings.value

        way = np.sign(np.diff(excess(_FARTHEST * _SIDES[::2]), axis=0))
        log_ratio = np.zeros_like(way)
        for halvings in range(1, _HALVINGS):
            log_ratio -= np.sign(way * excess(log_ratio)) * _FARTHEST / 2**halvings
        return np.asarray(age * np.expm1(log_ratio[0]))

    def _predict(self, readings: Bin) -> Prediction:
        if readings.leaps:
            self._state.leap(self.leap_to(readings))
        return self._state.predict(readings, self._row(readings))

    def _peak(self, readings: Bin, predicted: Prediction, fewest: int) -> tuple[Array, Array]:
        """Return about the mean and standard deviation of u, given these readings too.

        Each step takes the response as straight about the last. Past the ``fewest``, a point goes
        on only if the response bends too much for that.
        """
        count, noise = len(predicted.std), self._channel(readings).noise
        centres, widths = np.zeros(count), np.ones(count)
        if readings.side or not (self._names and noise):
            return centres, widths
        known = np.empty((4, count))
        known[0], known[1] = readings.value - predicted.bias, predicted.tie
        known[2], known[3] = predicted.rest, self._noise_scale(readings) ** 2 / readings.size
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
        self, readings: Bin, predicted: Prediction, u: Array, log_weights: Array
    ) -> tuple[Array, Array, Array]:
        """Return the bin's log-likelihood, and the mean and variance of u."""
        logs, pull, precision = self._log_density(readings, predicted, u)
        logs = np.fmax(logs + log_weights, -np.inf)
        weights = np.exp(logs - (top := logs.max(axis=0)))
        weights /= (total := weights.sum(axis=0))
        self.log_likelihood = self.log_likelihood + (gain := top + np.log(total))
        return gain, *self._state.condition(predicted, weights, u, (pull, precision))

    def _log_misfit(
        self, readings: Bin, predicted: Prediction, gain: Array, mean: Array, var: Array, u: Array
    ) -> Array:
        true = self._log_density(readings, predicted, u)[0] - u * u / 2 - gain
        return np.asarray(np.fmax(true + ((u - mean) ** 2 / var + np.log(var)) / 2, -np.inf))

    def _log_density(
        self, readings: Bin, predicted: Prediction, u: Array
    ) -> tuple[Array, Array | float, Array | float]:
        """Return it at each u, with its first derivative and its curvature in the bias."""
        responses = self._responses(readings, predicted, u)
        response, size = readings.weights @ responses, readings.size
        if self._channel(readings).detects:
            chance, found = np.clip(response, 0, 1), size * readings.value
            return xlogy(found, chance) + xlog1py(size - found, -chance), 0.0, 0.0
        if readings.side:
            scores = (responses - readings.points[-1]) / self._noise(readings, responses)
            return size * readings.weights @ log_ndtr(readings.side * scores), 0.0, 0.0
        noise = self._noise(readings, response) ** 2
        residual = readings.value - response - (predicted.bias + predicted.tie * u)
        precision = 1 / (noise / size + predicted.rest)
        logs = np.log(precision) - residual * residual * precision - (_LOG_TWO_PI + log(size))
        if readings.freedom and not readings.leaps:
            slopes = readings.contrasts @ (readings.points[-1] - responses)
            noise = noise + self._state.variance_within(readings, self._row(readings), responses)
            logs -= (readings.squares + (slopes * slopes).sum(axis=1)) / noise
            logs -= readings.freedom * (np.log(noise) + _LOG_TWO_PI)
        return logs / 2, residual * precision, precision

    def _mean_response(
        self, readings: Bin, predicted: Prediction, u: Array, rows: Indices | slice = slice(None)
    ) -> Array:
        found = self._responses(readings, predicted, u, rows)
        return found[:, 0] if len(readings.weights) == 1 else readings.weights @ found

    def _responses(
        self, readings: Bin, predicted: Prediction, u: Array, rows: Indices | slice = slice(None)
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

    def _noise(self, readings: Bin, response: Array) -> Array:
        noise, scale = self._channel(readings).noise, self._noise_scale(readings)
        return scale * np.abs(response) if noise and noise.relative else scale

    def _row(self, readings: Bin) -> int | None:
        return self._rows.get(self._channels[readings.channel])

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
