"""One factor of the likelihood: readings of one kind, on like channels or on correlated ones."""

from abc import ABC, abstractmethod
from functools import reduce
from operator import iadd
from typing import Literal, Self

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.coreset import Coreset
from betawatch.likelihood.linear import LinearForm
from betawatch.likelihood.pairs import Lag, correlation, moments_within
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.regression import FEATURES, LOG_JACOBIAN, Regression
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import Pieces, Summary
from betawatch.likelihood.unknowns import Unknowns
from betawatch.model.compiled import CompiledModel
from betawatch.model.marginals import LOG_ROOT_TWO_PI
from betawatch.model.noise import Noise

Relation = Literal["equal", "above", "below", "between"]
NORMAL = Noise(std=1.0)


class Term(Stored, ABC):
    """Its readings have the covariates, then each channel's value or the two ends of "between".

    With a ``lag`` they come in pairs, and "between" stands for all pairs that have a bound. They
    are kept in ``pieces``. A change of one piece, or of its weight, leaves what a batch knows of
    the others valid.
    """

    pieces: Pieces = ()
    withheld: Pieces = ()  # what a cautious weight leaves out, though it may be due
    is_constant = False  # whether it is the same at every point, and so no part of an update
    _errors = NORMAL  # the distribution of what a score does not owe to the one before it
    _summary: Summary | None = None

    def __init__(
        self, model: CompiledModel, relation: Relation, channels: tuple[str, ...], lag: Lag = ""
    ) -> None:
        self.relation, self.channels, self.lag = relation, channels, lag
        self.key, self.channel = (relation, channels, lag), model.channels[channels[0]]
        self.on_structure = channels[0] in model.structure_channels
        self.covariates = list(dict.fromkeys(k for c in channels for k in model.covariates[c]))
        self.empty = self._new_summary(model)

    @abstractmethod
    def _new_summary(self, model: CompiledModel) -> Summary: ...

    @abstractmethod
    def _log_densities(self, at: ParameterBatch, columns: Array) -> Array:
        """Take columns of shape (columns, rows, 1); return what broadcasts to (rows, points)."""

    @abstractmethod
    def _score(self, at: ParameterBatch, values: Array) -> Array:
        """Return readings on the scale on which their errors are correlated."""

    @abstractmethod
    def _log_slope(self, at: ParameterBatch, values: Array, scores: Array) -> Array:
        """Return the log derivative of ``_score``."""

    @abstractmethod
    def _normal(self, at: ParameterBatch) -> tuple[Array, Array]:
        """Return the mean and standard deviation of normal readings, or those of their logs."""

    def _regression_or_coreset(
        self, model: CompiledModel, formulas: tuple[str, str] | None, *, in_logs: bool = False
    ) -> Summary:
        """Take the formulas of ``_normal``, if the readings are normal and these are known."""
        given = formulas if self.covariates else None
        if formulas and (form := LinearForm(model, self.channels[0], given, in_logs)):
            return Regression(form, self.lag)
        return Coreset(self, Unknowns(model, self.channels))

    def of(self, pieces: Pieces, withheld: Pieces = ()) -> Self:
        return self.copy(pieces=pieces, withheld=withheld, _summary=None)

    def take(self, readings: Array) -> Self:
        return self.of(((1.0, self.merged().take(readings, np.ones(len(readings)))),))

    def merged(self) -> Summary:
        return self.empty.merge(self.pieces)

    @property
    def summary(self) -> Summary:
        """All of its pieces as one, in few rows."""
        if self._summary is None:
            self._summary = self.merged().shortest()
        return self._summary

    def in_full(self) -> Self:
        return self.copy(_summary=self.merged())

    def log_likelihood(self, at: ParameterBatch) -> Array:
        # Pieces pay only on a batch that is used again, and only if their merged summary is long.
        known: dict[Summary, Array] = at.cache.get(self.key, {})
        if known and len(self.pieces) > 1 and self.empty.fewest is None:
            pieces = tuple((weight, each.shortest()) for weight, each in self.pieces)
        else:
            pieces = ((1.0, self.summary),)
        at.cache[self.key] = found = {each: self._evaluate(at, each, known) for _, each in pieces}
        return reduce(iadd, (weight * found[each] for weight, each in pieces))

    def summary_gap(self, at: ParameterBatch) -> Array | None:
        """Estimate the true log-likelihood less that of the summary. None if that is exact."""
        summary, pieces = self.summary, self.withheld
        if summary.sample:
            pieces = (*pieces, *summary.sample, (-1.0, summary))
        if self.lag and self.relation == "between":
            # Taking a bound's score as normal errs by a part of the order of ρ².
            low, high = summary.rows[:, len(self.covariates) + 1 :].T[:2]
            doubt = correlation(summary.rows[:, 0])[0] ** 2 / 4 * (low < high)
            if doubt.any():
                pieces = (*pieces, (-1.0, summary.copy(weights=doubt * summary.weights)))
        parts = [weight * self._evaluate(at, each, {}) for weight, each in pieces]
        return reduce(iadd, parts) if parts else None

    def log_densities(self, at: ParameterBatch, rows: Array, shares: Array | None = None) -> Array:
        """Return those of a summary's rows, in a form that broadcasts to (rows, points).

        ``shares`` stand in for the pairs' own.
        """
        if isinstance(self.empty, Regression):
            table, log_scale = self._regression_table(at)
            scores = rows[:, FEATURES:] @ table
            return np.asarray(rows[:, LOG_JACOBIAN, None] - log_scale - 0.5 * scores * scores)
        if not self.lag:
            return self._log_densities(*self._placed(at, rows))
        mean, std = self._predicted(at, rows, shares)
        here, values = self._later(at, rows)
        low = self._score(here, values[0])
        density = self._errors.log_chance(mean, std, low, None)
        density = density + self._log_slope(here, values[0], low)
        if self.relation == "equal":
            return density
        chance = self._errors.log_chance(mean, std, low, self._score(here, values[1]))
        return np.where(values[0] == values[1], density, chance)

    def deviations(self, at: ParameterBatch, rows: Array) -> Array:
        """Return how far each row's last reading is from its median, shape (rows, points)."""
        here, values = self._later(at, rows)
        return np.broadcast_to(self._deviation(here, values[0]), (len(rows), at.count))

    def covariates_in(self, rows: Array) -> Array:
        first = (rows.shape[1] + 1) // 2 if self.lag else 0
        return rows[:, first : first + len(self.covariates)]

    def _deviation(self, at: ParameterBatch, values: Array) -> Array:
        """Like a score, but defined beyond the support too."""
        return self._score(at, values)

    def _evaluate(self, at: ParameterBatch, summary: Summary, known: dict[Summary, Array]) -> Array:
        """Evaluate only the rows that follow those of a summary which the batch has seen."""
        if summary in known:
            return known[summary]
        start = next(filter(summary.extends, known), None)
        total, first = (known[start], len(start.weights)) if start else (np.zeros(at.count), 0)
        for rows, weights in summary.parts(at.count, first):
            total = total + weights @ self.log_densities(at, rows)
        return total

    def _regression_table(self, at: ParameterBatch) -> tuple[Array, Array]:
        """Return the matrix that maps features and a value to a score, and the log normaliser."""
        assert isinstance(self.empty, Regression)
        if (key := self.channels[0]) not in at.cache:
            given = self.empty.form.coefficients(at.scope) if self.covariates else self._normal(at)
            *coefficients, scale = (np.broadcast_to(each, at.count) for each in given)
            scale = np.where(scale > 0, scale, np.nan)
            table = np.array([*(-each for each in coefficients), np.ones(at.count)]) / scale
            at.cache[key] = table, np.log(scale) + LOG_ROOT_TWO_PI
        table, log_scale = at.cache[key]
        return table, log_scale

    def _predicted(
        self, at: ParameterBatch, rows: Array, shares: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the mean and spread of each pair's later score, given the earlier reading."""
        rho, variance = correlation(rows[:, :1] if shares is None else shares)
        here, values = self._placed(at, rows[:, 1 : (rows.shape[1] + 1) // 2])
        earlier = self._score(here, values[0])
        if self.relation != "equal":
            earlier, unknown = moments_within(earlier, self._score(here, values[1]))
            variance = variance + rho * rho * unknown
        return rho * earlier, np.sqrt(variance)

    def _later(self, at: ParameterBatch, rows: Array) -> tuple[ParameterBatch, Array]:
        return self._placed(at, rows[:, (rows.shape[1] + 1) // 2 :] if self.lag else rows)

    def _placed(self, at: ParameterBatch, readings: Array) -> tuple[ParameterBatch, Array]:
        """Return the batch at the readings' covariates, and their other columns."""
        columns = readings.T[:, :, None]
        given = dict(zip(self.covariates, columns, strict=False))
        return at.given(given), columns[len(given) :]

    def _ends(self, columns: Array) -> tuple[Array, Array | None]:
        """Return the range that each reading lies in, or the reading and None."""
        if self.relation == "equal":
            return columns[0], None
        low = np.asarray(-np.inf) if self.relation == "below" else columns[0]
        return low, np.asarray(np.inf) if self.relation == "above" else columns[-1]
