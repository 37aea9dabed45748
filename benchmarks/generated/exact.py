"""The exact β of the mean Pf and of its quantiles, and how far a computed figure is from them."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator, RectBivariateSpline
from scipy.special import ndtr, ndtri

from benchmarks.generated.effects import Effect
from benchmarks.generated.limits import Limit
from benchmarks.generated.posterior import Cells, Sheet

LEVELS = {"q50": 0.5, "q75": 0.75, "q90": 0.9, "q95": 0.95}
BOUND = 8.0  # the manual holds β to its accuracy only this far
WINDOW = 0.005  # of a quantile's level, where the distribution of β jumps
STEP = 0.0005  # of the histogram of β
ATOMS = 480


@dataclass(frozen=True)
class Figure:
    """An exact β, within ±8.

    Where the distribution of β has a jump at a quantile's level, as with a fixed limit or a band,
    any value that the exact quantile takes within ±0.005 of that level is right: ``others`` has
    those. A jump is a gap between them, or a rise of over 4 where a limit is all but fixed.
    """

    beta: float
    others: tuple = ()

    def miss(self, pf: float) -> float:
        return float(np.abs(np.array([self.beta, *self.others]) - index(pf, BOUND)).min())


def index(pf, bound: float = 12.0):
    """Return β. In floating point, no Pf short of 1 has a β below -8.3."""
    return np.clip(-ndtri(np.minimum(pf, 1)), -min(bound, 8.3), bound)


def _average(pf: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return ``pf @ weights``, without the sum's rounding errors where that is nearly 1."""
    mean = pf @ weights
    return np.where(mean < 0.5, mean, 1 - (1 - pf) @ weights)


def figures(effect: Effect, states: list[tuple[float, Limit]], fineness: int) -> dict[str, Figure]:
    """Return the figures for a limit that is in one of the states, though nobody knows which."""
    mean, pieces = 0.0, []
    for share, limit in states:
        over = _over_sheet if isinstance(effect.posterior, Sheet) else _over_cells
        pf, start, end, mass = over(effect, limit, fineness)
        mean += share * pf
        pieces.append((start, end, share * mass))
    histogram = _histogram(*(np.concatenate(each) for each in zip(*pieces, strict=True)))
    quantiles = {name: _quantile(histogram, 1 - level) for name, level in LEVELS.items()}
    return {"mean": Figure(float(index(mean, BOUND)))} | quantiles


def conditional(effect: Effect, limit: Limit, fineness: int):
    """Return β as a function of the quantity of an effect whose posterior is `Cells`."""
    if effect.passes is None:
        return lambda x: index(limit.fails(effect.driver(x)))
    nodes, weights = limit.atoms(ATOMS * fineness)

    def beta(drivers):
        return index(_average(effect.passes(nodes, drivers[:, None]), weights))

    drivers = np.unique(effect.driver(effect.posterior.edges))
    if len(nodes) < 10:
        return lambda x: beta(effect.driver(x))
    if len(drivers) == 1:
        drivers = np.append(drivers, 1.001 * drivers)
    curve = _interpolate(
        beta, np.union1d(drivers[:: len(drivers) // 16 + 1], drivers[-1]), fineness
    )
    return lambda x: curve(effect.driver(x))


def _interpolate(beta, nodes: np.ndarray, fineness: int):
    """Halve each interval until interpolation is good at its middle."""
    values, doubtful = beta(nodes), np.ones(len(nodes) - 1, bool)
    for _ in range(12):
        middles = ((nodes[1:] + nodes[:-1]) / 2)[doubtful]
        middles = middles[~np.isin(middles, nodes)]
        found = beta(middles)
        guess = PchipInterpolator(nodes, values)(middles)
        off = middles[np.abs(found.clip(-7.5, 9) - guess.clip(-7.5, 9)) > 5e-4 / fineness**2]
        order = np.argsort(np.append(nodes, middles))
        nodes, values = np.append(nodes, middles)[order], np.append(values, found)[order]
        doubtful = np.isin(nodes[1:], off) | np.isin(nodes[:-1], off)
        if not doubtful.any():
            break
    return PchipInterpolator(nodes, values)


def refined(cells: Cells, beta):
    """Return β at both ends of cells, and their masses. Cells in which β moves much are split."""
    edges, mass = cells.edges, cells.mass
    values = beta(edges)
    for _ in range(4):
        parts = np.where((np.abs(np.diff(values)) > 0.03) & (mass > 1e-20), 12, 1)
        if parts.max() == 1:
            break
        edges, mass = _split(edges, mass, parts)
        values = beta(edges)
    start, end = values[:-1], values[1:]
    return start, np.where(np.abs(end - start) > 0.1, start, end), mass  # what is left is a jump


def _split_at_steps(cells: Cells, driver) -> Cells:
    """Beside a step, a sliver of a cell may fail though both of its ends are safe."""
    rises = np.abs(np.diff(driver(cells.edges)))
    parts = np.where(rises > 10 * np.maximum(np.roll(rises, 1), np.roll(rises, -1)), 400, 1)
    return Cells(*_split(cells.edges, cells.mass, parts))


def _split(edges: np.ndarray, mass: np.ndarray, parts: np.ndarray):
    places = np.append(0, np.cumsum(np.repeat(1 / parts, parts)))
    return np.interp(places, np.arange(len(edges)), edges), np.repeat(mass / parts, parts)


def _over_cells(effect: Effect, limit: Limit, fineness: int):
    cells = _split_at_steps(effect.posterior, effect.driver)
    start, end, mass = refined(cells, conditional(effect, limit, fineness))
    return mass @ ndtr(-(start + end) / 2), start, end, mass


def _over_sheet(effect: Effect, limit: Limit, fineness: int):
    sheet = effect.posterior
    nodes, weights = limit.atoms(ATOMS * fineness)
    mesh = np.arange(len(sheet.first))
    some = mesh[:: 8 if len(nodes) > 10 else 2]
    pf = [
        _average(effect.passes(nodes, m, sheet.second[some, None]), weights)
        for m in sheet.first[some]
    ]
    beta = RectBivariateSpline(some, some, index(np.array(pf), 20))(mesh, mesh)
    mean = (sheet.weights * ndtr(-beta)).sum()
    # Each cell's mass is spread along the axis on which β varies more.
    slopes = [(sheet.weights * np.abs(slope)).sum() for slope in np.gradient(beta)]
    beta, weights = (beta, sheet.weights) if slopes[0] > slopes[1] else (beta.T, sheet.weights.T)
    mass = np.sqrt(weights[1:] * weights[:-1])
    return mean, beta[:-1].ravel(), beta[1:].ravel(), mass.ravel() / mass.sum()


def _histogram(start: np.ndarray, end: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Return the mass at each step of β from -8 to 8, with each cell's spread between its ends."""
    half = round(12 / STEP)
    low, high = (np.sort([start, end], 0).clip(-12, 12) / STEP).round().astype(int) + half
    density, size = mass / (high - low + 1), 2 * half + 2
    bins = np.cumsum(np.bincount(low, density, size) - np.bincount(high + 1, density, size))
    last = round(BOUND / STEP)
    return np.bincount((np.arange(size) - half).clip(-last, last) + last, bins.clip(0))


def _quantile(histogram: np.ndarray, level: float) -> Figure:
    below = np.cumsum(histogram)
    first, middle, last = np.searchsorted(below, level + np.array([-WINDOW, 0, WINDOW]))
    taken = (first + np.flatnonzero(histogram[first : last + 1] > 1e-12)) * STEP - BOUND
    jumps = len(taken) > 1 and (np.diff(taken).max() > 0.03 or np.ptp(taken) > 4)
    return Figure(float(middle * STEP - BOUND), tuple(taken.tolist()) if jumps else ())


def size_for(target: float, effect: Effect, limit: Limit) -> float:
    """Return about the size at which the limit gives this β of the mean Pf."""
    posterior, side = effect.posterior, effect.side
    if effect.passes is None:
        drivers = effect.driver(posterior.middles)
        order = np.argsort(-side * drivers)
        y, tail = drivers[order], np.cumsum(posterior.mass[order])
    else:
        if isinstance(posterior, Sheet):
            first, second = np.meshgrid(
                posterior.first[::12], posterior.second[::12], indexing="ij"
            )
            points, weights = (first.ravel(), second.ravel()), posterior.weights[::12, ::12].ravel()
        else:
            drivers = effect.driver(posterior.middles)
            order = np.argsort(drivers)
            ranked = Cells(np.append(drivers[order], drivers.max()), posterior.mass[order])
            point, weights = ranked.atoms(40)
            points = (point,)
        y = np.geomspace(1e7, 1e-3, 160)[::side]
        tail = effect.passes(y[:, None], *points) @ weights / weights.sum()
    nodes, weights = limit.atoms(60)
    curve = -side * y, index(tail)

    def beta(log_size):
        return index(weights @ ndtr(-np.interp(-side * np.exp(log_size) * nodes, *curve, 12, -9)))

    low, high = np.log([1e-3, 1e7])
    # A strength that can be negative has a highest β, which only an absurd size comes near.
    target = min(target, beta(high if side > 0 else low) - 0.5)
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if side * (beta(middle) - target) < 0 else (low, middle)
    return float(np.exp(high)) * (1 - 3e-6)  # never on a value that an effect is capped at
