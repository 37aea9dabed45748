"""One parameter with any prior, read through any likelihood: bounds, detections, stray noise."""

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtr

from benchmarks.generated.draft import Draft, rounded
from benchmarks.generated.families import POSITIVE_PRIORS, PRIORS, draw_parameter
from benchmarks.generated.posterior import REACH, Cells, one_parameter


def draw(draft: Draft, level: float, tag: str = "") -> tuple[str, Cells]:
    """Add a quantity that rises with its parameter. Return its expression and its posterior."""
    draft.schedule()
    age, name = draft.age(draft.now), f"p{tag}"
    growth = draft.choose({"none": 4, "linear": 2, "root": 1, "paris": 1})
    kind = draft.choose({_measured: 4, _detected: 2, _bounded: 1.5})
    first = rounded(level / 4)
    text, value, mean = {
        "none": (name, lambda p, t: p + 0 * t, level),
        "linear": (f"{name} * t", lambda p, t: p * t, level / age),
        "root": (f"{name} * sqrt(t)", lambda p, t: p * np.sqrt(t), level / np.sqrt(age)),
        "paris": (
            f"{first} * max(1 - {name} * t, 0.02)**-2",
            lambda p, t: first * np.maximum(1 - p * t, 0.02) ** -2.0,
            0.3 / age,
        ),
    }[growth]
    if growth != "none":
        draft.features.add("ageing")
        draft.allow_age()
    if growth == "paris":
        draft.features.add("nonlinear response")
    signed = kind is _bounded and growth == "none"
    cov = draft.uniform(0.08, 0.2 if signed or growth == "paris" else 0.45)
    prior, truth = draw_parameter(draft, name, PRIORS if signed else POSITIVE_PRIORS, mean, cov)
    ages = draft.age(draft.times)

    def response(z):
        return value(prior.at(z)[:, None], ages)

    channel, readings, log_likelihood, span = kind(draft, text, value(truth, ages), response, level)
    draft.read(f"y{tag}", channel, readings)
    return text, one_parameter(
        lambda z: value(prior.at(z), age), log_likelihood, draft.fineness, span
    )


def _measured(draft, text, true, response, level):
    """Noisy readings, of which some may be known only as bounds."""
    std = draft.log_uniform(0.02, 0.3)
    noise = draft.choose({"normal": 3, "relative": 1, "student": 1})
    errors = draft.rng.standard_normal(draft.count)
    if noise == "relative":
        draft.features.add("other noise")
        values = true * (1 + std * errors)

        def relative(z):
            mean = response(z)
            return -(np.log(mean) + ((values / mean - 1) / std) ** 2 / 2).sum(1)

        channel = {"measures": text, "noise": {"std": std, "relative": True}}
        return channel, values, relative, (-REACH, REACH)
    std = rounded(std * level)
    if noise == "student":
        draft.features.add("other noise")
        freedom = draft.choose([3, 4, 8])
        scale = std * np.sqrt(1 - 2 / freedom)
        values = true + scale * draft.rng.standard_t(freedom, draft.count)

        def student(z):
            squares = ((values - response(z)) / scale) ** 2
            return -(freedom + 1) / 2 * np.log1p(squares / freedom).sum(1)

        channel = {"measures": text, "noise": {"std": std, "freedom": freedom}}
        return channel, values, student, (-REACH, REACH)

    values = true + std * errors
    low, high = np.full((2, draft.count), [[-np.inf], [np.inf]])
    if draft.count and draft.chance(0.6, "bounds"):
        end = rounded(np.quantile(values, draft.uniform(0.2, 0.8)), 5)
        match draft.choose({"above": 2, "below": 2, "classes": 1}):
            case "above":
                low[values > end] = end
            case "below":
                high[values < end] = end
            case "classes":  # a coarse gauge, in some of the first readings
                coarse = slice(draft.choose([10, 100, 1000]))
                low[coarse] = np.floor(values[coarse] / std) * std
                high[coarse] = low[coarse] + std
    bound = np.isfinite(low) | np.isfinite(high)

    def normal(z):
        mean = response(z)
        logs = -(((values[~bound] - mean[:, ~bound]) / std) ** 2).sum(1) / 2
        a, b = ((end[bound] - mean[:, bound]) / std for end in (low, high))
        a, b = np.where(a > -b, (-b, -a), (a, b))  # the same interval, in the lower tail
        upper = log_ndtr(b)
        if np.isfinite(a).any():
            upper += np.log1p(-np.exp(log_ndtr(a) - upper))
        return logs + upper.sum(1)

    readings = values.tolist()
    for k in np.flatnonzero(bound):
        ends = {"above": float(low[k]), "below": float(high[k])}
        readings[k] = {side: end for side, end in ends.items() if abs(end) < np.inf}
    return {"measures": text, "noise": std}, readings, normal, (-REACH, REACH)


def _detected(draft, text, true, response, level):
    """Inspections that find a flaw or do not."""
    size = rounded(level * draft.log_uniform(0.5, 5))
    if draft.chance(0.5):
        detects, missed = f"1 - exp(-({text}) / {size})", lambda x: np.exp(-x / size)
    else:
        detects, missed = (
            f"Phi(log(({text}) / {size}) / 0.6)",
            lambda x: ndtr(np.log(size / x) / 0.6),
        )
    found = draft.rng.random(draft.count) > missed(true)
    if draft.count:
        draft.features.add("detections")

    def log_likelihood(z):
        return np.log(np.abs(found - missed(response(z)))).sum(1)

    return {"detects": detects}, found.astype(float), log_likelihood, (-REACH, REACH)


def _bounded(draft, text, true, response, level):
    """Exact bounds, which cut the prior off."""
    sides = draft.rng.choice(draft.choose([[-1], [1], [1], [-1, 1]]), draft.count)
    slack = draft.uniform(0.01, 0.1) + stats.expon.ppf(draft.rng.random(draft.count), scale=0.2)
    ends = true + sides * slack * np.abs(true)
    if draft.count:
        draft.features.add("bounds")
    span = []
    for side in (-1, 1):  # bisect for the last score that every bound on this side allows
        allowed, barred = -side * REACH, side * REACH
        for _ in range(40):
            z = (allowed + barred) / 2
            holds = (side * (ends - response(np.array([z]))[0]) > 0)[sides == side].all()
            allowed, barred = (z, barred) if holds else (allowed, z)
        span.append(allowed)
    keys = np.where(sides > 0, "below", "above").tolist()
    readings = [{key: end} for key, end in zip(keys, ends.tolist(), strict=True)]
    return {"measures": text}, readings, np.zeros_like, tuple(span)
