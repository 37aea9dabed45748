"""The likelihood of readings that measure a quantity, or that detect something or fail to."""

from collections.abc import Iterator

import numpy as np
from scipy.special import xlog1py, xlogy

from betawatch.arrays import Array
from betawatch.likelihood.condensed import Condensed
from betawatch.likelihood.pairs import correlation
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.regression import FEATURES, Regression
from betawatch.likelihood.summaries import Moments, Summary
from betawatch.likelihood.term import NORMAL, Term
from betawatch.likelihood.tightest import Tightest
from betawatch.likelihood.unknowns import Unknowns
from betawatch.model.compiled import CompiledModel
from betawatch.sampling.weights import weighted_quantiles


class Responses(Term):
    @property
    def is_sharp(self) -> bool:
        """Whether these are bounds with no noise, which either hold or do not."""
        return not (self.channel.noise or self.channel.detects)

    def _new_summary(self, model: CompiledModel) -> Summary:
        noise, source = self.channel.noise, self.channel.measures
        self._errors = noise or NORMAL
        if self.is_sharp:  # only the tightest bound counts
            if self.relation != "between" and not self.covariates:
                return Condensed(bins=4, audited=False)
            unknowns = Unknowns(model, self.channels)
            return Tightest(self._excess_of_rows, unknowns) if unknowns.is_cheap else Summary()
        is_normal = self.relation == "equal" and noise is not None and not noise.freedom
        if not (self.covariates or self.lag or self.relation == "between"):
            return Moments([False]) if is_normal else Condensed(bins=256 if noise else 4)
        is_formula = isinstance(source, str) and self.channel.at is None
        if not (noise and is_normal and (is_formula or not self.covariates)):
            return self._regression_or_coreset(model, None)
        std = f"({noise.std}\n) * abs({source}\n)" if noise.relative else str(noise.std)
        return self._regression_or_coreset(model, (str(source), std))

    def _normal(self, at: ParameterBatch) -> tuple[Array, Array]:
        quantity = at.response(self.channels[0])
        return quantity, self._errors.scale(at.scope, quantity)

    def _score(self, at: ParameterBatch, values: Array) -> Array:
        quantity, scale = self._normal(at)
        return (values - quantity) / scale

    def _log_slope(self, at: ParameterBatch, values: Array, scores: Array) -> Array:
        return -np.log(self._normal(at)[1])

    def _log_densities(self, at: ParameterBatch, columns: Array) -> Array:
        if self.channel.detects:
            chance = np.clip(at.response(self.channels[0]), 0, 1)
            return np.asarray(xlogy(columns[0], chance) + xlog1py(1 - columns[0], -chance))
        if not (noise := self.channel.noise):
            return np.where(self._excess(at, columns) <= 0, 0.0, -np.inf)
        return noise.log_chance(*self._normal(at), *self._ends(columns))

    def violation(self, at: ParameterBatch) -> Array:
        """Return how far each point is from meeting sharp bounds, which shows a search the way."""
        worst = np.zeros(at.count)
        for rows, _ in self.summary.parts(at.count):
            worst = np.maximum(worst, self._excess_of_rows(at, rows).max(axis=0))
        return np.asarray(worst / (np.abs(self.summary.rows[:, -1]).max() or 1))

    def residuals(self, at: ParameterBatch) -> Array:
        """Return terms, shape (terms, points), whose squares sum to about −2 log likelihood.

        They only guide a simulation, whose weights correct for the rest.
        """
        found, nu = [], self._errors.freedom
        for z, weights in self._standardised(at):
            count = weights[:, None]
            if nu:
                spread = nu + 3 - 3 / np.maximum(count, 1) if self._is_plain else nu
                z = np.sign(z) * np.sqrt((nu + 1) * np.log1p(z * z / spread))
            found.append(np.broadcast_to(z * np.sqrt(count), (len(count), at.count)))
        return np.concatenate(found)

    def log_scatter(self, at: ParameterBatch) -> Array:
        """Return about what the readings' scatter alone says of a noise that is a parameter."""
        noise, summary = self._errors, self.summary
        if self.covariates or not noise.scale(at.scope).ndim:
            return np.zeros(at.count)
        total = np.log(noise.scale(at.scope))
        if isinstance(summary, Regression):
            (ones, values), weights = summary.rows[:, FEATURES:].T, summary.weights
            centre = weights @ (ones * values) / (weights @ ones**2)
            squares, scale = weights @ (values - centre * ones) ** 2, noise.scale(at.scope, centre)
            return np.asarray(total - squares / (2 * scale**2) - weights.sum() * np.log(scale))
        scale = noise.scale(at.scope, centre := self._centre[0])
        for rows, weights in summary.parts(at.count):
            values = rows[:, -1:]
            if self.lag:
                rho, variance = correlation(rows[:, :1])
                values = centre + (values - centre - rho * (rows[:, 1:2] - centre)) / variance**0.5
            total = total + weights @ noise.log_chance(centre, scale, values, None)
        return np.asarray(total)

    @property
    def _is_plain(self) -> bool:
        return not (self.covariates or self.lag)

    def _standardised(self, at: ParameterBatch) -> Iterator[tuple[Array, Array]]:
        """Yield residuals in units of the noise, shape (rows, points), with their weights."""
        summary = self.summary
        if isinstance(summary, Regression):
            # A row with no features holds only the scatter, which shows no way to a better fit.
            rows = summary.rows[:, FEATURES:]
            kept = rows[:, :-1].any(axis=1) | (np.arange(len(rows)) == 0)
            yield rows[kept] @ self._regression_table(at)[0], summary.weights[kept]
        elif self._is_plain:
            yield self._gap(at, self._centre[0]), summary.weights.sum(keepdims=True)
        else:
            for rows, weights in summary.parts(at.count):
                here, (values,) = self._later(at, rows)
                if self.lag:
                    mean, std = self._predicted(at, rows)
                    yield (self._score(here, values) - mean) / std, weights
                else:
                    yield self._gap(here, values), weights

    def _gap(self, at: ParameterBatch, values: Array) -> Array:
        quantity, noise = at.response(self.channels[0]), self._errors
        if noise.relative:  # a difference of logs, which stays defined through zero
            small = np.abs(values) / 10 + 1e-300
            quantity, values = np.arcsinh(quantity / small), np.arcsinh(values / small)
        return (quantity - values) / noise.scale(at.scope)

    @property
    def _centre(self) -> Array:
        """The readings' mean or, if they may stray, their median; shape (1, 1, 1)."""
        values, weights = self.summary.rows[:, -1], self.summary.weights
        if isinstance(self.summary, Moments):
            return np.full((1, 1, 1), weights @ values / weights.sum())
        return np.full((1, 1, 1), weighted_quantiles(values, weights, weights.sum() / 2))

    def _excess_of_rows(self, at: ParameterBatch, rows: Array) -> Array:
        return self._excess(*self._placed(at, rows))

    def _excess(self, at: ParameterBatch, columns: Array) -> Array:
        quantity, (low, high) = at.response(self.channels[0]), self._ends(columns)
        assert high is not None
        return np.asarray(np.fmax(low - quantity, quantity - high))
