"""What an effect is set against: a fixed limit, one variable, or the members of a system.

A limit is drawn at a size of 1, and scaled afterwards to give the β that is wanted.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.special import ndtr, ndtri

from benchmarks.generated.draft import Draft, rounded
from benchmarks.generated.effects import Effect, amplification, draw_repeats, worst_of
from benchmarks.generated.families import BOUNDED, LOADS, STRENGTHS, Law, draw_law
from benchmarks.generated.posterior import normalised, one_parameter

TAIL = 10.5  # how far a limit is tabulated, in normal scores


@dataclass(frozen=True)
class Limit:
    """A limit's distribution, in each of some states that multiply it by a factor.

    The probability that an effect y fails it is Φ of ``scores``, tabulated at ``side * y``. A
    fixed limit has a table of one value.
    """

    side: int
    values: np.ndarray
    scores: np.ndarray
    factors: tuple = (1.0,)
    shares: tuple = (1.0,)

    @classmethod
    def tabulate(cls, side: int, nodes: np.ndarray, fails: Callable) -> "Limit":
        values = np.unique(side * nodes[np.isfinite(nodes)])
        scores = np.maximum.accumulate(ndtri(fails(side * values).clip(1e-40, 1 - 2e-16)))
        rising = np.diff(scores) > 0
        ends = np.append(rising, False) | np.append(False, rising)
        return cls(side, values[ends], scores[ends])

    def fails(self, effect: np.ndarray) -> np.ndarray:
        def in_state(factor):
            y = self.side * effect / factor
            return ndtr(np.interp(y, self.values, self.scores, left=-np.inf, right=np.inf))

        return sum(
            p * in_state(factor) for factor, p in zip(self.factors, self.shares, strict=True)
        )

    def atoms(self, count: int):
        """Return the nodes and weights of a quadrature over the limit."""
        z = np.linspace(-9.5, 9, count) if len(self.values) > 1 else np.zeros(1)
        nodes = self.side * np.interp(z, self.scores, self.values)
        weights = normalised(-(z**2) / 2)
        return np.outer(self.factors, nodes).ravel(), np.outer(self.shares, weights).ravel()

    def times(self, size: float) -> "Limit":
        return replace(self, factors=tuple(size * factor for factor in self.factors))

    def states(self) -> list[tuple[float, "Limit"]]:
        pairs = zip(self.factors, self.shares, strict=True)
        return [(p, replace(self, factors=(factor,), shares=(1.0,))) for factor, p in pairs]


FIXED = {side: Limit(side, np.array([float(side)]), np.zeros(1)) for side in (-1, 1)}


def scores(draft: Draft) -> np.ndarray:
    return np.linspace(-TAIL, TAIL, 700 * draft.fineness)


def draw(draft: Draft, effect: Effect, modes: int, sharpness: float | None):
    """Return a limit, whether its states are a parameter's, and a function that writes it down.

    ``sharpness`` is a coefficient of variation at which the limit is about as uncertain as an
    effect that has nothing random in it.
    """
    side = effect.side
    modes = 1 if effect.copies else modes
    if modes == 1 and draft.chance(0.3 if sharpness else 0.12, "fixed limit"):
        limit, write = _fixed(draft, side, sharpness)
    else:
        cov = draft.uniform(0.05, 0.14) if side > 0 else draft.uniform(0.1, 0.2)
        if sharpness and draft.chance(0.65):
            cov = min(cov, rounded(sharpness * draft.log_uniform(0.3, 10)))
        limit, write = _random(draft, side, modes, cov)
    wide = len(limit.values) > 1 and np.ptp(np.interp([-1, 1], limit.scores, limit.values)) > 0.05
    weakening, limit, uncertain = _weakening(draft, limit, draft.settle(wide))

    def write_margins(size: float) -> None:
        margins = []
        for own in (effect.text, *effect.copies):
            for name in write(size):
                strength, load = (name, own) if side > 0 else (own, name)
                margins.append(weakening.format(strength=strength, load=load))
        write_modes(draft, margins)

    return limit, uncertain, write_margins


def write_modes(draft: Draft, margins: list[str]) -> None:
    if len(margins) == 1:
        draft.table["limit_state"] = margins[0]
        return
    draft.table["modes"] = {f"m{k}": margin for k, margin in enumerate(margins)}
    draft.features.add("over 20 modes" if len(margins) > 20 else "2 to 20 modes")


def _fixed(draft: Draft, side: int, sharpness: float | None):
    if not sharpness or draft.chance(0.7):
        return FIXED[side], lambda size: [repr(size)]
    # A limit that is all but fixed, as one writes it for a program that needs a variable.
    law = draw_law(draft, {"normal": 1}, 1, rounded(sharpness * draft.log_uniform(1e-3, 0.03)))
    return _members(draft, side, [law], [[0]], 1)


def _random(draft: Draft, side: int, modes: int, cov: float):
    families = STRENGTHS if side > 0 else LOADS
    if cov < 0.02:
        families = {"normal": 1, "lognormal": 1}
    elif modes == 1:
        families = families | BOUNDED
    first = draw_law(draft, families, 1, cov)
    if modes == 1 and first.family not in BOUNDED and draft.count and draft.chance(0.08):
        return _tested(draft, side, first)
    spread = draft.choose([0, 0.5, 2]) * cov
    laws = [
        first,
        *(first.times(1 + rounded(spread * draft.rng.random())) for _ in range(modes - 1)),
    ]
    cuts = [[k] for k in range(modes)]
    if modes > 1 and draft.chance(0.25, "parallel"):
        size = modes if modes < 5 and draft.chance(0.6) else 2
        cuts = [list(range(k, min(k + size, modes))) for k in range(0, modes, size)]
        names = [[f"m{k}" for k in cut] for cut in cuts]
        draft.table["system"] = names if cuts[1:] else "parallel"
    return _members(draft, side, laws, cuts, None if side < 0 and modes == 1 else 1)


def _members(draft: Draft, side: int, laws: list[Law], cuts: list[list[int]], repeats: int | None):
    """Return the limit of a system that fails when all the members of any cut do."""
    keys: dict = {}
    repeats = repeats or draw_repeats(draft, keys, 0.3)

    def fails(y):
        each = [worst_of(law("cdf" if side > 0 else "sf", y), repeats) for law in laws]
        of_cuts = [reduce(np.multiply, (each[k] for k in cut)) for cut in cuts]
        return -np.expm1(sum(np.log1p(-p) for p in of_cuts))

    def write(size):
        stem = "R" if side > 0 else "Q"
        names = [f"{stem}{k}" for k in range(len(laws))] if laws[1:] else [stem]
        for name, law in zip(names, laws, strict=True):
            draft.table["variables"][name] = law.times(size).stated(draft) | keys
        return names

    nodes = laws[0].at(scores(draft))
    strongest = max(law.mean for law in laws)
    return Limit.tabulate(side, np.append(nodes, nodes * strongest), fails), write


def _tested(draft: Draft, side: int, law: Law):
    """Return a limit that is itself read once: by a proof load, or with noise."""
    draft.features.add("measured variable")
    noise = 0 if side > 0 and draft.chance(0.6, "bounds") else law.std * draft.uniform(0.3, 1.5)
    score = draft.uniform(-2, 2) if noise else draft.uniform(-3, 0)
    value = float(law.at(score))

    def log_likelihood(z):
        return -(((law.at(z) - value) / noise) ** 2) / 2 if noise else 0 * z

    span = (-TAIL if noise else score, TAIL)
    cells = one_parameter(law.at, log_likelihood, draft.fineness, span)
    edges, mass = cells.edges[::side], cells.mass[::side]
    # A proof load cuts the law off, and the table must follow the probability down to that end.
    nodes = np.append(edges, edges[0] + (edges[10] - edges[0]) * np.geomspace(1e-13, 1, 300))
    below = np.append(0, np.cumsum(mass))

    def write(size):
        name = "R" if side > 0 else "Q"
        draft.table["variables"][name] = law.times(size).stated(draft)
        channel = {"measures": name} | ({"noise": rounded(noise * size, 10)} if noise else {})
        reading = value * size if noise else {"above": value * size}
        draft.read("test", channel, [*[None] * (draft.count - 1), reading])
        return [name]

    return Limit.tabulate(side, nodes, lambda y: np.interp(side * y, side * edges, below)), write


def _weakening(draft: Draft, limit: Limit, wide: bool):
    """Perhaps bring in states, or a frequency near which the load is amplified.

    Return the margin's form, the limit with that allowed for, and whether it is by a parameter.
    """
    form = draft.choose({"none": 15, "states": 2.5, "band": 1.5, "peak": 1 if wide else 0})
    if form == "none":
        return "{strength} - {load}", limit, False
    uncertain = form != "peak" and draft.chance(0.35)
    table = draft.table["parameters" if uncertain else "variables"]
    if form == "states":
        draft.features.add("discrete states")
        rare = [draft.log_uniform(0.01, 0.3), draft.log_uniform(1e-5, 1e-2)][: draft.choose([1, 2])]
        shares = (rounded(1 - sum(rare), 10), *rare)
        values = [1, draft.uniform(0.75, 0.95), draft.uniform(0.4, 0.7)][: len(shares)]
        text = "k"
        if draft.chance(0.7):
            table["k"] = {"distribution": "discrete", "values": values, "probabilities": [*shares]}
        else:
            table["u"] = {"distribution": "uniform", "lower": 0, "upper": 1}
            text = repr(values[-1])
            for k in reversed(range(len(rare))):
                text = f"where(u < {rounded(sum(shares[: k + 1]), 10)}, {values[k]}, {text})"
        factors = tuple(float(value) ** limit.side for value in values)
        return (
            text + " * {strength} - {load}",
            replace(limit, factors=factors, shares=shares),
            uncertain,
        )

    kind = "band" if form == "band" else "resonance"
    draft.features.add(f"{kind} in a {'parameter' if uncertain else 'variable'}")
    law = draw_law(
        draft, {"normal": 1, "lognormal": 1}, draft.uniform(1, 8), draft.uniform(0.08, 0.2)
    )
    table["freq"] = law.stated(draft)
    centre = rounded(float(law.at(draft.uniform(-3.5, 3.5))))
    width = rounded(law.std * draft.log_uniform(0.03, 0.4))
    text, gain = amplification(draft, form, "freq", centre, width)
    margin = "{strength} - " + text + " * {load}"
    if form == "band":
        inside = float(law("cdf", centre + width) - law("cdf", centre - width))
        factors = 1.0, float(gain(centre)) ** -limit.side
        return margin, replace(limit, factors=factors, shares=(1 - inside, inside)), uncertain
    # The nodes crowd round the peak.
    ends = np.arcsinh((law.at(np.array([-8.5, 8.5])) - centre) / width)
    steps = np.linspace(*ends, 250 * draft.fineness)
    freq = centre + width * np.sinh(steps)
    shares = normalised(law("logpdf", freq) + np.log(np.cosh(steps)))
    factors = gain(freq) ** -limit.side
    mixed = replace(limit, factors=tuple(factors), shares=tuple(shares))
    some = limit.side * limit.values[:: max(len(limit.values) // (250 * draft.fineness), 1)]
    # A bounded limit has sharp ends, which lie where the usual factors put them.
    usual = np.quantile(factors, [0.01, 0.2, 0.5, 0.8, 0.99], weights=shares, method="inverted_cdf")
    nodes = np.outer([*np.geomspace(factors.min(), factors.max(), 4), *usual], some).ravel()
    return margin, Limit.tabulate(limit.side, nodes, mixed.fails), False
