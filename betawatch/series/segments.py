"""With memory = "auto": a channel's observations, cut at each change.

The series starts again at a change. What came before is kept apart here, since whether it still
counts depends on the posterior and on people: see ``analysis.history``.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict

from betawatch.arrays import Array
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import appended
from betawatch.model.compiled import CompiledModel
from betawatch.series.correlation import Autocorrelation
from betawatch.series.levels import Level, difference
from betawatch.series.rows import HIGH, LOW, NO_ROWS, TIME, moment
from betawatch.series.trend import Regressors
from betawatch.series.weighting import WeightedEvidence

_RECENT = 2000  # observations, which a change can go back over
_STEP = 256  # so many are summarised at once. It is a power of two
_MOST = 6  # closed segments. With more, the two neighbours that are most alike become one


class Change(BaseModel):
    """A change on a channel. Confirming it confirms those that began no later than it was found."""

    model_config = ConfigDict(frozen=True)

    since: AwareDatetime
    found: AwareDatetime  # the time of the observation that gave the alarm
    observation: int  # its number, which decides among equal times


class Segment(NamedTuple):
    """The observations between two changes."""

    evidence: Evidence  # before any discount
    level: Level
    ended: Change
    number: int  # of the channel's observations up to its end

    def is_confirmed(self, confirmed: Iterable[Change]) -> bool:
        """Late readings may move a change's start, but hardly to beyond its alarm."""
        end = self.ended.since, self.number
        return any(end < (each.found, each.observation) for each in confirmed)


class Segments(Stored):
    """The closed ones, and the open one as a summary of all but its ``recent`` observations."""

    stored = ("_settled", "_level", "recent", "size")

    def __init__(self, model: CompiledModel, name: str) -> None:
        self._regressors = Regressors(model, name) if model.covariates[name] else None
        self._empty, self._new_weighted = Evidence(model), WeightedEvidence(model, name)
        self.closed: tuple[Segment, ...] = ()
        self._settled, self._level = self._new_weighted, Level()
        self.recent, self.size = NO_ROWS, 0
        self._open_level: list[Level] = []  # a cache, which copies share

    def push(self, rows: Array) -> None:
        before, recent = self._compared, appended(self.recent, rows)
        self.size += len(rows)
        if (due := (len(recent) - _RECENT) // _STEP * _STEP) > 0:
            self._settle(recent[:due])
        self.recent = recent[max(due, 0) :].copy()
        if self._compared != before:
            self._open_level = []

    def cut(self, since: float, count: int, correlation: Autocorrelation) -> Array:
        """Close the open segment before its last ``count`` exact observations, and return those."""
        exact = np.flatnonzero(self.recent[:, LOW] == self.recent[:, HIGH])
        first = max(int(exact[-count:][0]), len(self.recent) - _RECENT)
        kept = self.recent[first:]
        self._settle(self.recent[:first])
        number = self.size + (self.closed[-1].number if self.closed else 0)
        change = Change(since=moment(since), found=moment(kept[-1, TIME]), observation=number)
        evidence = self._settled.undiscounted(correlation).compacted()
        closed = [*self.closed, Segment(evidence, self._level, change, number - len(kept))]
        self.closed = tuple(_merged(closed) if len(closed) > _MOST else closed)
        self._settled, self._level, self._open_level = self._new_weighted, Level(), []
        self.recent, self.size = NO_ROWS, 0
        return kept

    @property
    def level(self) -> Level:
        """That of the open segment. It is the same object until that has grown by a sixteenth."""
        if not self._open_level:
            rows = self.recent[: len(self.recent) - self.size + self._compared]
            self._open_level.append(self._level.after(rows, self._regressors))
        return self._open_level[0]

    def evidence(self, segments: Iterable[Segment]) -> Evidence:
        total = self._empty.copy()
        for each in segments:
            total.absorb(each.evidence)
        return self._settled.discounted(total.compacted())

    @property
    def _compared(self) -> int:
        """How many observations its level has. At fixed counts, batching makes no difference."""
        step = min(1 << max(self.size.bit_length() - 5, 0), _STEP)
        return self.size // step * step

    def _settle(self, rows: Array) -> None:
        self._settled = self._settled.copy()
        self._settled.push(rows)
        for start in range(0, len(rows), _STEP):
            self._level = self._level.after(rows[start : start + _STEP], self._regressors)

    def dump(self) -> Any:
        closed = [
            [evidence.dump(), level.dump(), ended.model_dump(mode="json"), number]
            for evidence, level, ended, number in self.closed
        ]
        return [closed, super().dump()]

    def load(self, contents: Any) -> Self:
        closed = tuple(
            Segment(self._empty.load(evidence), Level().load(level), Change(**ended), number)
            for evidence, level, ended, number in contents[0]
        )
        return super().load(contents[1]).copy(closed=closed, _open_level=[])


def _merged(closed: list[Segment]) -> list[Segment]:
    index = int(np.argmin([difference(a.level, b.level).score for a, b in pairwise(closed)]))
    first, second = closed[index : index + 2]
    (evidence := first.evidence.copy()).absorb(second.evidence)
    both = second._replace(evidence=evidence.compacted(), level=first.level + second.level)
    return [*closed[:index], both, *closed[index + 2 :]]
