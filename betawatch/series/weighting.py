"""One channel's evidence, weighted for correlation and forgotten after its memory."""

from datetime import timedelta
from math import floor
from typing import Any, NamedTuple, Self

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.columns import ReadingColumns
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.stored import Stored
from betawatch.model.compiled import CompiledModel
from betawatch.series.correlation import Autocorrelation, gap_class, independent_share
from betawatch.series.rows import GIVEN, HIGH, LOW, TIME

_SLICES = 64  # of the memory; the oldest is forgotten in proportion


class _Stratum(NamedTuple):
    """The observations of one slice of time that follow gaps of one class. They weigh alike."""

    evidence: Evidence
    size: int
    gaps: float  # their sum
    first: float
    last: float


class WeightedEvidence(Stored):
    def __init__(self, model: CompiledModel, name: str) -> None:
        self._model, self._name, self._empty = model, name, Evidence(model)
        channels, own = model.channels, model.channels[name]
        self._memory = own.memory.total_seconds() if isinstance(own.memory, timedelta) else np.inf
        # Channels on correlated variables are taken one at a time, so each counts for less.
        read = {each.samples for each in channels.values()}
        ties = [abs(r) for a, b, r in model.correlation if own.samples in (a, b) and {a, b} <= read]
        self._share = 1 / (1 + sum(ties))
        self._strata: dict[complex, _Stratum] = {}  # by slice + 1j × class
        self._latest = -np.inf
        self._inner: list[Any] = [None, None]  # a cache that copies share: strata, and their total

    def push(self, rows: Array) -> None:
        if not len(rows):
            return
        times, model, name = rows[:, TIME], self._model, self._name
        gaps = np.minimum(times - np.concatenate(([self._latest], times[:-1])), 1e15)
        classes = gap_class(gaps) if model.channels[name].correlation_time else 0
        keys = np.floor(times / self._memory * _SLICES) + 1j * classes
        self._latest = float(times[-1])
        forgotten = self._latest - self._memory
        strata = {key: each for key, each in self._strata.items() if each.last > forgotten}
        for key in np.unique(keys[times > forgotten]).tolist():
            chosen = keys == key
            columns = rows[chosen].T
            old = strata.get(key) or _Stratum(self._empty, 0, 0.0, float(columns[TIME, 0]), 0.0)
            evidence = old.evidence.copy()
            evidence.add(
                ReadingColumns((name,), columns[None, LOW], columns[None, HIGH]),
                dict(zip(model.covariates[name], columns[GIVEN:], strict=True)),
            )
            size, total_gap = old.size + columns.shape[1], old.gaps + float(gaps[chosen].sum())
            strata[key] = _Stratum(evidence, size, total_gap, old.first, float(columns[TIME, -1]))
        self._strata = strata

    def total(self, correlation: Autocorrelation) -> tuple[Evidence, float]:
        """Return the weighted evidence, and how many independent observations it amounts to.

        A reading changes only the newest slice and the oldest, so the rest stay merged.
        """
        forgotten = self._latest - self._memory
        newest = float(np.floor(self._latest / self._memory * _SLICES))
        inner: list[_Stratum] = []
        outer: list[_Stratum] = []
        for key, each in self._strata.items():
            (inner if each.first > forgotten and key.real < newest else outer).append(each)
        if self._inner[0] != (correlation, inner):
            evidence, size = self._sum(inner, correlation)
            self._inner[:] = (correlation, inner), (evidence.compacted(), size)
        evidence, size = self._sum(outer, correlation)
        evidence.absorb(self._inner[1][0])
        return evidence, size + self._inner[1][1]

    def _sum(self, strata: list[_Stratum], correlation: Autocorrelation) -> tuple[Evidence, float]:
        total, size, forgotten = self._empty.copy(), 0.0, self._latest - self._memory
        shares = independent_share(correlation.rho(np.array([s.gaps / s.size for s in strata])))
        for (evidence, count, _, first, last), share in zip(strata, shares.tolist(), strict=True):
            weight = self._share * max(share, 1e-9)
            if first <= forgotten:  # as many count as would if they were evenly spaced
                share_kept = (last - forgotten) / (last - first)
                weight *= (1 + floor((count - 1) * share_kept - 1e-9)) / count
            total.absorb(evidence, weight)
            size += weight * count
        return total, size

    def dump(self) -> Any:
        numbers = np.array([(key.real, key.imag, *each[1:]) for key, each in self._strata.items()])
        return [self._latest, numbers, [each.evidence.dump() for each in self._strata.values()]]

    def load(self, contents: Any) -> Self:
        latest, numbers, evidences = contents
        strata = {
            complex(number, kind): _Stratum(self._empty.load(evidence), int(size), *rest)
            for (number, kind, size, *rest), evidence in zip(
                numbers.tolist(), evidences, strict=True
            )
        }
        return self.copy(_latest=latest, _strata=strata)
