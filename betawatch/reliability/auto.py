"""The default method: a limit state is solved whole or by its parts, and a system is audited."""

from dataclasses import replace

import numpy as np

from betawatch.arrays import Indices
from betawatch.model.compiled import CompiledModel
from betawatch.reliability import effort
from betawatch.reliability.by_parts import SolvedParts
from betawatch.reliability.cut_sets import CutSet, find_cut_sets
from betawatch.reliability.parts import Parts, Strata, are_independent
from betawatch.reliability.problem import Problem
from betawatch.reliability.result import Reliability
from betawatch.reliability.sampled import at_each, subset
from betawatch.reliability.strata import Stratifier, find_gaps
from betawatch.reliability.terms import margin_terms
from betawatch.reliability.whole import as_a_whole
from betawatch.tolerances import AUDITED_ERRORS

FEW_CUT_SETS, _FEW_VARIABLES = 6, 3  # with either, the regions of the whole are few too
_FEW_PARTS = 16  # for a rough β, each of which is worth its own lines
_MOST_STRATA, _LEAST_STRATA = 1024, 16  # of all cut sets together, and what each may have anyway
_BATCH = 2**17  # the parts in memory at once, times their variables


@np.errstate(all="ignore")
def auto(problem: Problem) -> Reliability:
    if not (cuts := find_cut_sets(problem.model)):
        return as_a_whole(problem)
    system = _System(problem, cuts)
    is_small = len(cuts) <= FEW_CUT_SETS or problem.dimension <= _FEW_VARIABLES
    if problem.effort.is_rough:
        is_small = len(cuts) == 1 or problem.dimension == 1
    if system.is_stratified or not is_small:
        return Reliability.joined([system.by_parts(nodes) for nodes in system.batches()])
    problem.gaps = [find_gaps(margin_terms(problem.model), ())]
    result = as_a_whole(problem)
    return Reliability.joined([system.audited(at, result.take(at)) for at in system.batches()])


def has_hidden_regions(model: CompiledModel) -> bool:
    """Whether the formulas show failure regions that a search by points alone may miss."""
    return len(find_cut_sets(model)) > FEW_CUT_SETS or bool(find_gaps(margin_terms(model), ()))


class _System:
    def __init__(self, problem: Problem, cuts: list[CutSet]) -> None:
        self._problem, self._cuts, self._stratifier = problem, cuts, Stratifier(problem)
        self._strata = self._stratified(cuts)
        self._count = sum(each.count for each in self._strata)
        self.is_stratified = self._count > len(cuts)

    def _stratified(self, cuts: list[CutSet]) -> list[Strata]:
        problem, edges = self._problem, self._stratifier.edges
        most = max(_MOST_STRATA // len(cuts), _LEAST_STRATA)
        return [Strata.within(most, cut, edges(cut.margins), problem) for cut in cuts]

    def batches(self) -> list[Indices]:
        nodes, variables = self._problem.nodes, max(len(each.columns) for each in self._strata)
        count = len(nodes) * self._count * (variables + 1) // _BATCH + 1
        return np.array_split(nodes, min(count, len(nodes)))

    def _solved(self, nodes: Indices, strata: list[Strata], work: effort.Effort) -> SolvedParts:
        solved = SolvedParts(parts := Parts(self._problem, nodes, strata, work))
        self._problem.cost[nodes] += parts.cost_of_whole()
        return solved

    def _by_subsets(self, nodes: Indices) -> Reliability:
        return at_each(subset, self._problem, nodes)

    def by_parts(self, nodes: Indices) -> Reliability:
        work = effort.OF_PARTS
        if (own := self._problem.effort).is_rough:
            is_few = self._count <= _FEW_PARTS and len(self._cuts) <= FEW_CUT_SETS
            is_few |= own is effort.LESS_ROUGH and are_independent(self._strata, self._problem)
            work = own if is_few else replace(own, lines=())
        solved = self._solved(nodes, self._strata, work)
        if len(self._cuts) == 1:
            return self.audited(nodes, solved.result())
        other = None if work.is_rough else lambda rows: self._by_subsets(nodes[rows])
        return solved.bounds(AUDITED_ERRORS).of_series().audit(solved.result(), other)

    def audited(self, nodes: Indices, result: Reliability) -> Reliability:
        """Hold a result against what the cut sets, or the modes of the only one, give apart."""
        first, *others = self._cuts
        if self._problem.effort.is_rough or (not others and len(first.margins) == 1):
            return result
        if others:
            solved = self._solved(nodes, self._strata, effort.OF_AUDIT)
            union = solved.result()
            # Near certain failure, so few points do not tell their own error.
            error = np.where(union.beta > 0, union.error, np.inf)
            bounds = solved.bounds(AUDITED_ERRORS).of_series().narrowed(union.beta, error)
            return bounds.audit(result, lambda rows: self.by_parts(nodes[rows]))
        modes = [CutSet([m], [mode]) for m, mode in zip(first.margins, first.modes, strict=True)]
        solved = self._solved(nodes, self._stratified(modes), effort.OF_AUDIT)
        bounds = solved.bounds(AUDITED_ERRORS).of_parallel()
        return bounds.audit(result, lambda rows: self._by_subsets(nodes[rows]))
