"""Finds on which side of a repeated variable the worst draw lies, by probing the limit state.

A probe is a value of the parameters, the age and the other variables, with the largest and the
smallest of the draws. Only the probes with a low margin count, since a side that is the worse one
only where the structure is far from failure does not bear on Pf.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from betawatch.arrays import Array, Mask
from betawatch.model.ageing import AGE
from betawatch.model.compiled import CompiledModel
from betawatch.model.expression import parse
from betawatch.model.function import Function
from betawatch.model.marginals import NormalMarginal
from betawatch.model.repeats import ExtremeDraw
from betawatch.model.scope import Scope
from betawatch.sampling import streams

CutSet = Sequence[str | Function]  # margins that fail together


class _Design(NamedTuple):
    """How many probes there are, and by what factors their standard normal scores are spread."""

    probes: int
    parameters: float
    variables: float
    extremes: float
    limit: float  # on any score


# Wide probes find a side that governs only far out, or once the posterior has left the prior.
# Likely ones look between the extremes, which matters only where these commonly pass over a dip.
_WIDE, _LIKELY, _BETWEEN = _Design(1024, 3, 3, 3, 8), _Design(1024, 1, 2, 1, 4), 32
_OF_SOLVER = _Design(24, 2.5, 3, 2, 5), _Design(6, 1, 1, 1, 4), 6
_NUMBERS = 2**19  # in all the probes together, which are fewer if there are long vectors
_OLDEST = 150  # years. The present age would make the model's fingerprint change with time
_LOW_SHARE, _FEWEST_LOW = 0.1, 12  # of the probes, those that count even if they do not fail
_COMMON, _RARE = 0.1, 0.01
_MILDEST = -8.0  # a score
_MOST_ENTRIES = 1000  # whose sides are found one by one


class Sides(NamedTuple):
    """What governs for one variable. Side 1 is the extreme of the ``sign``, and -1 the other."""

    sign: int | tuple[int, ...]
    by_cut_set: dict[int, set[int]]  # for each that uses the variable
    likely: set[int]  # the sides that commonly govern under the priors
    has_dip: bool  # whether some draw between the extremes is worse than both
    zero_is_harsh: bool  # whether a value of 0 is mostly worse than both

    @property
    def needed(self) -> set[int]:
        return {side for sides in self.by_cut_set.values() for side in sides}

    @property
    def quiet_score(self) -> float | None:
        """A period with no event must be a mild one."""
        return (_MILDEST if len(self.needed) == 1 else 0.0) if self.zero_is_harsh else None


def find_sides(model: CompiledModel) -> dict[str, Sides]:
    """Return those of each repeated variable. A solver is called about 100 times for each."""
    function = model.limit_state if isinstance(model.limit_state, Function) else None
    margins: CutSet = [function] if function else list(model.margins.values())
    cuts = [[margins[i] for i in cut] for cut in model.cut_sets]
    *designs, between = _OF_SOLVER if function else (_WIDE, _LIKELY, _BETWEEN)
    used, found = [model.variables_in(cut) for cut in cuts], {}
    with np.errstate(all="ignore"):
        wide, likely = (_Probes(model, design) for design in designs)
        for name in model.repeated:
            own = {i: cut for i, cut in enumerate(cuts) if name in used[i]}
            found[name] = _sides(name, 1, own, wide, likely, between)
            if found[name].has_dip and 0 < model.entries(name) <= _MOST_ENTRIES:
                sign = likely.signs_of_entries(name, list(own.values()))
                found[name] = _sides(name, sign, own, wide, likely, between)
    return found


def _sides(
    name: str,
    sign: int | tuple[int, ...],
    cuts: Mapping[int, CutSet],
    wide: "_Probes",
    likely: "_Probes",
    between: int,
) -> Sides:
    near = {i: _Comparison(likely, name, sign, cut) for i, cut in cuts.items()}
    common = {i: each.common_sides() for i, each in near.items()}
    by_cut_set = {}
    for i, cut in cuts.items():
        far = _Comparison(wide, name, sign, cut)
        by_cut_set[i] = far.common_sides() | far.rare_sides() | common[i] or {1}
    has_dip = any(c.has_dip(x) for x in likely.between(name, between) for c in near.values())
    harsh = name in likely.model.rates and any(each.zero_is_harsh() for each in near.values())
    return Sides(sign, by_cut_set, set().union(*common.values()), has_dip, harsh)


class _Probes:
    def __init__(self, model: CompiledModel, design: _Design) -> None:
        self.model, self._rng, self._limit = model, streams.WORST_SIDE(), design.limit
        width = max(sum(map(model.entries, model.acting_variables)), model.margin_entries, 1)
        self._count = min(design.probes, max(_NUMBERS // width, 32))
        scope = model.scope(model.theta(self._scores(design.parameters, len(model.parameters)).T))
        if model.ages:
            scope[AGE] = _OLDEST * self._shares(1)[0] ** 2
        self._draws = {name: model.variables[name].marginal(scope) for name in model.repeated}
        self._ends = {name: self._extremes(name, scope, design.extremes) for name in self._draws}
        scores: dict[str, Array] = {}
        for name in model.acting_variables:
            if (factor := model.field_factors.get(name)) is not None:
                scores[name] = factor @ self._scores(design.variables, factor.shape[1])
            elif name not in self._draws:
                scores[name] = self._shaped(
                    name, self._scores(design.variables, model.entries(name) or 1)
                )
        self._values = {**scope, **model.variables_at(scores, scope)}
        for name, (low, high) in self._ends.items():
            either = np.where(self._shares(1)[0] < 0.5, low, high)
            self._values[name] = self._draws[name].from_standard(either)

    def extreme(self, name: str, sign: Array) -> Array:
        low, high = self._ends[name]
        return self._draws[name].from_standard(np.where(sign > 0, high, low))

    def between(self, name: str, count: int) -> Iterator[Array]:
        """Yield draws between the extremes and, for a vector, mixtures of the two."""
        (low, high), entries = self._ends[name], self.model.entries(name)
        for step in range(count):
            shares = self._shaped(name, self._shares(entries or 1))
            if not entries:
                shares = (step + shares) / count
            elif step % 2:
                shares = shares.round()
            yield self._draws[name].from_standard(low + shares * (high - low))

    def margins(self, cut: CutSet, name: str, x: Array) -> Array:
        """Return shape (modes, places, probes), with this value for one variable."""
        scope = Scope(self.model.expressions, 1, (self._values | {name: x}).items())
        found = [np.atleast_2d(self.model.evaluate(margin, scope)) for margin in cut]
        return np.array(np.broadcast_arrays(*found))

    def signs_of_entries(self, name: str, cuts: Sequence[CutSet]) -> tuple[int, ...]:
        """Return for each entry whether a rise lowers the first margin that it moves."""
        x, entries = self._values[name], self.model.entries(name)
        step = 0.01 * (self.extreme(name, np.ones(())) - self.extreme(name, -np.ones(())))
        first = {k: v[..., :1] if v.ndim else v for k, v in self._values.items()}
        first[name] = x[:, :1] + step[:, :1] * np.eye(entries, entries + 1, 1)
        scope, signs = Scope(self.model.expressions, 1, first.items()), np.zeros(entries)
        for margin in (margin for cut in cuts for margin in cut):
            total = np.atleast_2d(self.model.evaluate(margin, scope)).sum(axis=0)
            if len(total) > 1:
                signs = np.where(signs, signs, np.sign(np.nan_to_num(total[0] - total[1:])))
        return tuple(-1 if sign < 0 else 1 for sign in signs)

    def _extremes(self, name: str, scope: Scope, spread: float) -> tuple[Array, Array]:
        """Return the scores of the smallest and the largest draw, of two at the least."""
        count = np.fmax(parse(self.model.variables[name].repeats or 1)(scope), 2)
        largest = ExtremeDraw(NormalMarginal(np.zeros(()), np.ones(())), count, np.ones(()))
        rows = self.model.entries(name) or 1
        u, v = (self._shaped(name, self._scores(spread, rows)) for _ in range(2))
        high, low = largest.with_opposite(u, v)
        return low, high

    def _shaped(self, name: str, rows: Array) -> Array:
        return rows if self.model.entries(name) else rows[0]

    def _scores(self, spread: float, rows: int) -> Array:
        return np.asarray(np.clip(spread * ndtri(self._shares(rows)), -self._limit, self._limit))

    def _shares(self, rows: int) -> Array:
        """Return a Latin hypercube, shape (rows, probes)."""
        strata = np.tile(np.arange(self._count) + 0.5, (rows, 1))
        return np.asarray(self._rng.permuted(strata, axis=1) / self._count)


class _Comparison:
    """One cut set's margin at the two extremes of one variable. Undefined margins say nothing."""

    def __init__(
        self, probes: _Probes, name: str, sign: int | tuple[int, ...], cut: CutSet
    ) -> None:
        self._probes, self._name, self._cut = probes, name, cut
        signs = np.array(sign)[:, None] if isinstance(sign, tuple) else np.array(sign)
        self._x = probes.extreme(name, signs)
        one, other = (probes.margins(cut, name, x) for x in (self._x, probes.extreme(name, -signs)))
        spread = _quantile(np.maximum(one, other), 0.85) - _quantile(np.minimum(one, other), 0.15)
        self._units = np.where(spread > 0, spread, 1.0)
        self._margins = {1: (one / self._units).max(axis=0), -1: (other / self._units).max(axis=0)}
        self._worse = np.minimum(*self._margins.values())
        share = min(max(_LOW_SHARE, _FEWEST_LOW / one.shape[-1]), 1)
        self._low = np.fmax(_quantile(self._worse, share), 0)
        # A solver's output is rounded or iterated.
        self._tolerance = 2e-3 if isinstance(cut[0], Function) else 1e-9

    def common_sides(self) -> set[int]:
        """Return those that are the worse one in a fair share of the probes that count."""
        return _above(
            _COMMON, {s: self._is_worse(g, self._margins[-s]) for s, g in self._margins.items()}
        )

    def rare_sides(self) -> set[int]:
        """Return those that now and then give a low margin where the other side does not."""
        others = {s: self._margins[-s] for s in self._margins}
        alone = {
            s: self._is_worse(self._margins[s], g) & (g > self._low) for s, g in others.items()
        }
        return _above(_RARE, alone)

    def has_dip(self, x: Array) -> bool:
        return bool(self._is_worse(self._at(x), self._worse).any())

    def zero_is_harsh(self) -> bool:
        margin = self._at(np.zeros_like(self._x))
        is_harsh = (margin < self._worse - self._tolerance) | ~np.isfinite(margin)
        return bool((is_harsh.mean(axis=-1) > 0.5).any())

    def _at(self, x: Array) -> Array:
        return np.asarray((self._probes.margins(self._cut, self._name, x) / self._units).max(0))

    def _is_worse(self, margin: Array, other: Array) -> Mask:
        return (margin < other - self._tolerance) & (margin <= self._low)


def _above(share: float, cases: dict[int, Mask]) -> set[int]:
    """Return the sides that have more than this share of the cases at some place."""
    counts = {side: each.sum(axis=-1) for side, each in cases.items()}
    return {side for side, n in counts.items() if (n > share * (counts[1] + counts[-1])).any()}


def _quantile(x: Array, share: float) -> Array:
    """Return that of the finite numbers along the last axis, which is kept."""
    finite = np.isfinite(x)
    rank = np.maximum(finite.sum(axis=-1, keepdims=True) - 1, 0) * share
    return np.take_along_axis(np.sort(np.where(finite, x, np.nan)), rank.astype(int), axis=-1)
