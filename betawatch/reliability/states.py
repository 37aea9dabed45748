"""Chances for the states of discrete variables that have too many combinations to be summed.

A shifted normal tilts them only at the price of very uneven weights. So each component of a
sampler has chances of its own for each variable's states, fitted by the cross-entropy method.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri, xlogy

from betawatch.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class StateChances:
    """A continuous variable has one certain state, and keeps its score."""

    steps: Array  # (runs, variables, states - 1), the scores between states
    own: Array  # (runs, variables, states), their probabilities
    chances: Array  # (runs, components, variables, states)

    @classmethod
    def tempered(cls, steps: Array, powers: Array) -> Self:
        """Give each component the states' probabilities to one of these powers."""
        own = np.diff(ndtr(steps), prepend=0, append=1)
        chances = own[:, None] ** powers[:, None, None]
        return cls(steps, own, chances / chances.sum(axis=3, keepdims=True))

    @property
    def is_discrete(self) -> Mask:
        return np.asarray((self.own > 0).sum(axis=2) > 1)

    def draw(self, z: Array, runs: Indices, components: Indices) -> Array:
        """Turn the standard normal scores of discrete variables into those of drawn states."""
        steps = ndtri(self.chances[runs].cumsum(axis=3)[..., :-1].clip(max=1))
        states = (z[..., None] > steps[np.arange(len(runs))[:, None], components]).sum(axis=3)
        middles = ndtri((self.own.cumsum(axis=2) - self.own / 2)[runs].clip(1e-300, 1 - 1e-16))
        scores = np.take_along_axis(middles, states.transpose(0, 2, 1), axis=2).transpose(0, 2, 1)
        return np.where(self.is_discrete[runs, None], scores, z)

    def _indicators(self, z: Array, runs: Indices) -> Array:
        """Return 1 for the states that each point is in, shape (runs, points, all states)."""
        states = (z[..., None] > self.steps[runs, None]).sum(axis=3, keepdims=True)
        return np.asarray(states == np.arange(self.own.shape[2]), float).reshape(*z.shape[:2], -1)

    def log_ratios(self, z: Array, runs: Indices) -> Array:
        """Return the log of the chances over the probabilities: (runs, components, points)."""
        logs = np.log((self.chances[runs] + 1e-100) / (self.own[runs, None] + 1e-100))
        return logs.reshape(*logs.shape[:2], -1) @ self._indicators(z, runs).transpose(0, 2, 1)

    def refit(self, z: Array, weights: Array, trust: Array) -> Self:
        """``weights`` has shape (runs, components, points), and sums to 1 or 0 over the points."""
        seen = (weights @ self._indicators(z, np.arange(len(z)))).reshape(self.chances.shape)
        chances = self.chances + trust[..., None] / 2 * (seen - self.chances)
        return replace(self, chances=chances / chances.sum(axis=3, keepdims=True))

    def distances(self) -> Array:
        """Return for each variable the shift of a normal that would diverge as much."""
        divergence = xlogy(self.chances, self.chances / (self.own[:, None] + 1e-100)).sum(axis=3)
        return np.asarray(np.sqrt(2 * np.maximum(divergence, 0)))
