"""A second route to a case's figures: plain Monte Carlo from its table and readings alone.

It shares nothing with the quadratures, so it also shows that a table says what they assume.
Parameters are drawn from their priors and weighted by the likelihood, which suits only a low β
and a few readings.
"""

from datetime import UTC, datetime
from functools import reduce
from itertools import product

import numpy as np
from scipy import special, stats

FUNCTIONS = {name: getattr(np, name) for name in dir(np) if name.islower()}
FUNCTIONS |= {"Phi": special.ndtr, "max": np.maximum, "min": np.minimum, "erf": special.erf}


def evaluate(text, names: dict, expressions: dict):
    if not isinstance(text, str):
        return text
    code = compile(text.replace(" and ", " & "), "<model>", "eval")
    named = {n: evaluate(expressions[n], names, {}) for n in code.co_names if n in expressions}
    return eval(code, FUNCTIONS | names | named)


FAMILIES = {
    "normal": stats.norm,
    "gumbel": stats.gumbel_r,
    "gumbel_min": stats.gumbel_l,
    "exponential": stats.expon,
    "rayleigh": stats.rayleigh,
    "gev": stats.genextreme,
    "generalized_pareto": stats.genpareto,
    "student_t": stats.t,
    "lognormal": stats.lognorm,
    "gamma": stats.gamma,
    "weibull": stats.weibull_min,
    "frechet": stats.invweibull,
}


def distribution(table: dict, names: dict):
    """Return scipy's distribution for a table, as the manual defines it."""
    name = table["distribution"]
    if name == "discrete":
        return _Discrete(table["values"], table["probabilities"])
    keys = {key: evaluate(table[key], names, {}) for key in table.keys() - {"distribution"}}
    if "upper" in keys:
        return _bounded(name, **{key: keys[key] for key in keys.keys() - {"repeats"}})
    family, start = FAMILIES[name], keys.get("location", 0)
    if "log_mean" in keys:
        return family(keys["log_std"], start, np.exp(keys["log_mean"]))
    shapes = [-keys[k] if name == "gev" else keys[k] for k in ("shape", "freedom") if k in keys]
    if "scale" in keys:
        return family(*shapes, start, keys["scale"])
    size = next(keys[key] for key in ("mean", "median", "characteristic") if key in keys) - start
    cov = keys["cov"] if "cov" in keys else keys.get("std", size) / size
    if name == "lognormal":
        shapes = [np.sqrt(np.log1p(cov**2))]
    elif family.numargs > len(shapes):
        trials = np.geomspace(1e5, 2.1 if name == "frechet" else 1, 4000)
        shapes = [np.interp(np.mean(cov), family.std(trials) / family.mean(trials), trials)]
    # The law for a mean of 1 is scaled to the mean, median or characteristic value.
    scale = cov / family.std(*shapes)
    loc = 1 - scale * family.mean(*shapes)
    if "mean" not in keys:
        size = size / family.ppf(keys.get("fractile", 0.5), *shapes, loc, scale)
    return family(*shapes, start + size * loc, size * scale)


def _bounded(name: str, lower, upper, mean=None, std=None, mode=None):
    span = upper - lower
    match name:
        case "log_uniform":
            return stats.loguniform(lower, upper)
        case "triangular":
            return stats.triang((mode - lower) / span, lower, span)
        case "beta":
            share = (mean - lower) / span
            total = share * (1 - share) / (std / span) ** 2 - 1
            return stats.beta(share * total, (1 - share) * total, lower, span)
        case "truncated_normal":
            loc, scale = mean, std
            for _ in range(25):
                law = stats.truncnorm((lower - loc) / scale, (upper - loc) / scale, loc, scale)
                loc, scale = loc + mean - law.mean(), scale * std / law.std()
            return law
    return stats.uniform(lower, span)


class _Discrete:
    def __init__(self, values, probabilities):
        self.values, self.below = np.array(values), np.cumsum(probabilities)

    def ppf(self, levels):
        return self.values[np.searchsorted(self.below[:-1], levels)]


def _age(model: dict, time: float) -> dict:
    if "built" not in model:
        return {}
    built = datetime.combine(model["built"], datetime.min.time(), UTC)
    return {"t": (time - built.timestamp()) / (365.25 * 86400)}


def _extremes(table: dict, names: dict, levels: np.ndarray) -> list[np.ndarray]:
    """Return a variable's draw or, if it is repeated, its largest and its smallest."""
    law, count = distribution(table, names), table.get("repeats")
    if count is None:
        return [law.ppf(levels[0])]
    if isinstance(count, str):  # a Poisson number of draws, and 0 if there are none
        top = 1 + np.log(levels[0]) / evaluate(count, names, {})
        return [np.where(top > 0, law.ppf(top), 0)]
    top = levels[0] ** (1 / count)
    return [law.ppf(top), law.ppf(top * (1 - levels[1] ** (1 / (count - 1))))]


def _in_blocks(channel: dict, times: list, readings: list):
    """Return each block's extreme: a value if the block is whole, and otherwise a bound."""
    hours = 24 * int(channel["block"]["every"].removesuffix("d"))
    take, side = (max, "above") if channel["block"]["take"] == "max" else (min, "below")
    blocks: dict = {}
    for time, reading in zip(times, readings, strict=True):
        blocks.setdefault((time / 3600 - 96) // hours, []).append(
            reading
        )  # 1970 began on a Thursday
    return [take(each) if len(each) == hours else {side: take(each)} for each in blocks.values()]


def _of_reading(law, reading):
    if not isinstance(reading, dict):
        return law.logpdf(reading)
    return np.log(law.sf(reading.get("above", -np.inf)) - law.sf(reading.get("below", np.inf)))


def _log_likelihood(case, name: str, names: dict):
    model, readings = case.model, case.readings[name]
    channel, expressions = model["channels"][name], model.get("expressions", {})
    noise = evaluate(channel.get("noise"), names, {})
    if "samples" in channel:
        law = distribution(model["variables"][channel["samples"]], names)
        law = law if noise is None else stats.norm(law.mean(), np.hypot(law.std(), noise))
    if "block" in channel:
        return sum(_of_reading(law, each) for each in _in_blocks(channel, case.times, readings))
    total, scores = 0.0, []
    for k, (time, reading) in enumerate(zip(case.times, readings, strict=True)):
        if reading is None:
            continue
        now = names | _age(model, time) | {n: v[k] for n, v in case.readings.items() if n in "Th"}
        if "detects" in channel:
            found = evaluate(channel["detects"], now, expressions)
            total = total + np.log(found if reading else 1 - found)
            continue
        if "measures" in channel:
            value = evaluate(channel["measures"], now, expressions)
            if noise is None:
                inside = (value > reading.get("above", -np.inf)) & (
                    value < reading.get("below", np.inf)
                )
                total = total + np.log(inside)
                continue
            if not isinstance(noise, dict):
                law = stats.norm(value, noise)
            elif "freedom" in noise:
                law = stats.t(noise["freedom"], value, noise["std"] / stats.t.std(noise["freedom"]))
            else:
                law = stats.norm(value, noise["std"] * value)
        total = total + _of_reading(law, reading)
        if "correlation_time" in channel:
            scores.append(special.ndtri(law.cdf(reading).clip(1e-300, 1 - 1e-16)))
    if scores:  # the normal copula, with its whole matrix
        seconds = 60 * float(channel["correlation_time"].removesuffix("min"))
        matrix = np.exp(-np.abs(np.subtract.outer(case.times, case.times)) / seconds)
        z = np.stack(scores, -1)
        total = total - ((z @ np.linalg.inv(matrix) - z) * z).sum(-1) / 2
    return total


def simulate(case, parameters: int, variables: int):
    """Return the weight and the simulated Pf of each of so many draws of the parameters."""
    model, rng = case.model, np.random.default_rng(case.seed)
    names = {
        name: distribution(table, {}).ppf(rng.random((parameters, 1)))
        for name, table in model["parameters"].items()
    }
    with np.errstate(all="ignore"):
        drawn = {
            name: _extremes(table, names, rng.random((2, parameters, variables)))
            for name, table in model.get("variables", {}).items()
        }
        # The worst draws of the strengths, named R, and of the loads are taken to coincide.
        sides = [
            names
            | _age(model, case.time)
            | {n: each[ends[n[0] == "R"]] for n, each in drawn.items()}
            for ends in product((0, -1), repeat=2)
        ]
        modes = model.get("modes") or {"only": model["limit_state"]}
        expressions = model.get("expressions", {})
        failed = {
            mode: reduce(np.minimum, (evaluate(text, side, expressions) for side in sides)) <= 0
            for mode, text in modes.items()
        }
        cuts = model.get("system", [[mode] for mode in modes])
        cuts = [modes] if cuts == "parallel" else cuts
        fails = reduce(
            np.logical_or, (reduce(np.logical_and, map(failed.get, cut)) for cut in cuts)
        )
        informative = (name for name in case.readings if name not in "Th")
        logs = sum((_log_likelihood(case, name, sides[0]) for name in informative), 0.0 * fails)
    weights = np.exp(np.nan_to_num(logs - np.nanmax(logs), nan=-np.inf))
    total = weights.sum(1)
    return total / total.sum(), (weights * fails).sum(1) / np.maximum(total, 1e-300)
