"""One channel's readings on their way, in time order, from the sensor to the evidence."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Self

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.stored import Stored
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.series.blocks import Blocks
from betawatch.series.change import ChangeDetector
from betawatch.series.correlation import Autocorrelation
from betawatch.series.declared import DeclaredWander
from betawatch.series.freezing import EqualRuns, Freezing
from betawatch.series.rows import GIVEN, HIGH, LOW, NO_ROWS, TIME, moment
from betawatch.series.sample import ObservationSample
from betawatch.series.segments import Change, Segments
from betawatch.series.trend import Regressors
from betawatch.series.weighting import WeightedEvidence

_ANNOUNCED = 100  # observations for which a change is reported after such a restart


def is_timed(model: CompiledModel, name: str) -> bool:
    """Whether the channel's evidence depends on the order of its readings."""
    channel = model.channels[name]
    keys = channel.block, channel.memory, channel.correlation_time, channel.frozen
    return any(keys) or name in model.wandering or bool(set(model.covariates[name]) - {AGE})


def needs_times(model: CompiledModel, name: str) -> bool:
    channel = model.channels[name]
    has_duration = timedelta in (type(channel.memory), type(channel.correlation_time))
    is_dated = AGE in model.covariates[name] or name in model.wandering
    return bool(channel.block or is_dated or has_duration)


class ChannelSeries(Stored):
    """It never changes: ``after`` and ``as_at`` return a new series."""

    stored = (
        *("freezing", "blocks", "detector", "_weighted", "unmatched", "sample", "runs"),
        *("segments", "restarted", "_since_restart", "_earlier_correlation", "_restarted_jointly"),
    )

    def __init__(self, model: CompiledModel, name: str) -> None:
        self._channel = channel = model.channels[name]
        regressors = Regressors(model, name) if model.covariates[name] else None
        wander = DeclaredWander.of(model, name)
        self._new_detector = ChangeDetector(regressors, wander, tests=channel.change_test)
        self._new_weighted = WeightedEvidence(model, name)
        is_evidence = is_timed(model, name) and not channel.covariate
        self.freezing = Freezing(channel.frozen) if channel.frozen else None
        self.blocks = Blocks(channel.block, model.timezone) if channel.block else None
        self.detector = self._new_detector if channel.has_numeric_likelihood else None
        self._weighted = self._new_weighted if is_evidence else None
        self.unmatched = 0  # readings for which a covariate has no value
        self.sample = None if channel.covariate else ObservationSample(model, name)
        may_stick = channel.has_numeric_likelihood and not channel.frozen
        self.runs = EqualRuns(channel.memory) if may_stick else None
        # With memory = "auto", the series starts again at each change.
        self.segments = Segments(model, name) if channel.memory == "auto" else None
        self.restarted: float | None = None
        self._since_restart, self._restarted_jointly = _ANNOUNCED, False
        self._earlier_correlation = Autocorrelation()
        self.is_open = False  # whether its last block was counted as still open
        self._as_at: dict[bool | None, Self] = {}
        self._evidence: tuple[Evidence, float] | None = None

    def copy(self, **changes: object) -> Self:
        stages = {
            name: stage.copy()
            for name in ("freezing", "blocks", "detector", "_weighted", "segments")
            if (stage := getattr(self, name))
        }
        return super().copy(_as_at={}, _evidence=None, **stages | changes)

    def after(self, rows: Array) -> Self:
        """Return the series as it is after these later readings."""
        series = self.copy(runs=self.runs and self.runs.after(rows))
        series._pass(series.freezing.push(rows) if series.freezing else rows)
        return series

    def with_late(self, rows: Array) -> Self:
        """Take readings that count, but are too late for their place. Only the checks see them."""
        return self.copy(sample=self.sample and self.sample.after(rows))

    def can_wait(self, rows: Array, now: float) -> bool:
        """Whether these later readings are sure to change no evidence, note or fault."""
        if rows.shape[1] > GIVEN and np.isnan(rows[:, GIVEN:]).any():
            return False
        if self.freezing and not self.freezing.can_wait(rows):
            return False
        if self.runs and not self.runs.can_wait(rows):
            return False
        if self.blocks:
            return self.blocks.can_wait(rows, now)
        if self._weighted or not self.detector:
            return not self._weighted
        is_exact = rows[:, LOW] == rows[:, HIGH]  # bounds are not tested
        return self.detector.can_wait(rows if is_exact.all() else rows[is_exact])

    def as_at(self, now: float) -> Self:
        """Return it with all that is being held back counted as it stands."""
        if not (self.freezing or self.blocks):
            return self
        if None not in self._as_at:
            self._as_at[None] = released = self.copy()
            released._pass(self.freezing.held if self.freezing else NO_ROWS)
        if not (blocks := self._as_at[None].blocks):
            return self._as_at[None]
        if (is_open := blocks.is_open(now)) not in self._as_at:
            self._as_at[is_open] = flushed = self._as_at[None].copy(is_open=is_open)
            assert flushed.blocks
            flushed._observe(flushed.blocks.flush(is_open=is_open))
        return self._as_at[is_open]

    def evidence(self) -> tuple[Evidence, float] | None:
        """Return that of a timed channel, and how many independent observations it amounts to."""
        if self._weighted and not self._evidence:
            total = self._weighted.discounted(self._weighted.undiscounted(self._correlation))
            self._evidence = total, total.effective_size
        return self._evidence

    def counts_from(self, confirmed: Sequence[Change]) -> datetime | None:
        """Return the time before which these confirmations set its readings aside."""
        closed = self.segments.closed if self.segments else ()
        if not (ends := [each.ended.since for each in closed if each.is_confirmed(confirmed)]):
            return None
        if self.blocks:
            return moment(float(self.blocks.starts(np.array([ends[-1].timestamp()]))[0]))
        return ends[-1]

    @property
    def simultaneous(self) -> int:
        """How many observations a given correlation time leaves out, for their equal times."""
        return self._weighted.simultaneous if self._weighted else 0

    @property
    def changed(self) -> float | None:
        if self._since_restart < _ANNOUNCED:
            return self.restarted
        return self.detector.changed if self.detector else None

    @property
    def is_change_joint(self) -> bool:
        """Whether it was the joint test that saw the change."""
        if self._since_restart < _ANNOUNCED:
            return self._restarted_jointly
        return bool(self.detector and self.detector.is_joint)

    @property
    def _correlation(self) -> Autocorrelation:
        """That which has been learnt, with "auto"."""
        if not (self._channel.correlation_time == "auto" and self.detector):
            return Autocorrelation()
        found = self.detector.pairs.correlation
        is_young = self._since_restart < _ANNOUNCED  # too few to show their correlation
        return max(found, Autocorrelation(*self._earlier_correlation)) if is_young else found

    def _pass(self, rows: Array) -> None:
        if np.count_nonzero(missing := np.isnan(rows[:, GIVEN:])):
            rows = rows[~missing.any(axis=1)]
            self.unmatched += len(missing) - len(rows)
        self._observe(self.blocks.push(rows) if self.blocks else rows)

    def _observe(self, rows: Array) -> None:
        if self.blocks and self._channel.correlation_time and len(rows):
            # Two extremes may be a minute apart, but it is their blocks that are correlated.
            rows = np.column_stack([self.blocks.starts(rows[:, TIME]), rows[:, LOW:]])
        while len(rows):
            count = self._test(rows)
            self.sample = self.sample and self.sample.after(rows[:count])
            if self._weighted:
                self._weighted.push(rows[:count])
            if self.segments:
                self._restart_at_change(self.segments, rows[:count])
            rows = rows[count:]

    def _test(self, rows: Array) -> int:
        """Test observations until an alarm starts or ends, and return how many that was."""
        if not self.detector:
            return len(rows)
        memory, changed = self._channel.memory, self.detector.changed
        if isinstance(memory, timedelta) and changed is not None:
            if count := rows[:, TIME].searchsorted(changed + memory.total_seconds()):
                rows = rows[:count]
            else:  # once all before it is forgotten, a change has nothing to differ from
                self.detector = self._new_detector.copy()
        exact = (rows[:, LOW] == rows[:, HIGH]).nonzero()[0]
        taken = self.detector.push(rows if len(exact) == len(rows) else rows[exact])
        is_same = self.detector.changed == changed or not taken
        return len(rows) if is_same else int(exact[taken - 1]) + 1

    def _restart_at_change(self, segments: Segments, rows: Array) -> None:
        segments.push(rows)
        self._since_restart += len(rows)
        if self.detector and self.detector.changed is not None:
            self._earlier_correlation, self.restarted = self._correlation, self.detector.changed
            self._restarted_jointly = self.detector.is_joint
            kept = segments.cut(self.restarted, self.detector.since_change, self._correlation)
            self.detector, self._weighted = self._new_detector.copy(), self._new_weighted.copy()
            self._since_restart, self.sample = 0, self.sample and self.sample.restarted(len(kept))
            self._observe(kept)
