"""Draws a whole case: a model, its readings and its exact figures."""

import re
from dataclasses import dataclass

import numpy as np

from benchmarks.generated import effects, exact, limits, members, samples
from benchmarks.generated.draft import Draft, rounded


@dataclass(frozen=True)
class Case:
    seed: int
    model: dict  # an asset's table
    readings: dict[str, list]
    times: list[float]  # in seconds since 1970, as is the time of the assessment
    time: float
    features: list[str]
    exact: dict[str, exact.Figure]


def draw(seed: int, *, fineness: int = 1, count: int | None = None, beta: float | None = None):
    """Return the case of a seed.

    The rest is for checking the exact figures: ``fineness`` multiplies the nodes of every
    quadrature, and the others set about how many readings there are and what β the mean Pf has.
    """
    draft = Draft(seed)
    case = _draw(seed, draft, count, beta)
    return case if fineness == 1 else _draw(seed, Draft(seed, fineness, draft), count, beta)


def _draw(seed: int, draft: Draft, count: int | None, beta: float | None) -> Case:
    level = draft.choose([1, 2.5, 12, 40, 150, 800, 5000])
    target = draft.uniform(1.5, 6) if draft.chance(0.85) else draft.uniform(-1, 8)
    target = target if beta is None else beta
    draft.count = draft.count if count is None else count
    low, high = draft.choose({(1, 1): 80, (2, 20): 17, (21, 100): 3})
    modes = round(draft.log_uniform(low, high))
    with np.errstate(all="ignore"):  # the far tails overflow, and carry no weight
        if modes > 1 and draft.chance(0.35):
            figures = members.draw(draft, level, modes, target)
        else:
            figures = _one_effect(draft, level, modes, target)
    if re.search(
        r"\bt\b", str([draft.table.get(key) for key in ("limit_state", "modes", "expressions")])
    ):
        draft.table["horizon"] = draft.choose(["1y", "2y", "5y"])
    if not draft.table.get("variables"):
        draft.features.add("no variables")
    readings = draft.readings if draft.count else {}
    count = sum(
        len(values) for name, values in readings.items() if name not in ("T", "h", "test", "gap")
    )
    sizes = {0: "no readings", 100: "1 to 100 readings", 10_000: "101 to 10,000 readings"}
    draft.features.add(next((sizes[n] for n in sizes if count <= n), "over 10,000 readings"))
    model = {key: value for key, value in draft.table.items() if value != {}}
    times = draft.times.tolist()
    return Case(seed, model, readings, times, float(draft.now), sorted(draft.features), figures)


def _one_effect(draft: Draft, level: float, modes: int, target: float) -> dict[str, exact.Figure]:
    if draft.chance(0.33):
        effect = samples.draw(draft, level, modes)
    else:
        effect = effects.draw_measured(draft, level)
    sharpness = None
    if effect.passes is None:
        drivers = effect.driver(effect.posterior.quantile(np.array([0.16, 0.5, 0.84])))
        sharpness = draft.settle(float(np.clip(np.ptp(drivers) / 2 / abs(drivers[1]), 1e-4, 0.3)))
    limit, uncertain, write = limits.draw(draft, effect, modes, sharpness)
    size = draft.settle(rounded(exact.size_for(target, effect, limit), 7 if sharpness else 3))
    write(size)
    limit = limit.times(size)
    return exact.figures(effect, limit.states() if uncertain else [(1.0, limit)], draft.fineness)
