"""The likelihood of readings that share a discrepancy: their channel's own, or that of ageing."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.durations import YEAR
from betawatch.likelihood.filter_bank import FilterBank
from betawatch.likelihood.filtering import Filter
from betawatch.likelihood.leaps import with_leaps
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.responses import Responses
from betawatch.likelihood.summaries import Summary
from betawatch.likelihood.time_bins import Bin, TimeBins, label, split_label
from betawatch.likelihood.wander_state import Present
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.model.discrepancy import AgeNames
from betawatch.model.scope import Scope

SECONDS = "seconds since 1970"  # the key of the readings' times among their covariates
_CHUNK = 4096  # points that are filtered at once
# The check has more nodes, other points in each bin, and corrects the last so many bins.
_CHECK_NODES, _CHECK_REACH, _CHECKED = 9, 2.2, 16


def can_take(model: CompiledModel, channel: str, low: Array, high: Array) -> Mask:
    """Mark the numbers, and those bounds that the quadrature over an effective age can take."""
    has_one_end = np.isinf(low) != np.isinf(high)
    return np.asarray((low == high) | (has_one_end & (not model.channels[channel].discrepancy)))


class Wandering(Responses):
    """Its readings are not independent, so it has no density for each."""

    def __init__(self, model: CompiledModel, channels: tuple[str, ...]) -> None:
        self._model, self._others = model, model.wandering_covariates(channels)
        super().__init__(model, "equal", channels)

    @staticmethod
    def of_channels(model: CompiledModel, channels: tuple[str, ...]) -> "Wandering":
        return (Banked if FilterBank.form_of(model, channels[0]) else Filtered)(model, channels)

    def readings(self, channel: str, low: Array, high: Array, given: Mapping[str, Array]) -> Array:
        """Return rows of a label, the time in years, the covariates and the value or the bound."""
        built = self._model.built.timestamp() if self._model.built else 0.0
        years = (given[SECONDS] - built) / YEAR.total_seconds()
        columns = (given.get(name, 0.0) for name in self._others)
        labels = label(self.channels.index(channel), 1.0 * np.isinf(high) - np.isinf(low))
        values = np.where(np.isinf(low), high, low)
        return np.column_stack(np.broadcast_arrays(labels, years, *columns, values))

    def bin_of(self, reading: Array) -> Bin:
        """Return one row of ``readings`` as the filter takes it."""
        one = np.ones(1)
        points, contrasts = reading[1:, None, None], np.zeros((0, 1))
        channel, side = split_label(reading[0])
        return Bin(channel, side, 1, reading[1], 0, reading[-1], points, one, contrasts, 0, 0)


class Banked(Wandering):
    """One channel with a linear form and a bias, whose summary is exact."""

    def _new_summary(self, model: CompiledModel) -> Summary:
        form = FilterBank.form_of(model, self.channels[0])
        assert form
        return FilterBank(model, self.channels[0], form)

    def log_likelihood(self, at: ParameterBatch) -> Array:
        assert isinstance(self.summary, FilterBank)
        return self.summary.log_likelihood(at)

    def summary_gap(self, at: ParameterBatch) -> Array | None:
        assert isinstance(self.summary, FilterBank)
        return self.summary.gap(at)


class Filtered(Wandering):
    """The channels that read one effective age, or one with a bias and no linear form."""

    def _new_summary(self, model: CompiledModel) -> Summary:
        return TimeBins(len(self._others))

    @property
    def history(self) -> "FilteredBins":
        if (known := vars(self).get("_history")) and known.summary is self.summary:
            assert isinstance(known, FilteredBins)
            return known
        assert isinstance(self.summary, TimeBins)
        self._history = FilteredBins(self._model, self.channels, self.summary)
        return self._history

    def log_likelihood(self, at: ParameterBatch) -> Array:
        known = at.cache.get(self.key)
        if not known or known[0] != self.history.key:
            at.cache[self.key] = known = self.history.key, self.history.filtered(at.theta)[0].copy()
        return np.array(known[1])

    def summary_gap(self, at: ParameterBatch) -> Array:
        """Compare it with all the bins that are stored or, if it takes those, with half as many."""
        other = self.merged()
        assert isinstance(other, TimeBins)
        if len(other.weights) == len(self.summary.weights) and not other.is_raw:
            other = other.coarser(len(other.weights) // 2)
        bins, age = self.history.marked(other.bins(_CHECK_REACH)), float(at.scope.get(AGE, np.nan))
        return np.concatenate([self.history.gap(bins, each, age) for each in _chunks(at.theta)])


class FilteredBins:
    """Some bins, and what they say at any points. Called with a scope, it is the effective age."""

    def __init__(self, model: CompiledModel, channels: tuple[str, ...], summary: TimeBins) -> None:
        self._model, self._channels, self.summary = model, channels, summary
        self.names = next(map(AgeNames.of, model.read_ages[channels[0]]), None)
        self.key = summary.rows.tobytes() + summary.weights.tobytes()
        self._last: tuple[Array, Indices, Array] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    @cached_property
    def _bins(self) -> list[Bin]:
        return self.marked(self.summary.bins())

    @property
    def leaps(self) -> list[tuple[str, float]]:
        """The channel and the age of each bin that the effective age leaps to."""
        return [(self._channels[each.channel], each.time) for each in self._bins if each.leaps]

    def marked(self, bins: Iterable[Bin]) -> list[Bin]:
        with np.errstate(all="ignore"):
            return list(with_leaps(self._model, self._channels, bins) if self.names else bins)

    def __call__(self, scope: Scope) -> Array:
        assert self.names
        columns = np.stack([scope[name] for name in self._model.parameters], axis=-1)
        table = self.filtered(columns.reshape(-1, columns.shape[-1]))[1:]
        with np.errstate(all="ignore"):
            present = Present(*table.reshape(len(table), *columns.shape[:-1]))
            return present.effective_age(scope[AGE], scope[self.names.future])

    def filtered(self, theta: Array) -> Array:
        """Return a row for the log-likelihood, and one for each field of the ``Present``.

        The limit state and the likelihood ask for the same points, or for some of them.
        """
        if self._last and len(theta) <= len(self._last[0]):
            known, order, table = self._last
            if np.array_equal(known, theta):
                return table
            rows = order.take(known[order, -1].searchsorted(theta[:, -1]), mode="clip")
            if np.array_equal(known[rows], theta):
                return table[:, rows]
        with np.errstate(all="ignore"):
            runs = (self._run(self._bins, each) for each in _chunks(theta))
            table = np.hstack([[logs, *(present or ())] for logs, present, _ in runs])
        self._last = theta.copy(), theta[:, -1].argsort(), table
        return table

    def gap(self, bins: list[Bin], theta: Array, age: float) -> Array:
        """Return a finer filter's log density of the readings and the state, less this one's.

        The state is the effective age at the last bin and at this age or, if it is NaN, soon after.
        """
        logs, present, log_factor = self._run(self._bins, theta)
        finer, other, other_factor = self._run(bins, theta, present, is_check=True)
        if not (present and other and self.names):
            return np.asarray(finer - logs)
        score = theta[:, list(self._model.parameters).index(self.names.future)]
        then = np.fmax(age, present.until + present.correlation_time / 100)
        (centre, std), (other_centre, other_std) = present.growth(then), other.growth(then)
        moved = (centre + std * score - other_centre) / other_std
        of_growth = (score * score - moved * moved) / 2 + np.log(std / other_std)
        return np.asarray(finer + other_factor - logs - log_factor + of_growth)

    def _run(
        self, bins: list[Bin], theta: Array, at: Present | None = None, *, is_check: bool = False
    ) -> tuple[Array, Present | None, Array | float]:
        state = Filter(self._model, self._channels, theta)
        if not self.names:
            for each in bins:
                state.take(each)
            return state.log_likelihood, None, 0.0
        for left, each in zip(range(len(bins) - 1, 0, -1), bins, strict=False):
            if is_check:
                state.take(each, _CHECK_NODES, checked=left <= _CHECKED)
            else:
                state.take(each)
        present, log_factor = state.finish(bins[-1], at.lead if at else None)
        return state.log_likelihood + state.log_correction(_CHECK_NODES), present, log_factor


def _chunks(theta: Array) -> Iterator[Array]:
    return (theta[start : start + _CHUNK] for start in range(0, max(len(theta), 1), _CHUNK))
