"""The observations of one channel that the checks see."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import Self

import numpy as np

from betawatch.arrays import Array, Mask
from betawatch.likelihood.first_stage import Stage
from betawatch.likelihood.wandering import can_take
from betawatch.model.channel import Channel
from betawatch.model.compiled import CompiledModel
from betawatch.series.freezing import EqualRuns
from betawatch.series.rows import GIVEN, HIGH, LOW, TIME
from betawatch.series.statistics import Snapshot

_MOST_DATA_SETS = 512
_REMOTE, _FEWEST = 3, 8  # times a covariate's usual range, and the rows that show that range


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows in time order. A data set's is its estimate of one variable, and then its error."""

    model: CompiledModel
    name: str
    variable: str | None  # that they are draws of
    rows: Array
    numbers: Array  # their places among all of the channel's observations, from 0
    is_typical: Mask  # whether a row was kept without regard to its value
    count: int  # of those that count, kept or not
    total: int  # with those that have been forgotten
    impossible: int = 0  # of those that count, how many the distribution rules out
    runs: EqualRuns | None = None
    since: float = -np.inf  # readings up to this time no longer count
    history: "Observations | None" = None  # with those before a restart
    stages: tuple[Stage, ...] = ()
    sharing: tuple["Observations", ...] = ()  # all rows that share its discrepancy, if it has one

    @property
    def channel(self) -> Channel:
        return self.model.channels[self.name]

    @property
    def is_sharp(self) -> bool:
        """Whether they are bounds with no noise, which either hold or do not."""
        return bool(self.channel.measures and not self.channel.noise)

    @property
    def is_bound(self) -> Mask:
        return self.rows[:, LOW] < self.rows[:, HIGH]

    @cached_property
    def values(self) -> Array:
        """A bound's is its finite end, or its middle."""
        low, high = self.rows[:, LOW], self.rows[:, HIGH]
        return np.where(np.isinf(low), high, np.where(np.isinf(high), low, low / 2 + high / 2))

    @property
    def given(self) -> dict[str, Array]:
        return dict(zip(self.model.covariates[self.name], self.rows.T[GIVEN:], strict=False))

    def remote(self) -> dict[str, Mask]:
        """Mark, for each covariate that is read, the rows at which it is far from all the usual."""
        found = {}
        for name, values in self.given.items():
            if name in self.model.channels and len(usual := values[self.is_typical]) >= _FEWEST:
                low, high = np.quantile(usual, [0.15, 0.85])
                beyond = np.maximum(low - values, values - high)
                found[name] = (beyond > _REMOTE * (high - low)) & (high > low)
        return found

    def only(self, chosen: Mask | slice) -> Self:
        rows, numbers = self.rows[chosen], self.numbers[chosen]
        return replace(self, rows=rows, numbers=numbers, is_typical=self.is_typical[chosen])


def observations(model: CompiledModel, names: Sequence[str], state: Snapshot) -> list[Observations]:
    """Return none for a channel where nothing counts, and for data sets one for each variable."""
    found = [each for name in names for each in _observations(model, name, state)]
    return [
        replace(each, sharing=tuple(x for x in found if x.name in model.wandering[each.name]))
        if each.name in model.wandering
        else each
        for each in found
    ]


def _observations(model: CompiledModel, name: str, state: Snapshot) -> list[Observations]:
    if model.channels[name].takes_data_sets:
        population = state.evidence.populations.get(name)
        return _estimates(model, name, population.stages) if population else []
    series, channel = state.series[name], model.channels[name]
    sample = series.sample
    if sample and len(state.waiting.get(name, ())):
        sample = sample.after(state.waiting[name])
    if not (sample and sample.total):
        return []
    rows, numbers, is_typical, counts = sample.kept()
    if isinstance(channel.correlation_time, timedelta):  # as in the evidence
        counts &= np.diff(rows[:, TIME], prepend=-np.inf) > 0
    whole = Observations(
        model,
        name,
        next(iter(channel.sampled), None),
        rows,
        numbers,
        is_typical,
        sample.total - int(numbers.min()) if np.isfinite(sample.since) else sample.total,
        sample.total,
        state.evidence.impossible[name] if channel.samples else 0,
        series.runs,
        sample.since,
    )
    if channel.measures and not channel.noise:  # its numbers are left out, with a note
        counts &= whole.is_bound
    elif name in model.wandering:  # and so are some of its bounds
        counts &= can_take(model, name, rows[:, LOW], rows[:, HIGH])
    if not counts.any():
        return []
    found = whole.only(counts)
    if sample.start:
        history = None if name in model.wandering else whole
        since = np.nextafter(found.rows[0, TIME], -np.inf)
        found = replace(found, count=sample.total - sample.start, since=since, history=history)
    return [found]


def _estimates(model: CompiledModel, name: str, stages: tuple[Stage, ...]) -> list[Observations]:
    numbers = np.array([i for i, each in enumerate(stages) if not each.trouble][-_MOST_DATA_SETS:])
    if not len(numbers):
        return []
    means, errors = [], []
    for shares, centres, covariances, _ in (stages[i] for i in numbers):
        means.append(shares @ centres)
        variances = covariances.diagonal(axis1=1, axis2=2) + (centres - means[-1]) ** 2
        errors.append(np.sqrt(shares @ variances))
    everyone, count = np.ones(len(numbers), bool), len(numbers)
    tables = (
        np.column_stack([numbers, mean, mean, error])
        for mean, error in zip(np.transpose(means), np.transpose(errors), strict=True)
    )
    return [
        Observations(model, name, variable, rows, numbers, everyone, count, count, stages=stages)
        for variable, rows in zip(model.channels[name].sampled, tables, strict=True)
    ]
