"""An importance density that is fitted to a pilot's points, in the few directions that matter.

Markov chains supply the points, as in Au and Beck, "A new adaptive importance sampling scheme for
reliability calculations". The fit itself evaluates next to nothing, and each run may have an
integrand of its own.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.sampling.integrand import Integral, Integrand
from betawatch.sampling.mixture import Mixture, log_standard_normal
from betawatch.sampling.weights import log_sum

_MOST_DIRECTIONS = 12  # in which a mixture is fitted; the others stay standard normal
_MOST_POINTS = 4096
_COMPONENTS = 4
_DEFENSIVE_SHARE = 0.3


@dataclass(frozen=True)
class SubspaceDensity:
    basis: Array  # (dimension, directions)
    offsets: Array  # (runs, 1, directions)
    mixture: Mixture | None  # None for the standard normal itself

    @classmethod
    def standard(cls, integrand: Integrand) -> Self:
        return cls(np.zeros((integrand.dimension, 0)), np.zeros(0), None)

    @classmethod
    def fit(cls, integrand: Integrand, pilot: Integral) -> Self:
        basis = _directions(integrand, pilot.z)
        y = pilot.z @ basis
        # Runs of different integrals have their points elsewhere, though of much the same shape.
        offsets = y.mean(axis=1, keepdims=True) * (not integrand.is_replicated)
        points = (y - offsets)[np.isfinite(pilot.log_mass)].reshape(-1, basis.shape[1])
        points = points[:: len(points) // _MOST_POINTS + 1]
        fitted = Mixture.fit(points, _COMPONENTS, steps=8)
        narrow = replace(fitted, factors=1.1 * fitted.factors, freedom=12.0)
        # Unit normals keep the weights bounded in the directions where the event is open.
        wide = Mixture.around(fitted.means, fitted.shares)
        return cls(basis, offsets, narrow.blend(wide, _DEFENSIVE_SHARE))

    def draw(self, runs: Indices, points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        z = rng.standard_normal((len(runs), points, len(self.basis)))
        if self.mixture:
            y = self.mixture.sample(len(runs) * points, rng).reshape(len(runs), points, -1)
            z += (y + self.offsets[runs] - z @ self.basis) @ self.basis.T
        return z, self.log_ratio(z, runs)

    def log_ratio(self, z: Array, runs: Indices) -> Array:
        """Return the log of the standard normal density over this one."""
        if not self.mixture:
            return np.zeros(z.shape[:2])
        y = z @ self.basis
        log_density = self.mixture.log_density((y - self.offsets[runs]).reshape(-1, y.shape[2]))
        return log_standard_normal(y) - log_density.reshape(z.shape[:2])

    def second_moment(self, integrand: Integrand, held_out: Integral) -> Array:
        """Return 1 + each run's relative variance for one point, judged at a pilot's points.

        The density's own points would never show a region that it has missed.
        """
        z, batches = held_out.z, integrand.batches(held_out.z.shape[1])
        logs = np.vstack([batch(z[batch.runs]).log_weight for batch in batches])
        with np.errstate(all="ignore"):
            total = log_sum(logs + self.log_ratio(z, integrand.runs))
            return np.asarray(np.exp(total - held_out.log_mass) / z.shape[1])


def _directions(integrand: Integrand, z: Array) -> Array:
    """Return those along which the weight and the margin change most."""
    if integrand.dimension <= _MOST_DIRECTIONS:
        return np.eye(integrand.dimension)
    some = integrand.take(slice(None, None, max(len(z) // 16, 1)))
    slopes = np.vstack([*some.gradients(z[:, 0]), z.mean(axis=(0, 1))])
    slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 0.1)
    _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
    return np.asarray(directions[: max(min((sizes > 0.05).sum(), _MOST_DIRECTIONS), 1)].T)
