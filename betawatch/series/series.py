"""One channel's readings on their way, in time order, from the sensor to the evidence.

readings → freezing → blocks → change test
                             → ledger
"""

from copy import copy
from datetime import timedelta
from typing import Self

import numpy as np

from betawatch.arrays import Array
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.series.blocks import Blocks
from betawatch.series.change import ChangeDetector
from betawatch.series.correlation import Fit
from betawatch.series.freezing import Freezing
from betawatch.series.ledger import Ledger
from betawatch.series.rows import GIVEN, HIGH, LOW, TIME, joined, run_starts
from betawatch.series.trend import Shapes

_RECENT = 2000  # observations, which a restart at a change can go back over
_ANNOUNCED = 100  # observations for which a change is reported after such a restart


def is_timed(model: CompiledModel, name: str) -> bool:
    """Whether the channel's evidence depends on the order of its readings."""
    channel = model.channels[name]
    uses_channels = set(model.covariates[name]) - {AGE}
    return bool(
        channel.block
        or channel.memory
        or channel.correlation_time
        or channel.frozen
        or uses_channels
    )


class Series:
    def __init__(self, model: CompiledModel, name: str) -> None:
        self._model, self._name, channel = model, name, model.channels[name]
        self._shapes = Shapes(model, name)
        self.freezing = Freezing(channel.frozen) if channel.frozen else None
        self.blocks = Blocks(channel.block, model.timezone) if channel.block else None
        self.unmatched = 0  # readings for which a covariate has no value
        self.readings = self.repeats = 0  # all of them, and the equal ones at their end
        self._value = np.nan
        self._recent: Array | None = None
        self._restarted: tuple[float, int] | None = None  # the time, and the observations since
        self._earlier_fit = Fit(0.0, 0.0)
        self._start()

    def _start(self) -> None:
        channel = self._model.channels[self._name]
        self.watch = ChangeDetector(tests=channel.change_test) if channel.is_signal else None
        is_evidence = is_timed(self._model, self._name) and not channel.covariate
        self.ledger = Ledger(self._model, self._name) if is_evidence else None

    def after(self, rows: Array) -> Self:
        """Return the series as it is after these later readings."""
        series = self._snapshot()
        series._count_repeats(rows[:, LOW])
        series._pass(series.freezing.push(rows) if series.freezing else rows)
        return series

    def as_at(self, now: float) -> Self:
        """Return it with all that is being held back counted as it stands."""
        if not (self.freezing or self.blocks):
            return self
        series = self._snapshot()
        if series.freezing and (held := series.freezing.held) is not None:
            series._pass(held)
        if series.blocks and (rows := series.blocks.flush(now)) is not None:
            series._observe(rows)
        return series

    @property
    def changed(self) -> float | None:
        if self._restarted and self._restarted[1] < _ANNOUNCED:
            return self._restarted[0]
        return self.watch.changed if self.watch else None

    @property
    def slack(self) -> int:
        """How many more readings can wait to be taken together, since they can decide nothing."""
        return 0 if self.ledger or self.freezing or not self.watch else self.watch.slack

    @property
    def restarted(self) -> float | None:
        return self._restarted[0] if self._restarted else None

    @property
    def fit(self) -> Fit:
        """The correlation that the evidence is weighted for."""
        given = self._model.channels[self._name].correlation_time
        if isinstance(given, timedelta):
            return Fit(given.total_seconds(), 1.0)
        if not (given and self.watch):
            return Fit(0.0, 0.0)
        # After a restart, the first few readings are too few to show their correlation.
        is_young = self._restarted and self._restarted[1] < _ANNOUNCED
        return max(self.watch.fit, self._earlier_fit) if is_young else self.watch.fit

    def _snapshot(self) -> Self:
        series = copy(self)
        series.freezing, series.blocks = copy(self.freezing), copy(self.blocks)
        series.watch, series.ledger = copy(self.watch), copy(self.ledger)
        return series

    def _count_repeats(self, values: Array) -> None:
        if len(values):
            run = len(values) - int(run_starts(values)[-1])
            goes_on = run == len(values) and values[0] == self._value
            self.repeats, self._value = run + goes_on * self.repeats, values[-1]
            self.readings += len(values)

    def _pass(self, rows: Array) -> None:
        matched = ~np.isnan(rows[:, GIVEN:]).any(axis=1)
        self.unmatched += len(rows) - int(matched.sum())
        self._observe(self.blocks.push(rows[matched]) if self.blocks else rows[matched])

    def _observe(self, rows: Array) -> None:
        memory = self._model.channels[self._name].memory
        while len(rows):
            count, forgets = len(rows), None
            if self.watch:
                if isinstance(memory, timedelta) and self.watch.changed is not None:
                    # Once all before it is forgotten, a change has nothing to differ from.
                    forgets = int(
                        np.searchsorted(rows[:, TIME], self.watch.changed + memory.total_seconds())
                    )
                    if not forgets:
                        self.watch = ChangeDetector(tests=True)
                exact = np.flatnonzero(
                    rows[: forgets or None, LOW] == rows[: forgets or None, HIGH]
                )
                count = forgets or count
                if len(exact) and (taken := self.watch.push(rows[exact], self._shapes)) < len(
                    exact
                ):
                    count = int(exact[taken])
            if self.ledger:
                self.ledger.push(rows[:count])
            if memory == "auto":
                self._follow_change(rows[:count])
            rows = rows[count:]

    def _follow_change(self, rows: Array) -> None:
        self._recent = recent = joined(self._recent, rows)[-_RECENT:]
        if self._restarted:
            self._restarted = self._restarted[0], self._restarted[1] + len(rows)
        if self.watch and (since := self.watch.changed) is not None:
            kept, self._earlier_fit = recent[-self.watch.since_change :], self.fit
            self._start()
            self._recent, self._restarted = None, (since, 0)
            self._observe(kept)
