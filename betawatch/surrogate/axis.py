"""One parameter's direction in a patch: where its nodes lie, and which polynomials join them."""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander
from numpy.polynomial.legendre import leggauss, legvander
from scipy.special import factorial

from betawatch.arrays import Array

Kind = Literal["normal", "bounded", "anchored"]
_ROOT_THREE = np.sqrt(3)


@dataclass(frozen=True)
class Axis:
    """Maps the parameter to a local coordinate t that has mean 0 and variance 1 on the patch.

    - "normal": t is linear in the standard normal score. Level l has 2l + 1 Gauss-Hermite nodes.
    - "bounded": t is linear in the parameter itself, with Gauss-Legendre nodes. In the score, β
      would level off towards each bound, which polynomials follow badly.
    - "anchored": level 0 is the one node ``anchor``, and level 1 has seven Gauss-Hermite nodes.
    """

    kind: Kind = "normal"
    centre: float = 0.0
    scale: float = 1.0
    anchor: float = 0.0

    def rule(self, level: int) -> tuple[Array, Array]:
        """Return the level's nodes in t, and weights that sum to 1."""
        if self.kind != "anchored":
            return _gauss(self.kind, 2 * level + 1)
        return _gauss("normal", 7) if level else (np.array([self.anchor]), np.ones(1))

    def basis(self, t: Array, degree: int) -> Array:
        """Return the orthonormal polynomials at t, shape (degree + 1, points)."""
        degrees = np.arange(degree + 1)
        if self.kind == "bounded":
            return np.asarray((legvander(t / _ROOT_THREE, degree) * np.sqrt(2 * degrees + 1)).T)
        return np.asarray((hermevander(t, degree) / np.sqrt(factorial(degrees))).T)

    def reach(self, degree: int) -> float:
        """Return how far out in t a polynomial of this degree may be believed."""
        if self.kind == "bounded":
            return float(_ROOT_THREE)
        return max(float(_gauss("normal", degree + 1)[0][-1]), 2.5)


@cache
def _gauss(kind: Kind, count: int) -> tuple[Array, Array]:
    nodes, weights = leggauss(count) if kind == "bounded" else hermegauss(count)
    nodes[np.abs(nodes) < 1e-12] = 0.0  # exactly, so that the levels share their centre
    return nodes * (_ROOT_THREE if kind == "bounded" else 1), weights / weights.sum()


@cache
def interpolation(kind: Kind, level: int) -> Array:
    """Return the matrix that turns values at a level's nodes into coefficients of the basis."""
    axis = Axis(kind)
    nodes, weights = axis.rule(level)
    return axis.basis(nodes, len(nodes) - 1) * weights
