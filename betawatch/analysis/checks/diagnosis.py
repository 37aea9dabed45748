"""Runs the tests on channels that share unknowns, and picks the causes among the symptoms.

A gross reading drags the posterior, so that the innocent ones look wrong too. Suspects are
therefore judged by a fit to the others, and all else is tested by that fit if any proves guilty.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from betawatch.analysis.checks import outlier
from betawatch.analysis.checks.dependence import dependence
from betawatch.analysis.checks.distribution import distribution, tail
from betawatch.analysis.checks.fit import Fit, refit
from betawatch.analysis.checks.misfit import Misfit, Test
from betawatch.analysis.checks.observations import Observations
from betawatch.analysis.checks.prior import prior
from betawatch.analysis.checks.scatter import scatter
from betawatch.analysis.checks.scores import Scores
from betawatch.analysis.checks.significance import Significance
from betawatch.analysis.checks.stuck import stuck
from betawatch.analysis.checks.trend import trend
from betawatch.arrays import Mask
from betawatch.likelihood.evidence import Evidence
from betawatch.series.rows import HIGH, LOW

# A trend shows in all of these, and any of them in a tail. Among them, the clearest is the cause.
_RIVALS: tuple[Test, ...] = prior, scatter, distribution
_ROUNDS = 3  # of suspects, since the worst may hide others


class Diagnosis(NamedTuple):
    misfits: list[Misfit]
    scores: list[Scores]  # of all possible observations, by the fit that has none at fault


def diagnose(
    everything: Sequence[Observations], fit: Fit | None, empty: Evidence, significance: Significance
) -> Diagnosis | None:
    """With no ``fit``, one to the sample is tried. Return None if nothing can be said."""
    possible = [_is_possible(each, empty) for each in everything]
    ruled_out = [each.only(~x) for each, x in zip(everything, possible, strict=True)]
    misfits = [
        outlier.impossible(a) for a, x in zip(ruled_out, possible, strict=True) if not x.any()
    ]
    ruled_out = [each for each, x in zip(ruled_out, possible, strict=True) if x.any()]
    seen = [each.only(x) for each, x in zip(everything, possible, strict=True) if x.any()]
    if not seen:
        return Diagnosis(misfits, [])
    # The priors alone are enough to see which readings stand out.
    start = fit or refit([each.only(slice(0)) for each in seen], [1.0] * len(seen), empty)
    if not start:
        return Diagnosis(misfits, []) if misfits else None
    first = [Scores(each, start) for each in seen]
    frozen, repeats = zip(*map(stuck, first), strict=True)
    search = _Search(first, repeats, empty, significance)
    search.run(must_refit=not fit or any(frozen))
    scores, strays, is_stuck = search.scores, search.strays(), any(frozen)
    is_dragged = not fit or is_stuck or any(map(np.any, strays))
    causes: list[Misfit | None] = [None] * len(seen)
    if is_dragged and search.is_refit:
        faults = [a | b for a, b in zip(repeats, strays, strict=True)]
        for index, cause in enumerate(causes := _causes(scores, faults, significance)):
            strays[index] &= outlier.apart(scores[index], search.limits[index]) if cause else True
    if fit and not (is_stuck or any(map(np.any, strays))):
        scores, others = first, causes
        causes = found if any(found := _causes(first, repeats, significance)) else others
        for index, each in enumerate(first):  # as at the start of a step
            if not any(causes):
                strays[index] = np.abs(each.nearest.mean(axis=1)) > search.limits[index]
    for index, each in enumerate(scores):
        stray = outlier.outlier(each, strays[index], ruled_out[index], is_refit=search.is_refit)
        misfits += filter(None, (frozen[index], stray, causes[index]))
    if not (misfits or fit or search.is_refit):
        return None
    if not misfits:
        misfits += dependence(scores, significance)
    return Diagnosis(_distinct(misfits), scores)


class _Search:
    """Leaves suspects out and fits again, until there are no more."""

    def __init__(
        self,
        scores: list[Scores],
        repeats: Sequence[Mask],
        empty: Evidence,
        significance: Significance,
    ) -> None:
        self.scores, self.is_refit = scores, False
        self.limits = [significance.limits(each.seen) for each in scores]
        self._repeats, self._empty, self._significance = repeats, empty, significance
        self._suspects = [np.zeros_like(each) for each in repeats]

    def run(self, *, must_refit: bool) -> None:
        for _ in range(_ROUNDS):
            if not (self._suspect() or must_refit):
                return
            kept = [~(a | b) for a, b in zip(self._repeats, self._suspects, strict=True)]
            seen = [each.seen.only(x) for each, x in zip(self.scores, kept, strict=True)]
            if not (fit := refit(seen, [*map(_share, self.scores)], self._empty)):
                return
            self.scores, self.is_refit, must_refit = (
                [Scores(x.seen, fit) for x in self.scores],
                True,
                False,
            )

    def strays(self) -> list[Mask]:
        found = []
        for each, suspects, limits, repeats in zip(
            self.scores, self._suspects, self.limits, self._repeats, strict=True
        ):
            sizes = np.zeros(len(limits))
            if suspects.any() and self.is_refit:
                sizes[suspects] = outlier.predicted(each.seen.only(suspects), each.fit, each.step)
            elif suspects.any():
                sizes[suspects] = outlier.held_out(each)[suspects]
            found.append(((np.abs(sizes) > limits) | outlier.spikes(each, limits)) & ~repeats)
        return found

    def _suspect(self) -> bool:
        """Add those that stand out. Failing any, add the worst on the channels that have few."""
        new, worst = [], []
        for index, (each, limits) in enumerate(zip(self.scores, self.limits, strict=True)):
            is_free = ~(self._suspects[index] | self._repeats[index])
            rest = _only(each, ~self._repeats[index])
            found = np.zeros_like(is_free)
            if rest:
                found[~self._repeats[index]] = outlier.suspects(rest, limits[~self._repeats[index]])
            new.append(found & is_free)
            # They are outliers only for as long as they are no majority.
            may_lose = 2 * (self._suspects[index].sum() + 1) <= max(len(is_free), 2)
            if len(each.series) < outlier.FEW and may_lose and is_free.any():
                sizes = np.abs(outlier.held_out(each)) * is_free / limits
                if sizes.max() > 1 or prior(each, self._significance):
                    worst.append((sizes.max(), index, int(sizes.argmax())))
        if worst and not any(map(np.any, new)):
            _, index, row = max(worst)
            new[index][row] = True
        self._suspects = [a | b for a, b in zip(self._suspects, new, strict=True)]
        return any(map(np.any, new))


def _causes(
    scores: Sequence[Scores], faults: Sequence[Mask], significance: Significance
) -> list[Misfit | None]:
    """Return at most one for each channel, from its rows that are not at fault."""
    rest = [_only(each, ~x) for each, x in zip(scores, faults, strict=True)]
    found = [_cause(each, significance) if each else None for each in rest]
    # One channel's misfit moves what they share, and so puts the others off.
    if any(each and each.kind != "prior" for each in found):
        return [each if each and each.kind != "prior" else None for each in found]
    worst = max(filter(None, found), key=lambda each: each.log_odds, default=None)
    return [each if each is worst else None for each in found]


def _cause(scores: Scores, significance: Significance) -> Misfit | None:
    if found := trend(scores, significance):
        return found
    rivals = [each for test in _RIVALS if (each := test(scores, significance))]
    if any(each.kind == "prior" and min(each.reach) > 0 for each in rivals):  # that of a scatter
        rivals = [each for each in rivals if each.kind != "scatter"]

    def rank(each: Misfit) -> float:
        """The cause that was given last time keeps its place, unless another is far clearer."""
        return each.log_odds * (2 if significance.was_found(scores.seen, each.kind) else 1)

    return max(rivals, key=rank, default=None) or tail(scores, significance)


def _only(scores: Scores, rows: Mask) -> Scores | None:
    if rows.all():
        return scores
    return Scores(scores.seen.only(rows), scores.fit) if rows.any() else None


def _share(scores: Scores) -> float:
    """Return how much of an independent observation each counts as."""
    if not (scores.times.any() and len(scores.series)):
        return 1.0
    return float(scores.precision[scores.longest]) / len(scores.series)


def _is_possible(seen: Observations, empty: Evidence) -> Mask:
    if not seen.impossible:
        return np.ones(len(seen.rows), bool)
    return empty.is_possible(seen.name, seen.rows[:, LOW], seen.rows[:, HIGH])


def _distinct(misfits: list[Misfit]) -> list[Misfit]:
    """A data set may be wrong in several variables, and is one stray all the same."""
    found: dict[tuple[str, str], Misfit] = {}
    for each in misfits:
        first = found.setdefault(key := (each.seen.name, each.kind), each)
        if first is not each and each.strays:
            strays = tuple({*first.strays, *each.strays})
            found[key] = first._replace(strays=strays, occasions=len(strays))
    return [*found.values()]
