"""A load or a strength whose draws are read: singly, in a correlated series, or in blocks."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr

from benchmarks.generated.draft import DAY, HOUR, Draft, rounded, whitened
from benchmarks.generated.effects import MIRRORED, Effect, draw_repeats, worst_of
from benchmarks.generated.families import (
    FROM_ZERO,
    POSITIVE_PRIORS,
    PRIORS,
    Law,
    draw_law,
    draw_parameter,
)
from benchmarks.generated.posterior import REACH, Sheet, normalised, one_parameter, support

LOADS = {"normal": 6, "gumbel": 5, "lognormal": 4, "gamma": 1, "weibull": 1, "gev": 0.5}
LOADS |= {"frechet": 0.5, "student_t": 0.5}
STRENGTHS = {"normal": 4, "lognormal": 4, "weibull": 2, "gamma": 0.5, "gumbel_min": 0.7}

SUMMED = ("normal", "lognormal", "gumbel")  # their likelihood is cheap enough for two parameters


@dataclass(frozen=True)
class Draws:
    """The distribution of a draw for any mean m and standard deviation s."""

    law: Law

    def standard(self, y, m, s):
        """Return y as a normal score or, in other families, as a value of ``law``."""
        if self.law.family == "lognormal":
            spread = np.sqrt(np.log1p((s / m) ** 2))
            return np.log(np.maximum(y, 1e-300) / m) / spread + spread / 2
        score = (y - m) / s
        return score if self.law.family == "normal" else self.law.mean + self.law.std * score

    def value(self, scores, m: float, s: float):
        if self.law.family == "lognormal":
            spread = np.sqrt(np.log1p((s / m) ** 2))
            return m * np.exp(spread * scores - spread**2 / 2)
        return m + s * (self.law.at(scores) - self.law.mean) / self.law.std

    def tail(self, side: int, y, m, s):
        """Return the probability of a draw beyond y, on that side."""
        if self.law.family in ("normal", "lognormal"):
            return ndtr(-side * self.standard(y, m, s))
        return self.law("sf" if side > 0 else "cdf", self.standard(y, m, s))

    def log_tail(self, side: int, y, m, s):
        if self.law.family in ("normal", "lognormal"):
            return log_ndtr(-side * self.standard(y, m, s))
        return np.log(self.tail(side, y, m, s))

    def likelihood(self, values: np.ndarray, rho: np.ndarray):
        """Return the log likelihood as a function of m (rows, 1) and s, which broadcasts."""
        family, count = self.law.family, len(values)
        if not count:
            return lambda m, s: 0 * m * s
        if family in ("normal", "lognormal"):
            data = np.log(values) if family == "lognormal" else values
            ones, data = whitened(np.array([np.ones(count), data]), rho)
            best = ones @ data / (ones @ ones)
            squares, weight = ((data - best * ones) ** 2).sum(), ones @ ones

            def normal(m, s):
                if family == "lognormal":
                    s = np.sqrt(np.log1p((s / m) ** 2))
                    m = np.log(m) - s**2 / 2
                return -count * np.log(s) - (squares + weight * (m - best) ** 2) / (2 * s**2)

            return normal

        def gumbel(m, s):
            scale = np.ravel(s) * np.sqrt(6) / np.pi
            sums = np.reshape([logsumexp(-values / each) for each in scale], np.shape(s))
            scale = scale.reshape(np.shape(s))
            mode = m - np.euler_gamma * scale
            return -count * (np.log(scale) + (values.mean() - mode) / scale) - np.exp(
                sums + mode / scale
            )

        def any_family(m, s):
            rows = np.hstack(np.broadcast_arrays(m, s))
            sums = [self.law("logpdf", self.standard(values, *row)).sum() for row in rows]
            return np.array(sums)[:, None] - count * np.log(s)

        return gumbel if family == "gumbel" else any_family


def draw(draft: Draft, level: float, modes: int) -> Effect:
    """Add a variable with an unknown mean and perhaps scatter, and readings of its draws."""
    draft.features.add("samples")
    side = draft.choose({1: 7, -1: 3})
    cov = draft.uniform(0.1, 0.3) if side > 0 else draft.uniform(0.07, 0.14)
    draws = Draws(draw_law(draft, LOADS if side > 0 else STRENGTHS, level, cov))
    family = draws.law.family
    negative = side > 0 and family in MIRRORED and draft.chance(0.2, "negative load")
    two_sided = side > 0 and family == "normal" and draft.chance(0.3, "two-sided")
    near_zero = draft.log_uniform(0.02, 0.5) if two_sided else 1  # so that both sides matter
    priors = POSITIVE_PRIORS if family in FROM_ZERO or side < 0 else PRIORS
    prior, mean = draw_parameter(
        draft, "m", priors, level * near_zero * (cov if two_sided else 1), draft.uniform(0.05, 0.2)
    )
    variable = draws.law.shape_keys() | {"mean": "-m" if negative else "m"}
    if negative:
        variable["distribution"] = MIRRORED[family]
    known = rounded(level * cov)
    if family in SUMMED and draft.chance(0.5, "unknown scatter"):
        scatter, std = draw_parameter(draft, "s", POSITIVE_PRIORS, known, draft.uniform(0.15, 0.4))
        variable["std"] = "s"
    elif family in FROM_ZERO:
        scatter, std = None, cov * mean
        variable |= draft.choose([{"std": f"{cov} * m"}, {"cov": cov}])
    else:
        scatter, std, variable["std"] = None, known, known

    name = "S" if side > 0 else "R"
    channel: dict = {"samples": name}
    # A block's maximum says nothing of the other side, and the manual says so.
    blocks = draft.count > 40 and not two_sided and draft.chance(0.35, "blocks", "repeats")
    repeats = draw_repeats(draft, variable, 0.5 if two_sided or negative else 0.25)
    noise, ends = 0.0, []
    if blocks:
        days = draft.choose({1: 3, 7: 1}) if draft.count > 24 * 7 * 2 else 1
        repeats = variable["repeats"] = 365 // days
        draft.table["reference_period"] = "1y"
        take = "max" if (side > 0) != negative else "min"
        channel["block"] = {"every": f"{days}d", "take": take}
        readings, values, ends = _blocks(
            draft, lambda z: draws.value(z, mean, std), side, days, std
        )
        rho, end_side = np.zeros(len(values)), side
    else:
        draft.schedule()
        rho = draft.correlate(channel, 0.4 if family in ("normal", "lognormal") else 0)
        values, end_side = draws.value(draft.noise(rho), mean, std), draft.choose([-1, 1])
        if family == "normal" and not rho.any() and draft.chance(0.3):
            noise = channel["noise"] = rounded(known * draft.uniform(0.2, 1))
            values = values + noise * draft.rng.standard_normal(draft.count)
        readings = values
        if draft.count and not rho.any() and not negative and draft.chance(0.25, "bounds"):
            end = rounded(mean + end_side * std * draft.uniform(0, 1.5), 4)
            beyond = end_side * values > end_side * end
            bound = {"above" if end_side > 0 else "below": end}
            readings = [bound if out else y for out, y in zip(beyond, values.tolist(), strict=True)]
            values, rho, ends = values[~beyond], rho[~beyond], [end] * beyond.sum()
    draft.read(name, channel, -readings if negative else readings)

    of_values = draws.likelihood(values, rho)
    ends, counts = np.unique(ends, return_counts=True)

    def log_likelihood(m, s):
        s = np.hypot(s, noise)
        bounds = (n * draws.log_tail(end_side, y, m, s) for y, n in zip(ends, counts, strict=True))
        return of_values(m, s) + sum(bounds)

    def std_at(m):
        return cov * m if family in FROM_ZERO else known

    names = [name]
    if side < 0 and modes > 1 and draft.chance(0.5):  # like members, each with its own draw
        names += [f"{name}{k}" for k in range(1, modes)]
    plain = side > 0 and not (scatter or blocks or negative or two_sided)
    if peaks := plain and draft.chance(0.2, "repeats", "uncertain rate"):
        variable["repeats"] = "rate"
    draft.table["variables"].update({each: dict(variable) for each in names})

    def passes(y, m, s=None):
        s = std_at(m) if s is None else s
        tail = draws.tail(side, y, m, s)
        if two_sided:
            tail = tail + draws.tail(-1, -y, m, s)
        return worst_of(tail, repeats * len(names))

    if peaks:
        rate, of_rate = _rate(draft)
        posterior = _sheet(
            prior, rate, lambda m, n: log_likelihood(m, std_at(m)) + of_rate(n), draft.fineness
        )

        def in_period(y, m, n):
            """With no peak in the period, the load is 0."""
            return np.where(y > 0, -np.expm1(-n * draws.tail(1, y, m, std_at(m))), 1)

        return Effect(name, posterior, side, in_period)
    if scatter:
        posterior = _sheet(prior, scatter, log_likelihood, draft.fineness)
    else:

        def of_score(z):
            m = prior.at(z)[:, None]
            return log_likelihood(m, std_at(m))[:, 0]

        posterior = one_parameter(prior.at, of_score, draft.fineness)
    text = "abs(S)" if two_sided else "(-S)" if negative else name
    return Effect(text, posterior, side, passes, copies=tuple(names[1:]))


def _blocks(draft: Draft, value, side: int, days: int, std: float):
    """Return hourly readings, their whole blocks' extremes, and those of the blocks in part.

    The last block is still open, and some lose their second half. Those give only bounds.
    """
    hours = 24 * days
    blocks = max(draft.count // hours, 1) + 1
    kept = np.where(draft.rng.random(blocks) < draft.choose([0, 0, 0.05]), hours // 2, hours)
    kept[0], kept[-1] = hours, draft.rng.integers(1, hours // 2)
    extremes = value(draft.rng.standard_normal(blocks))
    slack = draft.rng.uniform(0.1, 2, (blocks, hours))
    slack[np.arange(blocks), draft.rng.integers(hours, size=blocks)] = 0
    readings = extremes[:, None] * np.exp(-side * slack * std / np.abs(extremes[:, None]).max())
    readings = np.where(extremes[:, None] > 0, readings, extremes[:, None] - side * slack * std)
    read = np.arange(hours) < kept[:, None]
    seen = side * np.where(read, side * readings, -np.inf).max(1)
    start = draft.now - (blocks - 1) * days * DAY  # a Monday's midnight, if the blocks are weeks
    draft.times = (start + HOUR * (np.arange(blocks * hours) + 0.5))[read.ravel()]
    draft.count, draft.now = len(draft.times), draft.times[-1] + 60
    return readings[read], seen[kept == hours], seen[kept < hours]


def _rate(draft: Draft):
    """Add the rate of a load's peaks, and their gaps. Return its prior and likelihood."""
    prior, rate = draw_parameter(draft, "rate", POSITIVE_PRIORS, draft.log_uniform(0.3, 50), 0.4)
    gaps = draft.rng.exponential(1 / rate, draft.count)
    draft.table["reference_period"] = "1y"
    draft.table["variables"]["gap"] = {"distribution": "exponential", "mean": "1 / rate"}
    draft.read("gap", {"samples": "gap"}, gaps)
    return prior, lambda n: len(gaps) * np.log(n) - n * gaps.sum()


def _sheet(first: Law, second: Law, log_likelihood, fineness: int) -> Sheet:
    def log_density(u, v):
        logs = log_likelihood(first.at(u)[:, None], second.at(v)[None])
        return np.nan_to_num(logs, nan=-np.inf) - (u[:, None] ** 2 + v**2) / 2

    spans = support(log_density, (-REACH, REACH), (-REACH, REACH))
    u, v = (np.linspace(*span, 384 * fineness + 1) for span in spans)
    return Sheet(first.at(u), second.at(v), normalised(log_density(u, v)))
