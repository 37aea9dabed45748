"""Exact posteriors by quadrature, far enough into their tails for a probability of 1e-15."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import ndtr, ndtri

REACH = 12.0  # of a prior, in normal scores
DEPTH = 48.0  # a log density this far below its peak counts as nothing
CELLS = 3000


@dataclass(frozen=True)
class Cells:
    """The distribution of one quantity, as the mass between each pair of rising edges."""

    edges: np.ndarray
    mass: np.ndarray

    def quantile(self, levels):
        return np.interp(levels, np.append(0, np.cumsum(self.mass)), self.edges)

    @property
    def spread(self) -> float:
        """About one standard deviation."""
        return float(np.diff(self.quantile([0.16, 0.84]))[0] / 2)

    @property
    def middles(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def atoms(self, count: int):
        """Return the mean and the mass of each of so many runs of cells."""
        starts = np.linspace(0, len(self.mass), count, endpoint=False).astype(int)
        mass = np.add.reduceat(self.mass, starts)
        moments = np.add.reduceat(self.mass * self.middles, starts)
        return moments[mass > 0] / mass[mass > 0], mass[mass > 0]


@dataclass(frozen=True)
class Sheet:
    """The joint distribution of two quantities, as weights on an even mesh of their scores."""

    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def support(log_density, *limits):
    """Return the span of each argument, within its limits, where the density is not negligible.

    A coarse mesh can miss a narrow ridge, so a span grows again while the density reaches its end.
    """
    spans = limits
    for _ in range(100):
        values = log_density(*(np.linspace(*span, 25) for span in spans))
        found, moved = np.nonzero(values > values.max() - DEPTH), []
        for (start, end), limit, places in zip(spans, limits, found, strict=True):
            low = places.min() - 1 if places.min() > 0 else -12
            high = places.max() + 1 if places.max() < 24 else 36
            moved.append(np.clip(start + (end - start) * np.array([low, high]) / 24, *limit))
        before, spans = np.array(spans), np.array(moved)
        inwards = (spans - before) / np.diff(before) * [1, -1]
        if inwards.min() > -1e-9 and inwards.sum(1).max() < 0.4:
            return spans
    raise ArithmeticError("The posterior was not found.")


def resolved(function, span, fineness: int):
    """Return nodes close enough for a spline to follow a log density, and the function at them.

    The function gives (nodes, columns, outputs), and its first output is the log density.
    """

    def at(nodes):
        return np.concatenate(
            [function(part) for part in np.array_split(nodes, len(nodes) // 40 + 1)]
        )

    nodes = np.linspace(*span, 16 * fineness + 1)
    values = at(nodes)
    while len(nodes) < 1000 * fineness:
        middles = (nodes[1:] + nodes[:-1]) / 2
        found, peak = at(middles), values[..., 0].max()
        logs = found[..., 0] - peak
        guess = CubicSpline(nodes, values[..., 0] - peak)(middles)
        between = np.arange(1, len(nodes))
        nodes, values = np.insert(nodes, between, middles), np.insert(values, between, found, 0)
        if (np.abs(guess - logs) * np.exp(logs / 5)).max() < 0.01 / fineness**2:
            break
    return nodes, values


def one_parameter(value, log_likelihood, fineness: int, span=(-REACH, REACH)) -> Cells:
    """Return the posterior of ``value(z)``, a rising function of a parameter's prior score z."""

    def log_density(z):
        return np.fmax(log_likelihood(z), -1e200) - z**2 / 2

    (span,) = support(log_density, span)
    floor = log_density(np.linspace(*span, 7)).max() - 5 * DEPTH
    nodes, logs = resolved(lambda z: log_density(z).clip(floor)[:, None, None], span, fineness)
    z = np.linspace(*span, CELLS * fineness + 1)
    return Cells(value(z), normalised(CubicSpline(nodes, logs.ravel())((z[1:] + z[:-1]) / 2)))


def normal_mixture(weights, means, stds, fineness: int) -> Cells:
    """Return the distribution of a mixture of normals."""
    z = np.linspace(-9.5, 9.5, CELLS * fineness + 1)
    if len(weights) == 1:
        return Cells(means[0] + stds[0] * z, _masses(z))
    weights, means, stds = (each[weights > 1e-22] for each in (weights, means, stds))
    x = _rough_quantiles(weights, means, stds, 160 * fineness)
    x = np.union1d(x, np.linspace(x[0], x[-1], 40 * fineness)[1:-1])
    side = np.where(x < weights @ means, 1, -1)  # each tail is summed from its own end
    scores = side * ndtri(ndtr(side[:, None] * (x[:, None] - means) / stds) @ weights)
    x, scores = x[np.isfinite(scores)], scores[np.isfinite(scores)]
    edges = np.interp(np.linspace(0, len(x) - 1, len(z)), np.arange(len(x)), x)
    return Cells(edges, _masses(PchipInterpolator(x, scores)(edges)))


def _rough_quantiles(weights, means, stds, count: int) -> np.ndarray:
    z = np.linspace(-9.5, 9.5, 20)
    cloud = (means[:, None] + stds[:, None] * z).ravel()
    order = np.argsort(cloud)
    mass = np.outer(weights, normalised(-(z**2) / 2)).ravel()[order]
    levels = ndtr(np.linspace(-9.3, 0, count // 2))
    lower = np.interp(levels, np.cumsum(mass), cloud[order])
    return np.union1d(lower, np.interp(levels[:-1], np.cumsum(mass[::-1]), cloud[order][::-1]))


def _masses(scores: np.ndarray) -> np.ndarray:
    mass = np.where(scores[1:] < 0, np.diff(ndtr(scores)), -np.diff(ndtr(-scores))).clip(0)
    return mass / mass.sum()
