"""Sparse grids: weighted sums of small tensor grids (Smolyak's combination technique).

An index names one tensor grid by the level on each axis that is above level 0, as
``((axis, level), ...)``. The paper's grid of level q holds all indices whose levels sum to at
most q; any other set that holds each member's parents works as well.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import combinations, combinations_with_replacement
from math import prod

Index = tuple[tuple[int, int], ...]


def shifted(index: Index, axis: int, by: int) -> Index:
    levels = dict(index)
    levels[axis] = levels.get(axis, 0) + by
    return tuple(sorted((a, level) for a, level in levels.items() if level))


def parents(index: Index) -> list[Index]:
    return [shifted(index, axis, -1) for axis, _ in index]


def children(indices: Collection[Index], axes: Iterable[int]) -> list[Index]:
    """Return the indices that could join the set next."""
    beyond = {shifted(index, axis, 1) for axis in axes for index in indices}
    new = (index for index in beyond if index not in indices)
    return sorted(index for index in new if all(parent in indices for parent in parents(index)))


def smolyak_indices(axes: Sequence[int], level: int) -> list[Index]:
    """Return the paper's set H(q, N), with all below it (Li et al., eq. 11)."""
    return [
        tuple(Counter(chosen).items())
        for total in range(level + 1)
        for chosen in combinations_with_replacement(axes, total)
    ]


def reduction_indices(axes: Sequence[int], order: int) -> list[Index]:
    """Return the set for a univariate (order 1) or bivariate (2) dimension reduction."""
    return [
        tuple((axis, 1) for axis in chosen)
        for count in range(order + 1)
        for chosen in combinations(axes, count)
    ]


def combination(indices: Iterable[Index]) -> dict[Index, int]:
    """Return the tensor grids that count, with their signed multiples.

    These are the binomials of Li et al., eq. 9, and of Li, Zhao and Lu, eqs. 8 and 25.
    """
    multiples: Counter[Index] = Counter()
    for index in indices:
        terms = [(index, 1)]
        for axis, _ in index:
            terms += [(shifted(term, axis, -1), -sign) for term, sign in terms]
        for term, sign in terms:
            multiples[term] += sign
    return {index: multiple for index, multiple in multiples.items() if multiple}


def new_nodes(index: Index) -> int:
    """Return how many nodes an index adds to its parents'; the rules share only their centre."""
    return prod(2 * level for _, level in index)
