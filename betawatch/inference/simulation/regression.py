"""β as a function of the parameters, from its noisy values at the nested rows.

A polynomial through the rows averages their noise. What it misses beyond that noise is taken from
the nearest row.
"""

from functools import cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy.special import log_ndtr

from betawatch.arrays import Array, Indices
from betawatch.inference.risk import compressed
from betawatch.inference.simulation.outcome import Cloud, Rows
from betawatch.model.compiled import CompiledModel
from betawatch.reliability.result import beta_error, beta_of
from betawatch.sampling.weights import normalise, weighted_quantiles

_OUT_OF_REACH = 10.5  # β of a row in which no failure was found
_FEWEST_ROWS, _MOST_TERMS, _MOST_DEGREE = 20, 130, 6
_NEIGHBOURS = 8
_SWING = 0.8  # of a lattice's weight in a half-sample; short of 1, so that every fit is determined


class RowFit:
    """``posterior`` gives the units, and the points at which β is wanted."""

    def __init__(self, model: CompiledModel, posterior: Cloud, rows: Rows, age: int) -> None:
        names = model.limit_state_names.union(*(model.read_by[k] for k in model.structure_channels))
        self._columns = [i for i, name in enumerate(model.parameters) if name in names] or [0]
        self._levels = 1 - np.array(model.analysis.quantiles or (0.5,))
        self._weights = weights = normalise(posterior.log_weights.ravel())
        self._centre = weights @ (theta := posterior.theta[:, self._columns])
        units = np.sqrt(weights @ (theta - self._centre) ** 2) + 1e-300
        correlation = np.cov(((theta - self._centre) / units).T, aweights=weights, ddof=0)
        factor = np.linalg.cholesky(correlation + 1e-10 * np.eye(len(units)))
        self._whiten = np.linalg.inv(factor).T / units[:, None]
        self._at = self._whitened(posterior.theta)

        usable = np.isfinite(beta := rows.betas(age))
        self._x = x = self._whitened(rows.theta[usable])
        beta, relative = beta[usable], np.minimum(rows.events[age].error[usable], 1.5)
        # The log of a noisy estimate is too low on average.
        rare = log_ndtr(-np.abs(beta)) + np.log1p(relative**2) / 4 * (np.abs(beta) > 1)
        sizes, reach = beta_of(rare), _OUT_OF_REACH
        if model.analysis.reliability == "monte_carlo":  # whose reach is only that of its points
            reach = sizes[sizes < reach].max(initial=0) or reach
        self._beta = beta = np.sign(beta) * np.minimum(sizes, reach)
        error = beta_error(log_ndtr(-np.abs(beta)), np.sqrt(np.log1p(relative**2)))
        self._noise, self._lattice = np.maximum(error, 0.005) ** 2, rows.replicate[usable]
        self._degree, self._trust = 0, np.ones(len(x))
        if len(x) >= _FEWEST_ROWS:
            remoteness = ((x**2).sum(axis=1) / (2 * len(units) + 4)) ** 2
            self._trust = trust = 1 / (self._noise + np.median(self._noise)) / (1 + remoteness)
            most = min(len(x) / 3, _MOST_TERMS)
            degrees = [d for d in range(_MOST_DEGREE + 1) if comb(len(units) + d, d) <= most]
            self._degree = min(degrees, key=lambda d: _held_out_miss(_powers(x, d), beta, trust))
        self._known = _powers(x, self._degree)
        self._coefficients = self._fitted(self._trust)

    def trend(self, theta: Array) -> Array:
        """Return the polynomial alone."""
        return np.asarray(_powers(self._whitened(theta), self._degree) @ self._coefficients)

    def order(self, theta: Array) -> Indices:
        """Sort points so that neighbours have much the same β. One parameter does so alone."""
        return np.argsort(self.trend(theta) if self._columns[1:] else theta[:, self._columns[0]])

    def over_posterior(self) -> tuple[Array, float]:
        """Return β at each point, and the standard error that the rows give its quantiles.

        That comes from balanced half-samples of the rows' eight lattices.
        """
        if len(self._x) < _FEWEST_ROWS:
            return np.zeros(len(self._at)), np.inf
        wanted = _powers(self._at, self._degree)
        neighbours = cache(lambda: _nearest(self._x, self._at))

        def predict(counts: Array) -> Array:
            coefficients = self._fitted(trust := counts * self._trust)
            beta, misses = wanted @ coefficients, self._beta - self._known @ coefficients
            real = 1 - 1.5 * (trust @ self._noise) / max(trust @ misses**2, 1e-300)
            if real > 0:
                first = (counts[neighbours()] >= 1).argmax(axis=1)
                beta += np.sqrt(real) * misses[neighbours()[np.arange(len(first)), first]]
            return np.asarray(beta)

        def quantiles(beta: Array) -> Array:
            return compressed(weighted_quantiles(beta, self._weights, self._levels))

        signs = [(-1) ** np.array([(k & i).bit_count() for i in range(8)]) for k in range(1, 8)]
        halves = [1 + side * _SWING * each[self._lattice] for each in signs for side in (1, -1)]
        spread = np.std([quantiles(predict(counts)) for counts in halves], axis=0) / _SWING
        return predict(np.ones(len(self._x))), float(spread.max())

    def _whitened(self, theta: Array) -> Array:
        return np.asarray((theta[:, self._columns] - self._centre) @ self._whiten)

    def _fitted(self, trust: Array) -> Array:
        root = np.sqrt(trust)
        return np.asarray(np.linalg.lstsq(self._known * root[:, None], self._beta * root)[0])


def _nearest(x: Array, at: Array) -> Indices:
    """Return the few rows of ``x`` that are nearest to each point, in order."""
    found = []
    for part in np.array_split(at, 16):
        distances = (x**2).sum(axis=1) - 2 * part @ x.T
        near = np.argpartition(distances, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
        order = np.take_along_axis(distances, near, axis=1).argsort(axis=1)
        found.append(np.take_along_axis(near, order, axis=1))
    return np.vstack(found)


def _powers(x: Array, degree: int) -> Array:
    columns = np.vstack([np.ones(len(x)), np.clip(x.T, -4, 4)])
    terms = np.array([*combinations_with_replacement(range(len(columns)), degree)], dtype=int)
    powers = np.ones((len(terms), len(x)))
    for factors in terms.T:
        powers *= columns[factors]
    return powers.T


def _held_out_miss(powers: Array, beta: Array, trust: Array) -> float:
    """Return the weighted square miss of each row by a fit to all the others."""
    basis, y = np.linalg.qr(powers * np.sqrt(trust)[:, None]).Q, beta * np.sqrt(trust)
    leverage = np.minimum((basis**2).sum(axis=1), 0.999)
    return float((((y - basis @ (basis.T @ y)) / (1 - leverage)) ** 2).sum())
