"""Several quantities together, and their map from independent standard normals (Nataf).

The user's coefficients are Pearson correlations of the quantities themselves. The Gaussian copula
needs other coefficients, which depend on the marginals and so may differ from node to node.
"""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from math import factorial

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander

from betawatch.arrays import Array, Indices
from betawatch.model.marginals import LOG_ROOT_TWO_PI, LognormalMarginal, Marginal, NormalMarginal

Correlation = tuple[str, str, float | Array]


class Joint:
    """The joint distribution of named quantities at each node.

    Correlations that name another quantity are dropped, which marginalises it out.
    """

    def __init__(self, marginals: Mapping[str, Marginal], correlation: Sequence[Correlation]):
        self.marginals = dict(marginals)
        pairs = [(a, b, rho) for a, b, rho in correlation if a in marginals and b in marginals]
        paired = {name for a, b, _ in pairs for name in (a, b)}
        self.correlated = [i for i, name in enumerate(marginals) if name in paired]
        names = [name for name in marginals if name in paired]
        with np.errstate(all="ignore"):
            copula = [copula_correlation(marginals[a], marginals[b], rho) for a, b, rho in pairs]
        nodes = np.broadcast_shapes(*(np.shape(rho) for rho in copula))
        matrix = np.tile(np.eye(len(names)), (*nodes, 1, 1))
        for (a, b, _), rho in zip(pairs, copula, strict=True):
            i, j = names.index(a), names.index(b)
            matrix[..., i, j] = matrix[..., j, i] = rho
        self.factor = _cholesky(matrix)  # shape (k, k), or (nodes, k, k) if it varies

    def from_standard(self, u: Array, nodes: Indices | None = None) -> dict[str, Array]:
        """Map ``u``, shape (..., quantities), to values; ``nodes`` broadcasts against (...)."""
        z = list(np.moveaxis(u, -1, 0))
        if self.correlated:
            factor = self.factor if nodes is None or self.factor.ndim == 2 else self.factor[nodes]
            for row, column in enumerate(self.correlated):
                earlier = enumerate(self.correlated[: row + 1])
                z[column] = sum(factor[..., row, k] * u[..., other] for k, other in earlier)
        with np.errstate(all="ignore"):
            return {
                name: (marginal if nodes is None else marginal.at(nodes)).from_standard(score)
                for (name, marginal), score in zip(self.marginals.items(), z, strict=True)
            }

    def log_density(self, values: Array) -> Array:
        """``values`` has an array for each quantity, whose last axis broadcasts over nodes."""
        marginals = list(self.marginals.values())
        if self._whitening:
            rows, log_scale = self._whitening
            gaps = [x - m.location for m, x in zip(self._normals, values, strict=True)]
            scores = (sum(map(np.multiply, row, gaps)) for row in rows)
            return np.asarray(-0.5 * sum(score * score for score in scores) - log_scale)
        total: Array = np.asarray(
            sum(m.log_density(x) for m, x in zip(marginals, values, strict=True))
        )
        independent: list[Array] = []
        for row, column in enumerate(self.correlated):
            score = marginals[column].to_standard(values[column])
            if np.isinf(score).any():  # a value on the very edge of a bounded quantity
                score = np.nan_to_num(score, nan=np.nan, posinf=37, neginf=-37)
            factor = self.factor[..., row, :]
            explained = sum(factor[..., k] * u for k, u in enumerate(independent))
            independent.append((score - explained) / factor[..., row])
            total = total + (score**2 - independent[-1] ** 2) / 2 - np.log(factor[..., row])
        return total

    @cached_property
    def _normals(self) -> list[NormalMarginal]:
        return [each for each in self.marginals.values() if type(each) is NormalMarginal]

    @cached_property
    def _whitening(self) -> tuple[list[list[Array]], Array] | None:
        """If all are normal and correlated: the inverse Cholesky factor, and the log normaliser."""
        if not len(self._normals) == len(self.correlated) == len(self.marginals):
            return None
        if self.factor.ndim > 2 or not np.isfinite(self.factor).all():
            return None
        inverse, scales = np.linalg.inv(self.factor), [each.scale for each in self._normals]
        rows = [
            [x / s for x, s in zip(row[: i + 1], scales, strict=False)]
            for i, row in enumerate(inverse)
        ]
        return rows, np.asarray(sum(LOG_ROOT_TWO_PI - np.log(row[-1]) for row in rows))

    def importance(self, directions: Array, nodes: Indices) -> Array:
        """Return each quantity's share of gradients in standard space, shape (nodes, quantities).

        Shares follow the gradient with respect to the correlated scores, so they do not depend
        on the order of the quantities.
        """
        slopes = directions.copy()
        if self.correlated:
            inverse = np.linalg.inv(np.nan_to_num(self.factor, nan=1.0))
            inverse = inverse[nodes] if inverse.ndim == 3 else inverse
            block = directions[:, None, self.correlated]
            slopes[:, self.correlated] = (block @ inverse)[:, 0]
        with np.errstate(all="ignore"):
            return np.asarray(slopes**2 / (slopes**2).sum(-1, keepdims=True))


def copula_correlation(first: Marginal, second: Marginal, pearson: float | Array) -> Array:
    """Return the copula's coefficient at each node, or NaN where none gives ``pearson``.

    In Hermite polynomials of the two scores, the Pearson correlation is the power series
    Σ aₖbₖρᵏ (Mehler's formula), which Newton's method inverts.
    """
    if type(first) is type(second) is NormalMarginal:
        return np.asarray(pearson)
    if isinstance(first, LognormalMarginal) and isinstance(second, LognormalMarginal):
        variations = np.sqrt(np.expm1(first.scale**2) * np.expm1(second.scale**2))
        rho = np.log1p(pearson * variations) / (first.scale * second.scale)
        return np.where(np.abs(rho) < 1, rho, np.nan)
    series = _hermite_series(first) * _hermite_series(second)
    powers = np.arange(1, series.shape[-1] + 1)
    rho = np.full(series.shape[:-1], pearson)
    for _ in range(30):
        terms = series * rho[..., None] ** (powers - 1)
        miss = rho * terms.sum(-1) - pearson
        if not (np.abs(miss) > 1e-12).any():
            break
        rho = np.clip(rho - miss / (terms @ powers), -1, 1)
    return np.where(np.abs(miss) < 1e-9, rho, np.nan)


def _hermite_series(marginal: Marginal) -> Array:
    """Return the standardised quantity's orthonormal Hermite coefficients, from degree 1."""
    scores, projection = _hermite_projection()
    values = marginal.from_standard(scores.reshape(-1, *[1] * marginal.axes))
    coefficients = np.moveaxis(values, 0, -1) @ projection
    # A heavy tail has much of its variance beyond these degrees, or an infinite one.
    return np.asarray(coefficients / marginal.moments()[1][..., None])


@cache
def _hermite_projection() -> tuple[Array, Array]:
    scores, weights = hermegauss(40)
    norms = np.sqrt([float(factorial(degree)) for degree in range(24)])
    return scores, (weights[:, None] / weights.sum() * hermevander(scores, 23) / norms)[:, 1:]


def _cholesky(matrix: Array) -> Array:
    """Factor each matrix; one that is not positive definite gets a NaN diagonal."""
    size = matrix.shape[-1]
    usable = np.linalg.eigvalsh(np.nan_to_num(matrix, nan=2.0)).min(-1, initial=1.0) > 1e-10
    usable = usable[..., None, None]
    factor = np.linalg.cholesky(np.where(usable, matrix, np.eye(size)))
    return np.where(usable | (np.eye(size) == 0), factor, np.nan)
