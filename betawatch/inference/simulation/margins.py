"""The limit state as a tree of min and max, with each leaf in units of its own spread.

Unscaled, a search would follow whichever leaf happens to have the smallest unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.compiled import CompiledModel
from betawatch.model.expression import parse
from betawatch.model.function import Function
from betawatch.reliability.problem import system_margin


@dataclass(frozen=True)
class Margins:
    model: CompiledModel = field(compare=False)
    scales: dict[str | Function, Array] | None = field(default=None, compare=False)
    cut: tuple[str | Function, ...] = ()  # if given, failure is just that of all these together

    def ways_to_fail(self) -> list[Self]:
        """Return the cut sets, with each branch of a min as one of its own."""
        modes, cuts = self.formulas, []
        waiting = [tuple(modes[i] for i in cut) for cut in self.model.cut_sets]
        while waiting:
            cut = waiting.pop(0)
            if len(cut) == 1 and (branches := self._branches(cut[0]))[:1] == ("min",):
                waiting[:0] = [(branch,) for branch in branches[1:]]
            else:
                cuts.append(cut)
        return [replace(self, cut=cut) for cut in cuts]

    def scaled_at(self, at: ParameterBatch) -> Self:
        scales: dict[str | Function, Array] = {}
        waiting = list(self.formulas)
        while waiting:
            if branches := self._branches(leaf := waiting.pop()):
                waiting += branches[1:]
                continue
            with np.errstate(all="ignore"):
                values = self._leaf(leaf, at)
                spread = np.ptp(np.quantile(values, [0.15, 0.85], 1, method="nearest"), axis=0) / 2
            scales[leaf] = np.where(np.isfinite(spread) & (spread > 0), spread, 1.0)[:, None]
        return replace(self, scales=scales)

    def by_place(self, at: ParameterBatch) -> Array:
        """Return shape (places, points), or (1, points); -inf where it is undefined."""
        modes = self._by_mode(at)
        return modes.max(axis=0) if self.cut else system_margin(modes, self.model.cut_sets)

    def __call__(self, at: ParameterBatch) -> Array:
        return np.asarray(self.by_place(at).min(axis=0))

    def governing(self, at: ParameterBatch) -> tuple[Indices, Mask]:
        """Return the mode that decides each point's margin, and whether that is undefined."""
        modes = self._by_mode(at)
        margin = system_margin(modes, self.model.cut_sets).min(axis=0)
        return np.asarray((modes == margin).any(axis=1).argmax(axis=0)), np.isneginf(margin)

    def _by_mode(self, at: ParameterBatch) -> Array:
        return np.array(np.broadcast_arrays(*(self._tree(mode, at) for mode in self.formulas)))

    @property
    def formulas(self) -> Sequence[str | Function]:
        whole = self.model.limit_state
        return self.cut or ([*self.model.modes.values()] if whole is None else [whole])

    def _branches(self, margin: str | Function) -> tuple[str, ...]:
        while isinstance(margin, str) and margin.strip() in self.model.expressions:
            margin = str(self.model.expressions[margin.strip()])
        return parse(margin).branches if isinstance(margin, str) else ()

    def _tree(self, margin: str | Function, at: ParameterBatch) -> Array:
        if branches := self._branches(margin):
            parts = np.broadcast_arrays(*(self._tree(branch, at) for branch in branches[1:]))
            return np.asarray((np.min if branches[0] == "min" else np.max)(parts, axis=0))
        values = self._leaf(margin, at)
        return values / self.scales[margin] if self.scales else values

    def _leaf(self, margin: str | Function, at: ParameterBatch) -> Array:
        values = np.atleast_2d(self.model.evaluate(margin, at.scope))
        return np.broadcast_to(np.fmax(values, -np.inf), (len(values), at.count))
