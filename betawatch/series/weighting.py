"""One channel's evidence: each reading given the one before, and forgotten after its memory."""

from datetime import timedelta
from math import floor, isnan
from typing import Any, NamedTuple, Self

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.columns import ReadingColumns
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.wandering import SECONDS
from betawatch.model.compiled import CompiledModel
from betawatch.series.correlation import LONGEST_GAP, Autocorrelation
from betawatch.series.rows import GIVEN, HIGH, LOW, TIME

_SLICES = 64  # of the memory; the oldest is forgotten in proportion


class _Slice(NamedTuple):
    """The observations of one span of time.

    If they are correlated, its evidence is that of each one's successor. The likelihood of the
    slices from any one on is then complete but for their very first observation.
    """

    evidence: Evidence
    size: int
    first: float
    last: float
    ends: Array  # the first and the last row that can have a successor; NaN if there is none


class WeightedEvidence(Stored):
    def __init__(self, model: CompiledModel, name: str) -> None:
        self._model, self._name, self._empty = model, name, Evidence(model)
        channels, own = model.channels, model.channels[name]
        self._memory = own.memory.total_seconds() if isinstance(own.memory, timedelta) else np.inf
        # Channels on correlated variables are taken one at a time, so each counts for less.
        read = {each.samples for each in channels.values()}
        ties = [abs(r) for a, b, r in model.correlation if own.samples in (a, b) and {a, b} <= read]
        self._share = 1 / (1 + sum(ties))
        self._is_paired = bool(own.correlation_time and (own.samples or own.noise))
        given = own.correlation_time
        self._known = (
            Autocorrelation(given.total_seconds()) if isinstance(given, timedelta) else None
        )
        self._no_ends = np.full(
            (2, (GIVEN + len(model.covariates[name])) * self._is_paired), np.nan
        )
        self._slices: dict[float, _Slice] = {}
        self._latest = -np.inf
        self.simultaneous = 0  # observations left out, since another has the same time
        self._cache: dict[str, tuple[Any, Evidence]] = {}  # which copies share

    def push(self, rows: Array) -> None:
        if not len(rows):
            return
        previous, self._latest = self._ends(-1), float(rows[-1, TIME])
        forgotten, numbers = self._latest - self._memory, self._number(rows[:, TIME])
        self._slices = {key: each for key, each in self._slices.items() if each.last > forgotten}
        for number in dict.fromkeys(numbers[rows[:, TIME] > forgotten].tolist()):
            own = rows[numbers == number]
            empty = _Slice(self._empty, 0, float(own[0, TIME]), 0.0, self._no_ends)
            evidence, size, first, _, ends = self._slices.get(number, empty)
            evidence, last = evidence.copy(), float(own[-1, TIME])
            self._slices[number] = _Slice(evidence, size + len(own), first, last, ends)
            if self._is_paired:
                is_possible = evidence.is_possible(self._name, own[:, LOW], own[:, HIGH])
                previous, own = self._pair(number, previous, own[is_possible]), own[~is_possible]
            if len(own):
                columns = own.T
                evidence.add(
                    ReadingColumns((self._name,), columns[None, LOW], columns[None, HIGH]),
                    dict(zip(self._model.covariates[self._name], columns[GIVEN:], strict=True))
                    | {SECONDS: columns[TIME]},
                )

    def _pair(self, number: float, previous: Array, rows: Array) -> Array:
        """Add a slice's new rows after the ``previous`` one, if any, and return the last."""
        chain = np.concatenate((previous, rows)) if len(previous) else rows
        if self._known and not (is_later := np.diff(chain[:, TIME], prepend=-np.inf) > 0).all():
            self.simultaneous += int((~is_later).sum())
            chain = chain[is_later]
        if len(chain) == len(previous):
            return previous
        own, head = self._slices[number], chain[len(previous)]
        if not isnan(own.ends[0, TIME]):
            head = own.ends[0]
        elif len(previous):
            if earlier := self._slices.get(key := float(self._number(previous[0, TIME]))):
                self._slices[key] = earlier._replace(evidence=earlier.evidence.copy())
                self._add_pairs(self._slices[key].evidence, chain[:2])
            chain = chain[1:]
        self._add_pairs(own.evidence, chain)
        self._slices[number] = own._replace(ends=np.array([head, chain[-1]]))
        return chain[-1:]

    def _add_pairs(self, evidence: Evidence, chain: Array) -> None:
        gaps = np.minimum(chain[1:, TIME] - chain[:-1, TIME], LONGEST_GAP)
        if self._known:
            evidence.add_pairs(self._name, "share", self._known.shares(gaps), chain[:, LOW:])
        else:
            evidence.add_pairs(self._name, "gap", gaps, chain[:, LOW:])

    def undiscounted(self, correlation: Autocorrelation) -> Evidence:
        """Return the evidence, for this correlation if the channel's own is "auto".

        A reading changes only the newest slice and the oldest, so the rest stay merged.
        """
        forgotten, newest = self._latest - self._memory, self._number(self._latest)
        inner: list[_Slice] = []
        outer: list[_Slice] = []
        for number, each in self._slices.items():
            (inner if each.first > forgotten and number < newest else outer).append(each)
        start, cache = self._ends(0), self._cache
        if "inner" not in cache or cache["inner"][0] != inner:
            cache["inner"] = inner, self._sum(inner).compacted()
        merged = cache["inner"][1]
        if "steady" not in cache or cache["steady"][0] != (merged, correlation, start.tobytes()):
            steady = merged.with_shares(correlation.shares)
            if len(start):  # the first observation follows none
                steady.add_pairs(self._name, "share", np.ones(1), start.repeat(2, axis=0)[:, LOW:])
            cache["steady"] = (merged, correlation, start.tobytes()), steady
        evidence = self._sum(outer).with_shares(correlation.shares)
        evidence.absorb(cache["steady"][1])
        return evidence

    def discounted(self, evidence: Evidence) -> Evidence:
        return evidence if self._share == 1 else evidence.discounted(self._share)

    def _sum(self, slices: list[_Slice]) -> Evidence:
        total, forgotten = self._empty.copy(), self._latest - self._memory
        for evidence, count, first, last, _ in slices:
            weight = 1.0
            if first <= forgotten:  # as many count as would if they were evenly spaced
                share_kept = (last - forgotten) / (last - first)
                weight = (1 + floor((count - 1) * share_kept - 1e-9)) / count
            total.absorb(evidence, weight)
        return total

    def _ends(self, end: int) -> Array:
        """Return the first (0) or the last (-1) paired row that is remembered, or no row."""
        slices = self._slices.values() if self._is_paired else ()
        for each in reversed(slices) if end else slices:
            for row in (1,) if end else (0, 1):
                if each.ends[row, TIME] > self._latest - self._memory:
                    return each.ends[row : row + 1]
        return self._no_ends[:0]

    def _number(self, times: Array | float) -> Array:
        return np.asarray(np.floor(times / self._memory * _SLICES))

    def dump(self) -> Any:
        slices = self._slices
        numbers = np.array([(key, *each[1:4], *each.ends.flat) for key, each in slices.items()])
        evidences = [each.evidence.dump() for each in slices.values()]
        return [self._latest, self.simultaneous, numbers, evidences]

    def load(self, contents: Any) -> Self:
        latest, simultaneous, numbers, evidences = contents
        slices = {
            key: _Slice(self._empty.load(each), int(size), first, last, np.reshape(ends, (2, -1)))
            for (key, size, first, last, *ends), each in zip(
                numbers.tolist(), evidences, strict=True
            )
        }
        return self.copy(_latest=latest, simultaneous=simultaneous, _slices=slices)
