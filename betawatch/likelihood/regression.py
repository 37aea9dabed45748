"""Sufficient statistics for normal errors about a linear form, independent or correlated."""

from collections import Counter
from collections.abc import Callable
from typing import Self

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.linear import LinearForm
from betawatch.likelihood.pairs import Lag, correlation
from betawatch.likelihood.summaries import SPARE_ROWS, Summary

LAG, LOG_JACOBIAN, FEATURES = 0, 1, 2
_MOST_CLASSES = 32  # of gaps, which are an eighth of an octave wide unless that makes more


class Regression(Summary):
    """Rows of the lag, the log Jacobian, the features and the value, with the readings' sums.

    Those are the sums of the first two columns, and of the products of the others. The rows are
    the triangular factor of least squares, which keeps the digits that such sums would lose.

    A pair whose share is known is whitened into one row: (later − ρ earlier) / √(1 − ρ²). One with
    a gap keeps the columns of both readings, and is summed only with pairs of much the same gap.
    """

    def __init__(self, form: LinearForm, lag: Lag) -> None:
        self.form, self._lag = form, lag
        self.fewest = (len(form) + 1) * (2 if lag == "gap" else 1)
        self.limit = self.fewest + SPARE_ROWS

    def take(self, readings: Array, weights: Array) -> Self:
        if not self._lag:
            rows = np.concatenate((np.ones((len(weights), 1)), self.form(readings)), axis=1)
            return self.add(rows, weights)
        both = self.form(readings[:, 1:].reshape(2 * len(weights), -1))
        rows = np.concatenate((readings[:, :1], both[1::2, :1], both[::2, 1:], both[1::2, 1:]), 1)
        return self.add(rows if self._lag == "gap" else _whitened(rows, rows[:, LAG]), weights)

    def with_shares(self, other: Summary, shares: Callable[[Array], Array]) -> Self:
        rows = _whitened(other.rows, shares(other.rows[:, LAG]))
        return self.copy(rows=rows, weights=other.weights)

    def _is_long(self) -> bool:
        if not (is_long := super()._is_long()) or self._lag != "gap":
            return is_long
        counts = Counter(_classes(self.rows).tolist()).values()
        needed = sum(min(count, self.rows.shape[1] - FEATURES) for count in counts)
        return len(self.weights) > needed + SPARE_ROWS

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        if self._lag != "gap":
            return _factor(rows, weights)
        classes = _classes(rows)
        parts = [_factor(rows[classes == k], weights[classes == k]) for k in np.unique(classes)]
        return np.concatenate([each for each, _ in parts]), np.concatenate([w for _, w in parts])


def _classes(rows: Array) -> Array:
    # The offset keeps a cut away from one second, which would part a steady stream in two.
    classes = np.floor(8 * np.log2(rows[:, LAG] + 1e-30) + 0.37)
    while len(set(classes.tolist())) > _MOST_CLASSES:
        classes = np.floor(classes / 2)
    return np.asarray(classes)


def _factor(rows: Array, weights: Array) -> tuple[Array, Array]:
    count, total = min(len(rows), rows.shape[1] - FEATURES), weights.sum()
    factor = np.empty((count, rows.shape[1]))
    factor[:, :FEATURES] = weights @ rows[:, :FEATURES] / total
    scaled = rows[:, FEATURES:] * np.sqrt(weights * (count / total))[:, None]
    factor[:, FEATURES:] = np.linalg.qr(scaled, mode="r")
    return factor, np.full(count, total / count)


def _whitened(rows: Array, shares: Array) -> Array:
    (rho, variance), middle = correlation(shares[:, None]), (FEATURES + rows.shape[1]) // 2
    change = (rows[:, middle:] - rho * rows[:, FEATURES:middle]) / (std := np.sqrt(variance))
    log_jacobian = rows[:, LOG_JACOBIAN:FEATURES] - np.log(std)
    return np.concatenate((shares[:, None], log_jacobian, change), axis=1)
