"""Sufficient statistics for a linear form whose errors are noise and a wandering bias.

A Kalman filter whitens the features and the values alike (de Jong's augmented filter), and the sums
of their products give the likelihood. The filter depends only on the ratio of the two variances and
on the correlation time. Where those are learnt, a bank of filters runs at Chebyshev points of their
logs, between which the sums are interpolated.
"""

from collections.abc import Sequence
from math import ceil, floor
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from betawatch.arrays import Array
from betawatch.likelihood.linear import LinearForm
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.summaries import Summary, rows_at_once
from betawatch.likelihood.unknowns import Unknowns
from betawatch.model.compiled import CompiledModel
from betawatch.model.marginals import LOG_ROOT_TWO_PI
from betawatch.sampling import streams

_DRAWS, _SPREAD = 512, 1.8  # of the priors, which reach about 5 standard deviations
_WIDEST = 16  # to either side of an axis's median
_DROPPED = 3  # degrees, by the check
_TIME, _VARIANCE, _LOG_VARIANCES, _STATE = range(4)


class _Axis:
    """Chebyshev points over the range of some logs, or the one value that they all have."""

    def __init__(self, logs: Array) -> None:
        logs = logs[np.isfinite(logs)]
        self._low = self._high = middle = float(np.median(logs))
        if np.ptp(logs) > 1e-9:
            ends = np.clip([logs.min(), logs.max()], middle - _WIDEST, middle + _WIDEST)
            self._low, self._high = floor(ends[0]), ceil(ends[1])
        span = self._high - self._low
        points = chebpts1(ceil(1.2 * span) + 5 if span else 1)
        self.nodes = np.exp(self._low + span * (points + 1) / 2)
        self._inverse = np.linalg.inv(chebvander(points, len(points) - 1))

    def within(self, logs: Array) -> Array:
        return np.clip(logs, self._low, self._high)

    def weights(self, logs: Array, dropped: int) -> Array:
        """Return those of the nodes at each value, shape (values, nodes)."""
        x = 2 * (self.within(logs) - self._low) / (self._high - self._low or 1) - 1
        kept = max(len(self.nodes) - dropped, 1)
        return np.asarray(chebvander(x, kept - 1) @ self._inverse[:kept])


class FilterBank(Summary):
    """A row for each filter: its time and variance, Σ log variance, its state, and its sums.

    Variances are in units of the noise's. The weights add up to the number of readings. Records
    that were kept apart follow one another, and count as independent.
    """

    def __init__(self, model: CompiledModel, channel: str, form: LinearForm) -> None:
        self._channel, self._form, unknowns = channel, form, Unknowns(model, [channel])
        self._ages = len(model.covariates[channel]) > len(model.wandering_covariates([channel]))
        u = _SPREAD * streams.FILTER_BANK().standard_normal((_DRAWS, unknowns.dimension))
        with np.errstate(all="ignore"):
            coefficients, _, logs = self._unknowns(unknowns.at(u))
        # Values are kept less this prediction, or their squares would lose digits.
        self._origin = np.median(np.nan_to_num(coefficients), axis=0)
        self._axes = [_Axis(each) for each in logs]
        ratios, times = np.meshgrid(*(each.nodes for each in self._axes), indexing="ij")
        self._ratios, self._times = ratios.ravel(), times.ravel()

    @staticmethod
    def form_of(model: CompiledModel, name: str) -> LinearForm | None:
        """Return the channel's form, if a bank can serve it."""
        channel, noise = model.channels[name], model.channels[name].noise
        if model.read_ages[name] or not noise:
            return None
        if not model.covariates[name]:
            return LinearForm(model, name, None, False)
        if (
            noise.relative
            or channel.at is not None
            or model.names_in([noise.std]) & {*model.outside_names}
        ):
            return None
        return LinearForm(model, name, (str(channel.measures), str(noise.std)), False) or None

    def take(self, readings: Array, weights: Array) -> Self:
        """Take later readings in order, as ``Wandering.readings`` gives them."""
        times, given = readings[:, 1], readings[:, 2:]
        given = np.column_stack([np.maximum(times, 0), given]) if self._ages else given
        columns, count = self._form(given)[:, 1:], len(self._ratios)
        columns[:, -1] -= columns[:, :-1] @ self._origin
        size = columns.shape[1]
        rows = self.rows.copy() if len(self.rows) else np.zeros((count, _STATE + size + size**2))
        own = rows[-count:].T
        gaps = np.diff(times, prepend=own[_TIME, 0] if len(self.rows) else -np.inf).clip(0)
        variance, state = own[_VARIANCE].copy(), own[_STATE : _STATE + size].copy()
        for start in range(0, len(times), stride := rows_at_once(count * size)):
            lost = -np.expm1(-gaps[start : start + stride, None] / self._times)
            kept, added = 1 - lost, self._ratios * lost * (2 - lost)
            innovations = columns[start : start + stride, :, None].repeat(count, axis=2)
            for innovation, share, square, new in zip(
                innovations, kept, kept**2, added, strict=True
            ):
                new += square * variance  # which leaves the predicted variances in ``added``
                variance = new / (new + 1)
                state *= share
                innovation -= state
                state += variance * innovation
            own[_LOG_VARIANCES] += np.log1p(added).sum(axis=0)
            scaled = (innovations / np.sqrt(1 + added)[:, None]).T
            own[_STATE + size :] += (scaled @ scaled.swapaxes(1, 2)).reshape(count, -1).T
        own[_TIME], own[_VARIANCE], own[_STATE : _STATE + size] = times[-1], variance, state
        total = self.weights.sum() + weights.sum()
        return self.copy(rows=rows, weights=np.full(len(rows), total / len(rows)))

    def log_likelihood(self, at: ParameterBatch) -> Array:
        return self._interpolated(*self._unknowns(at), 0)

    def gap(self, at: ParameterBatch) -> Array | None:
        """Estimate what the interpolation misses, by its last degrees and its slope at an end."""
        if len(self._ratios) == 1:
            return None
        coefficients, scale, logs = self._unknowns(at)
        mirrored = [2 * axis.within(x) - x for axis, x in zip(self._axes, logs, strict=True)]
        rougher = self._interpolated(coefficients, scale, mirrored, _DROPPED)
        return self._interpolated(coefficients, scale, logs, 0) - rougher

    def _unknowns(self, at: ParameterBatch) -> tuple[Array, Array, list[Array]]:
        """Return the coefficients (points, features), the noise, and the logs on the two axes."""
        model, channel = at.model, at.model.channels[self._channel]
        assert channel.noise
        assert channel.discrepancy
        is_plain = not model.covariates[self._channel]
        found = [at.response(self._channel)] if is_plain else self._form.coefficients(at.scope)[:-1]
        scale, std, time, *found = np.broadcast_arrays(
            channel.noise.scale(at.scope, found[0]) + np.zeros(at.count),
            *channel.discrepancy.scales(at.scope),
            *found,
        )
        return np.column_stack(found), scale, [2 * np.log(std / scale), np.log(time)]

    def _interpolated(
        self, coefficients: Array, scale: Array, logs: Sequence[Array], dropped: int
    ) -> Array:
        size, (ratios, times) = len(self._origin) + 1, self._axes
        sums = self.rows[:, [_LOG_VARIANCES, *range(-size * size, 0)]]
        sums = sums.reshape(-1, len(ratios.nodes), len(times.nodes) * sums.shape[1]).sum(axis=0)
        found, stride = np.empty((len(scale), 1 + size * size)), 8 * rows_at_once(sums.shape[1])
        for part in (slice(start, start + stride) for start in range(0, len(scale), stride)):
            by_time = times.weights(logs[1][part], dropped)
            by_ratio = (ratios.weights(logs[0][part], dropped) @ sums).reshape(*by_time.shape, -1)
            found[part] = np.einsum("pt,ptk->pk", by_time, by_ratio)
        v = np.column_stack([self._origin - coefficients, np.ones(len(scale))])
        squares = np.einsum("pi,pij,pj->p", v, found[:, 1:].reshape(-1, size, size), v)
        normaliser = self.weights.sum() * (np.log(scale) + LOG_ROOT_TWO_PI) + 0 * sum(logs)
        return np.asarray(-(found[:, 0] + np.maximum(squares, 0) / scale**2) / 2 - normaliser)
