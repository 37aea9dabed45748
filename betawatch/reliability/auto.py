"""The default method: the limit state is solved directly or by its parts, and a system is audited.

The audit holds a system's β against the simple bounds from its cut sets' or its modes' own.
"""

from dataclasses import replace

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.model.compiled import CompiledModel
from betawatch.reliability import effort
from betawatch.reliability.by_parts import SolvedParts, union_bounds
from betawatch.reliability.cut_sets import CutSet, find_cut_sets
from betawatch.reliability.direct import direct
from betawatch.reliability.parts import Parts, Strata
from betawatch.reliability.problem import Problem
from betawatch.reliability.result import Reliability, tolerance_scale
from betawatch.reliability.sampled import at_each, subset
from betawatch.reliability.strata import Stratifier, find_gaps
from betawatch.reliability.terms import margin_terms

FEW_CUT_SETS, _FEW_VARIABLES = 6, 3  # with either, the regions of the whole are few too
_FEW_PARTS = 16  # for a rough β, each of which is worth its own lines
_MOST_STRATA = 1024  # of all cut sets together
_BATCH = 2**17  # the parts in memory at once, times their variables
_ERRORS = 4  # the standard errors by which a β may pass a bound


@np.errstate(all="ignore")
def auto(problem: Problem) -> Reliability:
    if not (cuts := find_cut_sets(problem.model)):
        return direct(problem)
    stratifier, most = Stratifier(problem), max(_MOST_STRATA // len(cuts), 16)
    strata = [Strata.within(most, cut, stratifier.edges(cut.margins), problem) for cut in cuts]
    size = sum(each.count for each in strata) * (max(len(each.columns) for each in strata) + 1)
    batches = np.array_split(
        problem.nodes, min(len(problem.nodes) * size // _BATCH + 1, len(problem.nodes))
    )

    is_stratified = any(each.edges for each in strata)
    is_small = len(cuts) <= FEW_CUT_SETS or problem.dimension <= _FEW_VARIABLES
    if problem.effort.is_rough:
        is_small = len(cuts) == 1 or problem.dimension == 1
    if is_stratified or not is_small:
        return Reliability.joined([_by_parts(problem, nodes, strata) for nodes in batches])
    problem.gaps = [find_gaps(margin_terms(problem.model), ())]
    result = direct(problem)
    if problem.effort.is_rough or len(cuts) == len(cuts[0].margins) == 1:
        return result
    return Reliability.joined(
        [_audited(problem, nodes, strata, result.take(nodes)) for nodes in batches]
    )


def has_hidden_regions(model: CompiledModel) -> bool:
    """Whether the formulas show failure regions that a search by points alone may miss."""
    margins = margin_terms(model)
    return len(find_cut_sets(model)) > FEW_CUT_SETS or bool(find_gaps(margins, ()))


def _solve_parts(
    problem: Problem, nodes: Indices, strata: list[Strata], work: effort.Effort
) -> SolvedParts:
    solved = SolvedParts(parts := Parts(problem, nodes, strata, work))
    problem.cost[nodes] += parts.cost_of_whole()
    return solved


def _by_parts(problem: Problem, nodes: Indices, strata: list[Strata]) -> Reliability:
    work = effort.OF_PARTS
    if problem.effort.is_rough:
        is_few = sum(each.count for each in strata) <= _FEW_PARTS and len(strata) <= FEW_CUT_SETS
        work = effort.ROUGH if is_few else effort.ROUGH_PLANES
    result = (solved := _solve_parts(problem, nodes, strata, work)).result()
    if len(strata) == 1 or not work.lines:
        return result
    bounds = solved.series_bounds(_ERRORS)
    if not work.is_rough and len(rows := np.flatnonzero(_outside(result, bounds))):
        result = _nearer(result, rows, at_each(subset, problem, nodes[rows]), bounds)
    return replace(result, error=result.error + _outside(result, bounds))


def _audited(
    problem: Problem, nodes: Indices, strata: list[Strata], result: Reliability
) -> Reliability:
    if len(strata) > 1:
        bounds = _solve_parts(problem, nodes, strata, effort.OF_AUDIT).series_bounds(_ERRORS)
    else:  # a parallel system survives when any of its modes does
        cut = strata[0].cut
        modes = [
            Strata(CutSet([m], [mode]), {}) for m, mode in zip(cut.margins, cut.modes, strict=True)
        ]
        solved = _solve_parts(problem, nodes, modes, effort.OF_AUDIT)
        low, high = union_bounds(-solved.cut_betas(_ERRORS), -solved.cut_betas(-_ERRORS))
        bounds = -high, -low
    if len(rows := np.flatnonzero(_outside(result, bounds))):
        at = nodes[rows]
        other = _by_parts(problem, at, strata) if len(strata) > 1 else at_each(subset, problem, at)
        result = _nearer(result, rows, other, bounds)
    return replace(result, error=result.error + _outside(result, bounds))


def _outside(result: Reliability, bounds: tuple[Array, Array]) -> Array:
    """Return how far each β is out of its bounds, if that is more than its error explains."""
    gap = np.where(result.ok, np.maximum(bounds[0] - result.beta, result.beta - bounds[1]), np.inf)
    allowed = _ERRORS * np.nan_to_num(result.error) + effort.FULL.goal * tolerance_scale(
        np.nan_to_num(result.beta)
    )
    return np.where(gap > allowed, gap, 0)


def _nearer(
    result: Reliability, rows: Indices, other: Reliability, bounds: tuple[Array, Array]
) -> Reliability:
    """Take another method's result at those of these rows where it is nearer the bounds."""
    better = _outside(other, (bounds[0][rows], bounds[1][rows])) < _outside(result, bounds)[rows]
    return result.changed(rows[better], **other.take(better).columns())
