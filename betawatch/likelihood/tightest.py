"""The summary of bounds that have no noise: those that no other bound implies."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.summaries import Summary, appended
from betawatch.likelihood.unknowns import Unknowns
from betawatch.sampling import streams

Excess = Callable[[ParameterBatch, Array], Array]  # how far each row is broken at each point
_TRIALS, _WIDEST = 256, 4  # and the most that they are spread, as a multiple of the prior's spread
_FEWEST, _AT_ONCE = 512, 2048  # rows


class Tightest(Summary):
    """A bound goes if one other is at least as tight at every trial value of the unknowns.

    That loses nothing where the quantity is monotonic in its covariate, as in ageing. The audit's
    sample is another, with trials of its own.
    """

    limit: float = _FEWEST

    def __init__(self, excess: Excess, unknowns: Unknowns, *, audited: bool = True) -> None:
        self._excess, self._unknowns = excess, unknowns
        self._stream = streams.CORESET if audited else streams.AUDIT_SAMPLE
        self.empty_sample = Tightest(excess, unknowns, audited=False) if audited else None

    @cached_property
    def _trials(self) -> ParameterBatch:
        u = self._stream().standard_normal((_TRIALS, self._unknowns.dimension))
        return self._unknowns.at(u * np.linspace(1, _WIDEST, _TRIALS)[:, None])

    def _shortened(self) -> Self:
        """Where few bounds imply others, it waits longer before it tries again."""
        shorter = super()._shortened()
        return shorter.copy(limit=max(_FEWEST, 2 * len(shorter.weights)))

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        kept, totals = rows[:0], weights[:0]
        for start in range(0, len(rows), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            some, theirs = self._unimplied(rows[part], weights[part])
            kept, totals = appended(kept, some), appended(totals, theirs)
        is_much_shorter = _AT_ONCE < len(rows) > 2 * len(kept)
        return self._shorten(kept, totals) if is_much_shorter else (kept, totals)

    def _unimplied(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        """A bound takes the weight of those that it implies, so that they are still counted."""
        excess = np.broadcast_to(self._excess(self._trials, rows), (len(rows), _TRIALS))
        excess, weights = np.where(np.isnan(excess), np.inf, excess), weights.copy()
        is_kept = np.ones(len(rows), bool)
        for tightest in np.unique(excess.argmax(axis=0)):
            if is_kept[tightest]:
                is_implied = is_kept & (excess <= excess[tightest]).all(axis=1)
                weights[tightest] = weights[is_implied].sum()
                is_kept &= ~is_implied
                is_kept[tightest] = True
        return rows[is_kept], weights[is_kept]
