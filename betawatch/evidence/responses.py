"""The likelihood of readings that measure a quantity, or that detect something or fail to."""

import numpy as np
from scipy.special import xlog1py, xlogy

from betawatch.arrays import Array
from betawatch.evidence.hypotheses import Hypotheses
from betawatch.evidence.summaries import Condensed, Moments, Summary
from betawatch.evidence.term import Term
from betawatch.model.model import Model


class Responses(Term):
    @property
    def is_sharp(self) -> bool:
        """Whether these are bounds with no noise, which either hold or do not."""
        return not (self.channel.noise or self.channel.detects)

    def _new_summary(self, model: Model) -> Summary:
        noise = self.channel.noise
        if self.relation == "between":
            return Summary()
        if self.relation == "equal" and noise and not noise.freedom:
            return Moments([False])
        return Condensed(bins=256 if noise else 4)

    def _log_densities(self, at: Hypotheses, columns: Array) -> Array:
        if self.channel.detects:
            chance = np.clip(at.response(self.channels[0]), 0, 1)
            return np.asarray(xlogy(columns[0], chance) + xlog1py(1 - columns[0], -chance))
        if not (noise := self.channel.noise):
            return np.where(self._excess(at, columns) <= 0, 0.0, -np.inf)
        quantity = at.response(self.channels[0])
        return noise.log_chance(quantity, noise.scale(at.scope, quantity), *self._ends(columns))

    def violation(self, at: Hypotheses) -> Array:
        """Return how far each point is from meeting sharp bounds, which shows a search the way."""
        worst = np.zeros(at.count)
        for columns, _ in self.summary.parts(at.count):
            worst = np.maximum(worst, self._excess(at, columns).max(axis=0))
        return np.asarray(worst / (np.abs(self.summary.rows).max() or 1))

    def _excess(self, at: Hypotheses, columns: Array) -> Array:
        quantity, (low, high) = at.response(self.channels[0]), self._ends(columns)
        assert high is not None
        return np.asarray(np.fmax(low - quantity, quantity - high))
