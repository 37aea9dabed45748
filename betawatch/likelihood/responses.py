"""The likelihood of readings that measure a quantity, or that detect something or fail to."""

from collections.abc import Iterator
from copy import copy

import numpy as np
from scipy.special import xlog1py, xlogy

from betawatch.arrays import Array
from betawatch.likelihood.cells import Cells
from betawatch.likelihood.linear import LinearForm
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.summaries import Condensed, Moments, Regression, Summary
from betawatch.likelihood.term import Term
from betawatch.model.compiled import CompiledModel


class Responses(Term):
    @property
    def is_sharp(self) -> bool:
        """Whether these are bounds with no noise, which either hold or do not."""
        return not (self.channel.noise or self.channel.detects)

    def _new_summary(self, model: CompiledModel) -> Summary:
        noise = self.channel.noise
        if self.relation == "between" or (self.covariates and self.is_sharp):
            return Summary()
        is_parabola = self.relation == "equal" and noise is not None and not noise.freedom
        if self.covariates:
            if noise and is_parabola and not noise.relative:
                is_steady = not model.reach([noise.std]) & {*self.covariates}
                if is_steady and (form := LinearForm(model, self.channels[0])):
                    return Regression(form)
            relative = bool(noise and noise.relative and self.relation == "equal")
            return Cells(
                len(self.covariates), [False], bin_values=not is_parabola, relative=relative
            )
        if is_parabola:
            return Moments([False])
        return Condensed(bins=256 if noise else 4)

    def _parts(
        self, at: ParameterBatch, summary: Summary, first: int = 0
    ) -> Iterator[tuple[ParameterBatch, Array, Array]]:
        if not isinstance(summary, Regression):
            yield from super()._parts(at, summary, first)
            return
        if (key := self.channels[0]) not in at.cache:
            at.cache[key] = summary.form.coefficients(at.scope, at.count)
        for columns, weights in summary.parts(at.count, first):
            here = copy(at)
            here.responses = {key: columns[:-1, :, 0].T @ at.cache[key]}
            yield here, columns[-1:], weights

    def _log_densities(self, at: ParameterBatch, columns: Array) -> Array:
        if self.channel.detects:
            chance = np.clip(at.response(self.channels[0]), 0, 1)
            return np.asarray(xlogy(columns[0], chance) + xlog1py(1 - columns[0], -chance))
        if not (noise := self.channel.noise):
            return np.where(self._excess(at, columns) <= 0, 0.0, -np.inf)
        quantity = at.response(self.channels[0])
        return noise.log_chance(quantity, noise.scale(at.scope, quantity), *self._ends(columns))

    def violation(self, at: ParameterBatch) -> Array:
        """Return how far each point is from meeting sharp bounds, which shows a search the way."""
        worst = np.zeros(at.count)
        for here, columns, _ in self._parts(at, self.summary):
            worst = np.maximum(worst, self._excess(here, columns).max(axis=0))
        return np.asarray(worst / (np.abs(self.summary.rows[:, -1]).max() or 1))

    def residuals(self, at: ParameterBatch) -> Array:
        """Return terms, shape (terms, points), whose squares sum to about −2 log likelihood.

        They only guide a simulation, whose weights correct for the rest.
        """
        noise = self.channel.noise
        assert noise is not None
        parts = (
            self._parts(at, self.summary)
            if self.covariates
            else [(at, self._centre, self.summary.weights.sum(keepdims=True))]
        )
        found = []
        for here, (value,), weights in parts:
            quantity, count = here.response(self.channels[0]), weights[:, None]
            gap = quantity - value
            if noise.relative:  # a difference of logs, which stays defined through zero
                small = np.abs(value) / 10 + 1e-300
                gap = np.arcsinh(quantity / small) - np.arcsinh(value / small)
            z = gap / noise.scale(here.scope)
            if nu := noise.freedom:
                z = np.sign(z) * np.sqrt(
                    (nu + 1) * np.log1p(z * z / (nu + 3 - 3 / np.maximum(count, 1)))
                )
            found.append(np.broadcast_to(z * np.sqrt(count), (len(count), at.count)))
        return np.concatenate(found)

    def log_scatter(self, at: ParameterBatch) -> Array:
        """Return about what the readings' scatter alone says of a noise that is a parameter."""
        noise = self.channel.noise
        if self.covariates or not noise or not noise.scale(at.scope).ndim:
            return np.zeros(at.count)
        centre = self._centre[0]
        scale, total = noise.scale(at.scope, centre), np.log(noise.scale(at.scope))
        for columns, weights in self.summary.parts(at.count):
            total = total + weights @ noise.log_chance(centre, scale, columns[0], None)
        return np.asarray(total)

    @property
    def _centre(self) -> Array:
        """The readings' mean or, if they may stray, their median; shape (1, 1, 1)."""
        values, weights = self.summary.rows[:, 0], self.summary.weights
        if isinstance(self.summary, Moments):
            return np.full((1, 1, 1), weights @ values / weights.sum())
        order = np.argsort(values)
        levels = weights[order].cumsum() - weights[order] / 2
        return np.full((1, 1, 1), np.interp(weights.sum() / 2, levels, values[order]))

    def _excess(self, at: ParameterBatch, columns: Array) -> Array:
        quantity, (low, high) = at.response(self.channels[0]), self._ends(columns)
        assert high is not None
        return np.asarray(np.fmax(low - quantity, quantity - high))
