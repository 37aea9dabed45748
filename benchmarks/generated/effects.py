"""The side of a margin that the readings inform: a load effect, or a strength."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.generated import inspections, regression
from benchmarks.generated.draft import Draft, rounded
from benchmarks.generated.families import LOADS, draw_law
from benchmarks.generated.posterior import Cells, Sheet

MIRRORED = {"normal": "normal", "gumbel": "gumbel_min"}  # the family of a variable's negative


@dataclass(frozen=True)
class Effect:
    """With ``side`` 1, an effect fails above its limit, as a load does; with -1, below it.

    It depends on the posterior's quantity through ``driver`` of it. ``passes(limit, driver)`` is
    the probability that it fails, and takes a `Sheet`'s second quantity too. Without ``passes``
    nothing in the effect is random, and it is the driver itself.
    """

    text: str
    posterior: Cells | Sheet
    side: int = 1
    passes: Callable | None = None
    driver: Callable = lambda x: x
    copies: tuple[str, ...] = ()  # the effects of like members, which ``passes`` allows for


def worst_of(tail: np.ndarray, count) -> np.ndarray:
    """Return the probability that any of so many independent draws falls in the tail."""
    return -np.expm1(count * np.log1p(-np.minimum(tail, 1)))


def draw_repeats(draft: Draft, variable: dict, probability: float) -> int:
    if not draft.chance(probability, "repeats"):
        return 1
    variable["repeats"] = draft.choose([4, 12, 52, 365, 10000])
    draft.table["reference_period"] = "1y"
    return variable["repeats"]


def draw_load(draft: Draft, mean: float) -> tuple[str, Callable]:
    """Add a load that is not read. Return its size's expression, and its chance to pass a value."""
    law = draw_law(draft, LOADS, rounded(mean), draft.uniform(0.12, 0.35))
    negative = law.family in MIRRORED and draft.chance(0.2, "negative load")
    mirrored = {
        "distribution": MIRRORED.get(law.family),
        "mean": -law.mean,
        "std": rounded(law.std, 10),
    }
    variable = draft.table["variables"]["S"] = mirrored if negative else law.stated(draft)
    count = draw_repeats(draft, variable, 0.6 if negative else 0.3)
    return "(-S)" if negative else "S", lambda y: worst_of(law("sf", y), count)


def draw_quantity(draft: Draft, level: float, tag: str = "", **options) -> tuple[str, Cells]:
    """Add a quantity that is measured, under the name x."""
    if draft.chance(0.65):
        text, posterior = regression.draw(draft, level, tag, **options)
    else:
        text, posterior = inspections.draw(draft, level, tag)
    if text.isidentifier() or draft.chance(0.3):
        return text if text.isidentifier() else f"({text})", posterior
    draft.table["expressions"][f"x{tag}"] = text
    return f"x{tag}", posterior


def draw_measured(draft: Draft, level: float) -> Effect:
    """Return an effect that depends on a measured quantity."""
    x, posterior = draw_quantity(draft, level)
    typical = draft.settle(rounded(max(posterior.quantile(0.5), level / 4)))
    form = draft.choose({"itself": 4, "strength": 1, "sum": 2, "loss": 1.5, "band": 1, "peak": 1})
    if form == "strength" and draft.settle(posterior.quantile(1e-15) > 0):
        return Effect(x, posterior, side=-1)
    if form in ("itself", "strength"):
        return Effect(x, posterior)
    if form == "sum":
        load, passes = draw_load(draft, typical * draft.uniform(0.6, 1.5))
        return Effect(f"({x} + {load})", posterior, passes=lambda y, d: passes(y - d))
    if form == "loss":
        reach = rounded(typical * draft.uniform(1.5, 4))
        text, gain = f"exp({x} / {reach})", lambda x: np.exp(np.minimum(x / reach, 50))
    else:
        draft.features.add(f"{'band' if form == 'band' else 'resonance'} in a parameter")
        width = max(typical * draft.log_uniform(0.004, 0.04), 0.03 * posterior.spread)
        centre = posterior.quantile(
            draft.choose([1e-5, 1e-3, 0.03, 0.3, 0.7, 0.97, 0.999, 1 - 1e-5])
        )
        centre += draft.choose([-width, 0, width] if form == "band" else [-2 * width, 0, 2 * width])
        text, gain = amplification(
            draft, form, x, *draft.settle((rounded(centre, 6), rounded(width)))
        )
    if draft.chance(0.2):
        return Effect(f"{text} * {x}", posterior, driver=lambda x: gain(x) * x)
    load, passes = draw_load(draft, level)
    return Effect(f"{text} * {load}", posterior, passes=lambda y, d: passes(y / d), driver=gain)


def amplification(draft: Draft, form: str, x: str, centre: float, width: float):
    """Return a factor that is large in a band, or at a resonance: its expression and function."""
    height = draft.uniform(1.5, 3)
    if form == "band":
        low, high = rounded(centre - width, 12), rounded(centre + width, 12)
        inside = draft.choose(
            [f"abs({x} - {centre}) < {width}", f"({x} > {low}) and ({x} < {high})"]
        )
        text = f"where({inside}, {height}, 1)"
        return text, lambda x: np.where(np.abs(x - centre) < width, height, 1.0)
    text = f"(1 + {height} / sqrt(1 + (({x} - {centre}) / {width})**2))"
    return text, lambda x: 1 + height / np.sqrt(1 + ((x - centre) / width) ** 2)
