"""Models whose answer is known, each written twice: for betawatch, and by hand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import gamma, gammaln, logsumexp, ndtr

import betawatch as bw
from benchmarks.brute_force import Readings, Truth, lognormal, normal_rule
from betawatch.arrays import Array


@dataclass(frozen=True)
class Subject:
    model: bw.Model
    truth: Truth
    simulate: Callable[..., Readings]  # from a generator, a count and the parameters


def _normal_sum(x: Array, mean: Array, std: Array | float) -> Array:
    squares = x.var() + (x.mean() - mean) ** 2
    return np.asarray(-len(x) * (np.log(std) + squares / (2 * std**2)))


def _log_sum_exp(x: Array, rates: Array) -> Array:
    """Return log Σ exp(rate·x), which is smooth in the rate, off a fine table."""
    table = np.geomspace(rates.min(), rates.max() * 1.0001, 400)
    return np.asarray(CubicSpline(table, logsumexp(table[:, None] * x, axis=1))(rates))


def bar() -> Subject:
    model = bw.Model(
        limit_state="R - S",
        parameters={"mu_S": bw.Lognormal(mean=35, std=2)},
        variables={"R": bw.Normal(mean=50, std=5), "S": bw.Normal(mean="mu_S", std=7)},
        channels={"S": bw.Channel(samples="S")},
    )
    truth = Truth(
        [lognormal(35, 2)],
        lambda readings, mu: _normal_sum(readings["S"], mu, 7),
        lambda mu: ndtr((mu - 50) / np.hypot(5, 7)),
    )
    return Subject(model, truth, lambda rng, n, mu: {"S": rng.normal(mu, 7, n)})


def wall() -> Subject:
    """Gumbel maxima, which have no sufficient statistics."""
    model = bw.Model(
        limit_state="crest - level",
        parameters={"mu": bw.Normal(mean=1.6, std=0.3), "sigma": bw.Lognormal(mean=0.25, std=0.1)},
        variables={
            "crest": bw.Normal(mean=2.6, std=0.05),
            "level": bw.Gumbel(mean="mu", std="sigma"),
        },
        channels={"level": bw.Channel(samples="level")},
    )

    def constants(mu: Any, sigma: Any) -> tuple[Any, Any]:
        scale = sigma * np.sqrt(6) / np.pi
        return mu - np.euler_gamma * scale, scale

    def log_likelihood(readings: Readings, mu: Array, sigma: Array) -> Array:
        x, (mode, scale) = readings["level"], constants(mu, sigma)
        linear = np.log(scale) + (x.mean() - mode) / scale
        return np.asarray(-len(x) * linear - np.exp(mode / scale + _log_sum_exp(-x, 1 / scale)))

    def pf(mu: Array, sigma: Array) -> Array:
        z, weights = normal_rule(16)
        mode, scale = constants(mu, sigma)
        return np.asarray(weights @ -np.expm1(-np.exp((mode - 2.6 - 0.05 * z[:, None]) / scale)))

    truth = Truth([stats.norm(1.6, 0.3), lognormal(0.25, 0.1)], log_likelihood, pf)
    return Subject(model, truth, lambda rng, n, *at: {"level": rng.gumbel(*constants(*at), n)})


def glass() -> Subject:
    """A Weibull strength with bounded priors."""
    model = bw.Model(
        limit_state="R - S",
        parameters={
            "mu": bw.Uniform(lower=60, upper=100),
            "cov": bw.Uniform(lower=0.1, upper=0.25),
        },
        variables={"R": bw.Weibull(mean="mu", std="mu * cov"), "S": bw.Lognormal(mean=25, std=4)},
        channels={"R": bw.Channel(samples="R")},
    )

    def excess(k: float, cov: float) -> float:
        return float(gammaln(1 + 2 / k) - 2 * gammaln(1 + 1 / k) - np.log1p(cov**2))

    table = np.linspace(0.1, 0.25, 60)
    shape = CubicSpline(table, [brentq(excess, 1, 50, (cov,)) for cov in table])

    def constants(mu: Any, cov: Any) -> tuple[Any, Any]:
        return shape(cov), mu / gamma(1 + 1 / shape(cov))

    def log_likelihood(readings: Readings, mu: Array, cov: Array) -> Array:
        y, (k, scale) = np.log(readings["R"]), constants(mu, cov)
        linear = np.log(k) + k * (y.mean() - np.log(scale))
        return np.asarray(len(y) * linear - np.exp(_log_sum_exp(y, k) - k * np.log(scale)))

    def pf(mu: Array, cov: Array) -> Array:
        (z, weights), (k, scale) = normal_rule(16), constants(mu, cov)
        load = np.exp(np.log(25 / np.hypot(1, 0.16)) + np.sqrt(np.log1p(0.16**2)) * z)
        return np.asarray(weights @ -np.expm1(-((load[:, None] / scale) ** k)))

    def simulate(rng: np.random.Generator, n: int, mu: float, cov: float) -> Readings:
        k, scale = constants(mu, cov)
        return {"R": scale * rng.weibull(k, n)}

    truth = Truth([stats.uniform(60, 40), stats.uniform(0.1, 0.15)], log_likelihood, pf)
    return Subject(model, truth, simulate)


def frame() -> Subject:
    """Two failure modes in series, of which either may govern."""
    model = bw.Model(
        modes={"bending": "M - 2 * load", "shear": "V - load"},
        parameters={"mu_M": bw.Normal(mean=40, std=4), "mu_load": bw.Lognormal(mean=10, std=1.5)},
        variables={
            "M": bw.Normal(mean="mu_M", std=4),
            "V": bw.Normal(mean=19, std=1.5),
            "load": bw.Normal(mean="mu_load", std=2),
        },
        channels={"M": bw.Channel(samples="M"), "load": bw.Channel(samples="load")},
    )

    def pf(mu_m: Array, mu_load: Array) -> Array:
        z, weights = normal_rule(40)
        load = mu_load + 2 * z[:, None]
        bending, shear = ndtr((2 * load - mu_m) / 4), ndtr((load - 19) / 1.5)
        return np.asarray(weights @ (bending + shear - bending * shear))

    truth = Truth(
        [stats.norm(40, 4), lognormal(10, 1.5)],
        lambda x, m, load: _normal_sum(x["M"], m, 4) + _normal_sum(x["load"], load, 2),
        pf,
    )
    return Subject(
        model,
        truth,
        lambda rng, n, m, load: {"M": rng.normal(m, 4, n), "load": rng.normal(load, 2, n)},
    )


def beam() -> Subject:
    """The beam of Li et al.: four parameters, and two correlated channels."""
    model = bw.Model(
        limit_state="500e6 * b * h**2 / 6 - (F * L / 4 + 78.5e3 * b * h * L**2 / 8)",
        correlation=(("b", "h", 0.4),),
        parameters={
            "mu_b": bw.Normal(mean=0.2, std=0.03),
            "sigma_b": bw.Lognormal(mean=0.03, std=4.5e-3),
            "mu_h": bw.Normal(mean=0.03, std=4.5e-3),
            "sigma_h": bw.Lognormal(mean=4.5e-3, std=6.75e-4),
        },
        variables={
            "b": bw.Normal(mean="mu_b", std="sigma_b"),
            "h": bw.Normal(mean="mu_h", std="sigma_h"),
            "F": bw.Lognormal(mean=3500, std=700),
            "L": bw.Lognormal(mean=5, std=0.5),
        },
        channels={"b": bw.Channel(samples="b"), "h": bw.Channel(samples="h")},
    )
    rest = np.sqrt(1 - 0.4**2)

    def log_likelihood(x: Readings, mb: Array, sb: Array, mh: Array, sh: Array) -> Array:
        (bb, bh), (_, hh) = np.cov(x["b"], x["h"], bias=True)
        zb, zh = (x["b"].mean() - mb) / sb, (x["h"].mean() - mh) / sh
        form = bb / sb**2 + zb**2 + hh / sh**2 + zh**2 - 0.8 * (bh / (sb * sh) + zb * zh)
        return np.asarray(-len(x["b"]) * (np.log(sb * sh) + form / (2 * rest**2)))

    def pf(mb: Array, sb: Array, mh: Array, sh: Array) -> Array:
        """Given the rest, the margin is a parabola in h, which fails between its roots."""
        (z, w), (zb, wb) = normal_rule(7), normal_rule(24)
        b = np.maximum(mb + sb * zb[:, None], 1e-9)
        mean, std, total = mh + 0.4 * sh * zb[:, None], rest * sh, np.zeros(len(mb))
        for force, w_force in zip(lognormal(3500, 700).ppf(ndtr(z)), w, strict=True):
            for span, w_span in zip(lognormal(5, 0.5).ppf(ndtr(z)), w, strict=True):
                middle = 78.5e3 * span**2 / 8 / (2 * 500e6 / 6)
                half = np.sqrt(middle**2 + force * span / 4 / (500e6 / 6 * b))
                between = ndtr((middle + half - mean) / std) - ndtr((middle - half - mean) / std)
                total += w_force * w_span * (wb @ between)
        return total

    def simulate(rng: np.random.Generator, n: int, *theta: float) -> Readings:
        (mb, sb, mh, sh), (first, second) = theta, rng.standard_normal((2, n))
        return {"b": mb + sb * first, "h": mh + sh * (0.4 * first + rest * second)}

    priors = [stats.norm(0.2, 0.03), lognormal(0.03, 4.5e-3)]
    priors += [stats.norm(0.03, 4.5e-3), lognormal(4.5e-3, 6.75e-4)]
    return Subject(model, Truth(priors, log_likelihood, pf), simulate)


SUBJECTS = {each.__name__: each for each in (bar, wall, glass, frame, beam)}
