"""Runs the tests on channels that share unknowns, and picks the causes among the symptoms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from betawatch.analysis.checks import outlier
from betawatch.analysis.checks.blame import Blame
from betawatch.analysis.checks.dependence import dependence
from betawatch.analysis.checks.distribution import distribution, saturation, tail
from betawatch.analysis.checks.fit import Fit, refit
from betawatch.analysis.checks.misfit import Misfit, Test
from betawatch.analysis.checks.observations import Observations
from betawatch.analysis.checks.prior import prior
from betawatch.analysis.checks.scatter import scatter
from betawatch.analysis.checks.scores import Scores
from betawatch.analysis.checks.significance import Significance
from betawatch.analysis.checks.stuck import stuck
from betawatch.analysis.checks.trend import trend
from betawatch.arrays import Array, Mask
from betawatch.likelihood.evidence import Evidence
from betawatch.series.rows import HIGH, LOW

# A trend shows in all of these, and any of them in a tail. Among them, the clearest is the cause.
_RIVALS: tuple[Test, ...] = prior, scatter, distribution


class Diagnosis(NamedTuple):
    misfits: list[Misfit]
    scores: list[Scores]  # of all possible observations, by the fit that has none at fault


def diagnose(
    everything: Sequence[Observations], fit: Fit | None, empty: Evidence, significance: Significance
) -> Diagnosis | None:
    """With no ``fit``, one to the sample is tried. Return None if nothing can be said."""
    seen, misfits = [], []
    for each in everything:
        is_possible = np.ones(len(each.rows), bool)
        if each.impossible:
            is_possible = empty.is_possible(each.name, each.rows[:, LOW], each.rows[:, HIGH])
            misfits.append(outlier.impossible(each.only(~is_possible)))
        seen += [each.only(is_possible)] if is_possible.any() else []
    # The priors alone are enough to see which readings stand out.
    start = fit or refit([each.only(slice(0)) for each in seen], [1.0] * len(seen), empty)
    if not (seen and start):
        return Diagnosis(misfits, []) if misfits else None
    first = [Scores(each, start) for each in seen]
    frozen, repeats = zip(*map(stuck, first), strict=True)
    blame, is_stuck = Blame(first, repeats, significance), any(frozen)
    blame.search(empty, must_refit=not fit or is_stuck)
    scores, indices, is_dragged = blame.scores, range(len(seen)), bool(fit and not blame.is_refit)
    strays = [blame.guilty(i, has_seen_them=is_dragged) for i in indices]
    is_sound = bool(fit) and not (is_stuck or any(map(np.any, strays)))
    is_fair = blame.is_refit or is_sound
    # An innocent suspect would look like a spike to a fit that has not seen it.
    for i, own in enumerate(first if is_sound else scores):
        strays[i] = (strays[i] | outlier.spikes(own, blame.limits[i])) & ~repeats[i]

    causes: list[Misfit | None] = [None] * len(seen)
    if is_fair and (any(map(np.any, strays)) or is_stuck or not fit):
        # A row that the fit has not seen would look further out than it is.
        unseen = [each & blame.is_refit for each in blame.suspects]
        faults = [repeats[i] | strays[i] | unseen[i] for i in indices]
        causes = _causes(scores, faults, significance)
    elif not fit:  # nothing explains them
        causes = [_beyond_prior(scores[i], blame.limits[i], significance) for i in indices]
    for i in indices:
        strays[i] &= outlier.apart(scores[i], blame.limits[i]) if causes[i] else True
    if fit and not (is_stuck or any(map(np.any, strays))):  # all are innocent
        scores, others = first, causes
        causes = found if any(found := _causes(first, repeats, significance)) else others
    if is_fair and not (any(causes) or any(map(np.any, strays))):  # as at the start of a step
        far = (np.abs(scores[i].nearest.mean(axis=1)) > blame.limits[i] for i in indices)
        is_seen = (~blame.suspects[i] | (scores is first) for i in indices)
        strays = [a & b & ~c for a, b, c in zip(far, is_seen, repeats, strict=True)]

    for i in indices:
        stray = outlier.outlier(scores[i], strays[i], is_dragged=is_dragged)
        misfits[:0] = filter(None, (frozen[i], stray, causes[i]))
    # With no posterior, a fit that had to leave readings out does not vouch for them.
    if not (misfits or (is_fair and (fit or not any(map(np.any, blame.suspects))))):
        return None
    misfits = misfits or [*dependence(scores, significance)]
    return Diagnosis(sorted(_merged(misfits), key=lambda each: each.seen.name), scores)


def _beyond_prior(scores: Scores, limits: Array, significance: Significance) -> Misfit | None:
    """Take scores at points of the prior."""
    is_far = np.abs(outlier.predicted(scores.seen, scores.fit, scores.step)) > limits
    return prior(scores, significance) if is_far.mean() > 0.5 else None


def _causes(
    scores: Sequence[Scores], faults: Sequence[Mask], significance: Significance
) -> list[Misfit | None]:
    """Return at most one for each channel, from its rows that are not at fault."""
    rest = [each.only(~x) for each, x in zip(scores, faults, strict=True)]
    found = [_cause(each, significance) if each else None for each in rest]
    # One channel's misfit moves what they share, and so puts the others off.
    if any(each and each.kind != "prior" for each in found):
        return [each if each and each.kind != "prior" else None for each in found]
    worst = max(filter(None, found), key=lambda each: each.log_odds, default=None)
    return [each if each is worst else None for each in found]


def _cause(scores: Scores, significance: Significance) -> Misfit | None:
    if found := trend(scores, significance) or saturation(scores, significance):
        return found
    rivals = [each for test in _RIVALS if (each := test(scores, significance))]
    if any(each.kind == "prior" and min(each.reach) > 0 for each in rivals):  # that of a scatter
        rivals = [each for each in rivals if each.kind != "scatter"]

    def rank(each: Misfit) -> float:
        """The cause that was given last time keeps its place, unless another is far clearer."""
        return each.log_odds * (2 if significance.was_found(scores.seen, each.kind) else 1)

    return max(rivals, key=rank, default=None) or tail(scores, significance)


def _merged(misfits: list[Misfit]) -> list[Misfit]:
    """Leave one of a kind for each channel. A data set is one stray, in however many variables."""
    found: dict[tuple[str, str], Misfit] = {}
    for each in misfits:
        first = found.setdefault(key := (each.seen.name, each.kind), each)
        if each.kind == "outlier":
            strays = tuple({*first.strays, *each.strays})
            found[key] = first._replace(strays=strays, occasions=len(strays) + each.seen.impossible)
    return [*found.values()]
