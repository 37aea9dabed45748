"""Mixtures of normal or Student-t distributions, as proposals for importance sampling."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import gammaincinv, gammaln, ndtri

from betawatch.arrays import Array
from betawatch.sampling.lattice import uniform_points
from betawatch.sampling.weights import effective_size, log_sum, resample


def log_standard_normal(u: Array) -> Array:
    return np.asarray(-0.5 * (np.einsum("...i,...i", u, u) + u.shape[-1] * np.log(2 * np.pi)))


@dataclass(frozen=True)
class Mixture:
    """Component k is ``means[k] + factors[k] @ z``, where z is standard normal or Student-t."""

    shares: Array  # (components,)
    means: Array  # (components, dimension)
    factors: Array  # (components, dimension, dimension)
    freedom: float = np.inf

    @classmethod
    def around(cls, means: Array, shares: Array | None = None) -> Self:
        """Return unit normals at the given points."""
        count, dimension = means.shape
        shares = np.ones(count) if shares is None else shares
        return cls(shares / shares.sum(), means, np.tile(np.eye(dimension), (count, 1, 1)))

    @staticmethod
    def fit(points: Array, components: int, *, steps: int = 4) -> "Mixture":
        """Return a normal mixture that is fitted to equally weighted points."""
        equal = np.full(len(points), 1 / len(points))
        return cluster(points, equal, components).refit(points, equal, steps=steps)

    def blend(self, other: "Mixture", share: float) -> Self:
        """Return the mixture in which ``other`` has this share."""
        return replace(
            self,
            shares=np.concatenate([(1 - share) * self.shares, share * other.shares]),
            means=np.concatenate([self.means, other.means]),
            factors=np.concatenate([self.factors, other.factors]),
        )

    def draw(self, about: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return one replicate of lattice points, and the log density that they follow."""
        parts = [
            mean + self._standard_points(round(about * share), rng) @ factor.T
            for share, mean, factor in zip(self.shares, self.means, self.factors, strict=True)
        ]
        points = np.concatenate(parts)
        drawn = np.array([len(part) for part in parts]) / len(points)
        return points, log_sum(self._log_components(points) + np.log(drawn)[:, None], axis=0)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent random points."""
        z = rng.standard_normal((count, self.means.shape[1]))
        if np.isfinite(self.freedom):
            z /= np.sqrt(rng.chisquare(self.freedom, (count, 1)) / self.freedom)
        components = rng.choice(len(self.shares), count, p=self.shares)
        for k, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            z[components == k] = mean + z[components == k] @ factor.T
        return z

    def log_density(self, points: Array) -> Array:
        return log_sum(self._log_components(points) + np.log(self.shares)[:, None], axis=0)

    def _standard_points(self, about: int, rng: np.random.Generator) -> Array:
        dimension = self.means.shape[1]
        if np.isinf(self.freedom):
            return ndtri(uniform_points(about, dimension, rng))
        cube = uniform_points(about, dimension + 1, rng)
        # The radius matters next after the first axis, so it takes the second-best coordinate.
        squared = 2 * gammaincinv(self.freedom / 2, cube[:, 1:2]) / self.freedom
        return np.asarray(ndtri(np.delete(cube, 1, axis=1)) / np.sqrt(squared))

    def _log_components(self, points: Array) -> Array:
        """Return each component's log density, shape (components, points)."""
        dimension, nu = points.shape[1], self.freedom
        inverses, logs = np.linalg.inv(self.factors), []
        for mean, inverse in zip(self.means, inverses, strict=True):
            z = (points - mean) @ inverse.T
            if np.isinf(nu):
                logs.append(log_standard_normal(z))
            else:
                constant = gammaln((nu + dimension) / 2) - gammaln(nu / 2)
                kernel = (nu + dimension) * np.log1p(np.einsum("ij,ij->i", z, z) / nu)
                logs.append(constant - 0.5 * (kernel + dimension * np.log(nu * np.pi)))
        return np.asarray(np.array(logs) + np.linalg.slogdet(inverses)[1][:, None])

    def refit(self, points: Array, weights: Array, *, steps: int = 4, smooth: bool = False) -> Self:
        """Move the components to weighted points by expectation-maximisation.

        With ``smooth``, whatever sampling noise could explain is fitted as a round normal
        distribution, which is what makes a hundred dimensions workable.
        """
        points, weights, mixture = points[weights > 0], weights[weights > 0], self
        for _ in range(steps):
            logs = mixture._log_components(points) + np.log(mixture.shares)[:, None]
            masses = weights * np.exp(logs - log_sum(logs, axis=0))
            shares = masses.sum(axis=1)
            kept = np.flatnonzero(shares > 1e-4)
            fits = [
                _fit_component(points, masses[k] / shares[k], mixture.factors[k], smooth)
                for k in kept
            ]
            means, factors = (np.array(part) for part in zip(*fits, strict=True))
            mixture = replace(self, shares=shares[kept], means=means, factors=factors)
        return replace(mixture, shares=mixture.shares / mixture.shares.sum())


def _fit_component(points: Array, weights: Array, old: Array, smooth: bool) -> tuple[Array, Array]:
    size, dimension = effective_size(weights), points.shape[1]
    mean = weights @ points
    spread = (points - mean).T * weights @ (points - mean)
    memory = 3 / (3 + size)  # a component that few points support keeps its old shape
    variances, axes = np.linalg.eigh((1 - memory) * spread + memory * old @ old.T)
    if smooth and dimension > 4:
        # Marchenko and Pastur's band holds the eigenvalues of pure noise.
        typical, band = float(np.mean(variances[1:-1])), 1.3 * np.sqrt(dimension / size)
        noise = np.abs(np.sqrt(np.abs(variances) / typical) - 1) < band
        variances = np.where(noise, typical, variances)
        mean = np.where(mean**2 * size > 4 * np.diag(spread) * (dimension > 20), mean, 0)
    return mean, axes * np.sqrt(np.maximum(variances, 1e-16 * variances[-1]))


def cluster(points: Array, weights: Array, count: int) -> Mixture:
    """Return a first guess for ``refit``: components on points that lie far from each other."""
    mean = weights @ points
    spread = (points - mean).T * weights @ (points - mean)
    variances, axes = np.linalg.eigh(spread)
    factor = axes * np.sqrt(np.maximum(variances, 1e-16 * variances[-1] + 1e-300))
    candidates = points[resample(weights, 40 * count)]
    centres, distances = [], np.linalg.norm(candidates - mean, axis=1)
    for k in range(count):
        centres.append(candidates[distances.argmax()])
        to_new = np.linalg.norm(candidates - centres[-1], axis=1)
        distances = np.minimum(distances, to_new) if k else to_new
    return Mixture(np.full(count, 1 / count), np.array(centres), np.tile(factor, (count, 1, 1)))
