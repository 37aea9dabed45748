"""A polynomial through the values at a sparse grid's nodes, and an estimate of its error.

The polynomial is kept in an orthonormal basis, so a term's size is its coefficient. Terms are
grouped in shells, one for each index. How fast the shells shrink predicts the size of those that
the grid lacks, and these predictions are both the error and the guide to where it should grow.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations, product

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.surrogate.axis import Axis, interpolation
from betawatch.surrogate.smolyak import Index, children, parents, shifted

_NEGLIGIBLE = 2e-6  # a coefficient of β that is not worth evaluating
_SECANT = 0.5  # the length over which a slope at the edge is taken
_CHUNK = 2**16  # products in memory at once


class Surface:
    """Interpolates several columns at once; the first is β. Points are (points, axes), in t."""

    def __init__(
        self, axes: Sequence[Axis], acting: Sequence[int], tensors: Mapping[Index, Array]
    ) -> None:
        """``tensors`` holds each index's values times its multiple, shape (nodes, columns)."""
        self.axes, self.acting = axes, list(acting)
        terms: defaultdict[Index, Array] = defaultdict(lambda: np.zeros(1))
        for index, values in tensors.items():
            for term, coefficients in _coefficients(axes, index, values):
                terms[term] = terms[term] + coefficients

        squares: defaultdict[Index, float] = defaultdict(float)
        degrees = np.zeros(len(axes), dtype=int)
        self._slopes = np.zeros(len(axes))
        for term, coefficients in terms.items():
            squares[tuple((a, (degree + 1) // 2) for a, degree in term)] += coefficients[0] ** 2
            if len(term) == 1:
                degrees[term[0][0]] = max(degrees[term[0][0]], term[0][1])
                if term[0][1] == 1:
                    self._slopes[term[0][0]] = coefficients[0]
        self._shells = {index: float(np.sqrt(size)) + 1e-5 for index, size in squares.items()}
        self._degree = int(degrees.max(initial=0)) + 2
        self._reach = np.full(len(axes), np.inf)
        self._reach[self.acting] = [axes[a].reach(int(degrees[a])) for a in self.acting]

        kept = [term for term, c in terms.items() if not term or abs(c[0]) > _NEGLIGIBLE]
        kept += [term for term in terms.keys() - kept if np.abs(terms[term]).max() > 1e-3]
        self._terms = self._table_rows(kept)
        self._coefficients = np.array([terms[term] for term in kept])

    @cached_property
    def missing(self) -> dict[Index, float]:
        """The predicted size, on the β scale, of each shell just outside the grid."""
        return {index: self._predict(index) for index in children(self._shells, self.acting)}

    def _predict(self, index: Index) -> float:
        sizes = [self._shells[parent] for parent in parents(index)]
        if len(index) == 1:
            ((axis, level),) = index
            if level <= 2:  # no trend is known yet
                return sizes[0] if level == 2 else 10.0
            decay = sizes[0] / self._shells[shifted(index, axis, -2)]
            return sizes[0] * float(np.clip(2 * decay, 0.15, 1))
        # Shells of a smooth function shrink by about the same factor along each axis.
        products = []
        for ((a, _), size_a), ((b, _), size_b) in combinations(zip(index, sizes, strict=True), 2):
            both = shifted(shifted(index, a, -1), b, -1)
            products.append(size_a * size_b / (self._shells[both] if both else 1.0))
        return min(*sizes, max(2 * max(products), 1e-7))

    def excess(self, t: Array) -> Array:
        """Return how far each point lies beyond the nodes."""
        return np.asarray(np.linalg.norm(np.maximum(np.abs(t) - self._reach, 0), axis=1))

    def __call__(self, t: Array) -> Array:
        """Return the columns, shape (points, columns). Beyond the nodes β goes on as a plane."""
        inside = np.clip(t, -self._reach, self._reach)
        values = _sum_products(self._basis(inside), self._terms, self._coefficients)
        values[:, 0] += (t - inside) @ self._slopes
        return values

    def tilt(self, t: Array) -> Array:
        """Return how far that plane, whose slopes are averages, is from the tangent at the edge."""
        gaps, rows = np.zeros(len(t)), np.flatnonzero(excess := self.excess(t))
        if len(rows):
            edge = np.clip(t[rows], -self._reach, self._reach)
            step = _SECANT * (t[rows] - edge) / excess[rows, None]
            rise = self(edge)[:, 0] - self(edge - step)[:, 0]
            gaps[rows] = np.abs(rise - step @ self._slopes) * excess[rows] / _SECANT
        return gaps

    def error(self, t: Array) -> Array:
        """Return the size of the missing shells at each point, taken at the nodes' edge."""
        if not self.missing:
            return np.zeros(len(t))
        # The mean square of all lower degrees grows like a polynomial but has none of its roots.
        squares = self._basis(np.clip(t, -self._reach, self._reach)) ** 2
        envelope = squares.cumsum(axis=1) / np.arange(1, self._degree + 2)[:, None]
        return np.sqrt(_sum_products(envelope, *self._missing_terms)[:, 0])

    @cached_property
    def _missing_terms(self) -> tuple[Indices, Array]:
        rows = self._table_rows([tuple((a, 2 * k) for a, k in index) for index in self.missing])
        return rows, np.array(list(self.missing.values()))[:, None] ** 2

    def _basis(self, t: Array) -> Array:
        """Return each axis's polynomials, shape (axes, degrees, points)."""
        table = np.ones((max(len(self.axes), 1), self._degree + 1, len(t)))
        for a in self.acting:
            table[a] = self.axes[a].basis(t[:, a], self._degree)
        return table

    def _table_rows(self, terms: Sequence[Index]) -> Indices:
        """Return each term's factors as rows of the flattened basis, padded with its row of 1."""
        rows = np.zeros((len(terms), max(1, *map(len, terms))), dtype=np.intp)
        for row, term in zip(rows, terms, strict=True):
            row[: len(term)] = [axis * (self._degree + 1) + degree for axis, degree in term]
        return rows


def _coefficients(
    axes: Sequence[Axis], index: Index, values: Array
) -> Iterator[tuple[Index, Array]]:
    """Yield the terms, as ((axis, degree), ...), of the interpolant on one tensor grid."""
    matrices = [interpolation(axes[axis].kind, level) for axis, level in index]
    tensor = values.reshape(*(len(matrix) for matrix in matrices), -1)
    for position, matrix in enumerate(matrices):
        tensor = np.moveaxis(np.tensordot(matrix, tensor, (1, position)), 0, position)
    for degrees in product(*map(range, tensor.shape[:-1])):
        yield tuple((a, k) for (a, _), k in zip(index, degrees, strict=True) if k), tensor[degrees]


def _sum_products(basis: Array, terms: Indices, coefficients: Array) -> Array:
    table = basis.reshape(basis.shape[0] * basis.shape[1], basis.shape[2])
    sums = np.empty((table.shape[1], coefficients.shape[1]))
    stride = max(_CHUNK // len(terms), 16)
    for start in range(0, len(sums), stride):
        part = table[:, start : start + stride]
        products = part[terms[:, 0]]
        for factor in terms.T[1:]:
            products *= part[factor]
        sums[start : start + stride] = products.T @ coefficients
    return sums
