"""One channel's evidence, kept in parts so that it can be weighted and forgotten."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.columns import Column
from betawatch.likelihood.evidence import Evidence
from betawatch.model.compiled import CompiledModel
from betawatch.series.correlation import Fit, gap_class, worth
from betawatch.series.rows import GIVEN, HIGH, LOW, TIME

_SLICES = 64  # of the memory; the oldest is forgotten in proportion


class _Part(NamedTuple):
    evidence: Evidence
    size: int
    gaps: float  # their sum
    first: float
    last: float


class Ledger:
    """A part holds the observations of one slice of time that follow gaps of one class."""

    def __init__(self, model: CompiledModel, name: str) -> None:
        self._model, self._name, channel = model, name, model.channels[name]
        self._memory = (
            channel.memory.total_seconds() if isinstance(channel.memory, timedelta) else np.inf
        )
        self._parts: dict[complex, _Part] = {}
        self._latest = -np.inf

    def push(self, rows: Array) -> None:
        if not len(rows):
            return
        times, is_correlated = rows[:, TIME], self._model.channels[self._name].correlation_time
        gaps, self._latest = np.minimum(np.diff(times, prepend=self._latest), 1e15), times[-1]
        classes = gap_class(gaps) if is_correlated else 0
        keys = np.floor(times / self._memory * _SLICES) + 1j * classes
        forgotten = self._latest - self._memory
        parts = {key: part for key, part in self._parts.items() if part.last > forgotten}
        for key in np.unique(keys[times > forgotten]).tolist():
            chosen = keys == key
            part = _Part(
                self._evidence(rows[chosen]),
                int(chosen.sum()),
                gaps[chosen].sum(),
                times[chosen][0],
                times[chosen][-1],
            )
            if old := parts.get(key):
                (evidence := old.evidence.copy()).absorb(part.evidence)
                part = _Part(
                    evidence, old.size + part.size, old.gaps + part.gaps, old.first, part.last
                )
            parts[key] = part
        self._parts = parts

    def add_to(self, total: Evidence, fit: Fit, share: float) -> float:
        """Add it with the weights that it deserves, and return how many observations that is."""
        size, forgotten, weighted = 0.0, self._latest - self._memory, []
        for evidence, count, gaps, first, last in self._parts.values():
            weight = share * max(float(worth(fit.rho(np.array(gaps / count)))), 1e-9)
            if first <= forgotten:
                weight *= (
                    1 + np.floor((count - 1) * (last - forgotten) / (last - first) - 1e-9)
                ) / count
            weighted.append((evidence, weight))
            size += weight * count
        total.absorb_all(weighted)
        return size

    def _evidence(self, rows: Array) -> Evidence:
        given = dict(zip(self._model.covariates[self._name], rows[:, GIVEN:].T, strict=True))
        return Evidence.of(self._model, {self._name: Column(rows[:, LOW], rows[:, HIGH])}, given)
