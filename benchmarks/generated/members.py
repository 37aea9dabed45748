"""A series system whose members each have their own parameters and readings.

The members' posteriors are independent, so the mean Pf is one integral over the common load.
Without such a load, -log(1 - Pf) is a sum of independent terms, whose quantiles come by
convolution. What a common load changes in them is small and steady, and is found on Sobol points.
"""

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import log_ndtr, ndtr, ndtri
from scipy.stats import qmc

from benchmarks.generated import exact, limits
from benchmarks.generated.draft import MOST_READINGS, Draft, rounded
from benchmarks.generated.effects import Effect, draw_load, draw_quantity
from benchmarks.generated.exact import BOUND, LEVELS, Figure, index
from benchmarks.generated.families import draw_law
from benchmarks.generated.limits import Limit


def draw(draft: Draft, level: float, count: int, target: float) -> dict[str, Figure]:
    draft.features.add("members with own parameters")
    draft.count = min(draft.count, MOST_READINGS // count)
    load, passes = draw_load(draft, level) if draft.chance(0.5) else ("", None)
    fixed = draft.chance(0.4 if load else 0.15, "fixed limit")
    law = draw_law(draft, {"normal": 1, "lognormal": 1}, 1, draft.uniform(0.05, 0.12))
    unit = limits.FIXED[1]
    if not fixed:
        unit = Limit.tabulate(1, law.at(limits.scores(draft)), lambda y: law("cdf", y))
    each_target = index(ndtr(-target) / count)
    margins, members = [], []
    for k in range(count):
        x, posterior = draw_quantity(draft, level, f"_{k}", most_terms=2)
        effect = Effect(x, posterior, passes=passes and (lambda y, d: passes(y - d)))
        size = exact.size_for(each_target + draft.uniform(-0.3, 0.5), effect, unit)
        size = draft.settle(rounded(size, 7 if fixed and not load else 4))
        if not fixed:
            draft.table["variables"][f"R{k}"] = law.times(size).stated(draft)
        margins.append(" - ".join(filter(None, [repr(size) if fixed else f"R{k}", x, load])))
        members.append((effect, unit.times(size)))
    limits.write_modes(draft, margins)
    if passes:
        return _under_load(members, passes, level, draft.fineness)
    return _independent(members, draft.fineness)


def _under_load(members: list[tuple[Effect, Limit]], passes, size: float, fineness: int):
    """Return the figures, from the distribution of the least load that fails a member."""
    reserves = [_reserve(effect.posterior, limit, fineness) for effect, limit in members]
    start = min(reserve.values[0] for reserve in reserves)
    end = min(reserve.values[-1] for reserve in reserves)
    nodes = np.concatenate([reserve.values[:: len(reserves) // 8 + 1] for reserve in reserves])
    nodes = np.append(nodes[nodes < end], np.linspace(start, end, 1000 * fineness))
    system = Limit.tabulate(
        1, nodes, lambda y: -np.expm1(sum(np.log1p(-each.fails(y)) for each in reserves))
    )
    nodes, weights = system.atoms(4000 * fineness)
    found = {"mean": float(index(passes(nodes) @ weights))}
    if len(members[0][1].values) == 1:  # with fixed limits, that load is known for given parameters
        least = np.interp(-ndtri([*LEVELS.values()]), system.scores, system.values)
        found |= zip(LEVELS, index(passes(least)), strict=True)
    else:
        load = Limit.tabulate(-1, size * np.geomspace(0.01, 300, 2000), passes)
        gains = _gains(members, load, fineness)
        found |= {
            name: beta + gains[name]
            for name, beta in _apart(members, fineness).items()
            if name in gains
        }
    return {name: Figure(float(np.clip(beta, -BOUND, BOUND))) for name, beta in found.items()}


def _gains(members: list[tuple[Effect, Limit]], load: Limit, fineness: int) -> dict[str, float]:
    """Return how much each quantile of β gains because the members share their load."""
    nodes, weights = load.atoms(80 * fineness)
    count = 2**15 if len(members) < 10 else 2**13
    points = qmc.Sobol(len(members), seed=fineness).random(count * fineness**2)
    z = np.linspace(-4.5, 4.5, 256 * fineness)
    together, apart = 0.0, 0.0
    for (effect, limit), levels in zip(members, points.T, strict=True):
        pf = limit.fails(effect.posterior.quantile(ndtr(z))[:, None] + nodes).clip(0, 1 - 1e-16)
        rows = np.searchsorted(ndtr(z[:-1]), levels)
        together += np.log1p(-pf)[rows]
        apart += np.log1p(-(pf @ weights).clip(0, 1 - 1e-16))[rows]
    gain = np.sort(index(-np.expm1(together) @ weights)) - np.sort(index(-np.expm1(apart)))
    ranks = 1 - (np.arange(len(gain)) + 0.5) / len(gain)
    return {name: gain[np.abs(ranks - level) < 0.015].mean() for name, level in LEVELS.items()}


def _reserve(posterior, limit: Limit, fineness: int) -> Limit:
    """Return the distribution of a member's limit less its measured quantity."""
    ends = limit.factors[0] * limit.values[[0, -1]]
    if len(limit.values) == 1:
        above = np.append(np.cumsum(posterior.mass[::-1])[::-1], 0)
        return Limit.tabulate(
            1, ends[0] - posterior.edges, lambda y: np.interp(ends[0] - y, posterior.edges, above)
        )
    x, mass = posterior.atoms(150 * fineness)
    typical = limit.atoms(100 * fineness)[0] - posterior.quantile(0.5)
    far = ends[0] - x.max(), ends[1] - x.min()
    nodes = np.append(typical, np.linspace(*far, 60 * fineness))
    return Limit.tabulate(1, nodes, lambda y: limit.fails(y[:, None] + x) @ mass)


def _independent(members: list[tuple[Effect, Limit]], fineness: int) -> dict[str, Figure]:
    betas = _apart(members, fineness)
    found = {name: Figure(float(np.clip(beta, -BOUND, BOUND))) for name, beta in betas.items()}
    if len(members[0][1].values) == 1:  # Pf is 0 or 1
        near = [name for name in LEVELS if abs(ndtr(betas["mean"]) - LEVELS[name]) < exact.WINDOW]
        found |= {name: Figure(found[name].beta, (-BOUND, BOUND)) for name in near}
    return found


def _apart(members: list[tuple[Effect, Limit]], fineness: int) -> dict[str, float]:
    """Return β of the mean and of each quantile, if the members fail independently."""
    hazards, survival = [], 0.0
    for effect, limit in members:
        start, end, mass = exact.refined(
            effect.posterior, exact.conditional(effect, limit, fineness)
        )
        beta = (start[:, None] + np.outer(end - start, [1 / 6, 1 / 2, 5 / 6])).ravel()
        mass = np.repeat(mass / 3, 3)
        survival += np.log1p(-min(mass @ ndtr(-beta), 1))
        hazards.append((-log_ndtr(beta), mass))
    found = {"mean": float(index(-np.expm1(survival)))}
    for name, level in LEVELS.items():
        if effect.passes is None and len(limit.values) == 1:
            found[name] = BOUND if np.exp(survival) > level else -BOUND
        else:
            found[name] = index(-np.expm1(-_quantile_of_sum(hazards, level, 2048 * fineness)))
    return found


def _quantile_of_sum(terms: list[tuple[np.ndarray, np.ndarray]], level: float, bins: int) -> float:
    """Return a quantile of a sum of independent terms, each with rising values and their masses."""
    # The sum is below this ceiling with at least that probability.
    each = level ** (1 / len(terms))
    ceiling = 1.05 * sum(np.interp(each, np.cumsum(mass), values) for values, mass in terms)
    while True:
        total = np.ones(1)
        for values, mass in terms:
            place = np.minimum(values / ceiling * bins, bins + 1)
            low = place.astype(int)  # each mass is shared between two bins, which keeps its mean
            shares = np.bincount(low, mass * (low + 1 - place), bins + 3)
            shares += np.bincount(low + 1, mass * (place - low), bins + 3)
            total = fftconvolve(total, shares[:bins])[:bins]
        found = np.interp(level, np.cumsum(total), np.arange(bins) + 0.5) / bins
        if found > 0.25:
            return found * ceiling
        ceiling *= 2 * found + 0.01
