"""Importance weights, which are kept as logarithms until they are needed."""

import numpy as np

from betawatch.arrays import Array, Indices


def log_sum(logs: Array, axis: int = -1) -> Array:
    """Return log Σ exp(logs); several times quicker than SciPy's on small arrays."""
    top = logs.max(axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(logs - top).sum(axis)) + top.squeeze(axis))


def log_mean(logs: Array) -> float:
    return float(log_sum(logs) - np.log(len(logs)))


def normalise(log_weights: Array) -> Array:
    """Return weights that sum to 1, or zeros if no point is possible."""
    top = log_weights.max()
    if not np.isfinite(top):
        return np.zeros(log_weights.shape)
    weights = np.exp(log_weights - top)
    return np.asarray(weights / weights.sum())


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size of normalised weights."""
    squares = float(weights @ weights)
    return 1 / squares if squares else 0.0


def midpoints(ordered_weights: Array) -> Array:
    """Return the distribution function at each of some sorted points, with half its own weight."""
    levels = ordered_weights.cumsum()
    levels -= 0.5 * ordered_weights
    return levels


def weighted_quantiles(values: Array, weights: Array, levels: Array | float) -> Array:
    order = np.argsort(values)
    return np.asarray(np.interp(levels, midpoints(weights[order]), values[order]))


def resample(weights: Array, count: int, offset: float = 0.5) -> Indices:
    """Return indices in proportion to normalised weights (systematic resampling)."""
    totals = np.cumsum(weights)
    return np.asarray(totals.searchsorted((np.arange(count) + offset) / count * totals[-1]))
