"""How often the model checks fail a right model, and how often they name a planted misfit.

Run it with ``python -m benchmarks.model_checks [STREAMS] [RUNS] [LENGTH]``: so many streams of each
kind of model, runs of each misfit, and readings at most in a stream. The checks need no β, so the
posterior is found without a grid.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

import betawatch as bw
from betawatch.analysis.checks.checker import ModelChecker
from betawatch.arrays import Array
from betawatch.assessment.result import ModelCheck
from betawatch.inference.engine import Basis, Inference
from betawatch.inference.points import Points
from betawatch.inference.posterior import Posterior
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.unknowns import Unknowns
from betawatch.sampling.mixture import log_standard_normal
from betawatch.sampling.proposal import propose
from betawatch.series.statistics import RunningStatistics

BUILT = datetime(2000, 1, 1, tzinfo=UTC)
HOUR, YEAR, LENGTH, GROWTH = 3600.0, 365.25 * 86400, 100_000, 1.08
Random = np.random.Generator
Columns = dict[str, Any]


class Stream(NamedTuple):
    keys: dict[str, Any]  # of the model
    # From the random numbers, the true parameters and the ages in years.
    draw: Callable[[Random, dict[str, float], Array], Columns]
    length: int = LENGTH
    every: float = HOUR


def normal(mean: Any, std: Any, family: str = "normal") -> dict[str, Any]:
    return {"distribution": family, "mean": mean, "std": std}


def load(family: str = "normal", std: Any = "sd", **channel: Any) -> dict[str, Any]:
    learnt = {"sd": normal(10, 3, "lognormal")} if std == "sd" else {}
    return {
        "parameters": {"mu": normal(100, 10)} | learnt,
        "variables": {"S": normal("mu", std, family)},
        "channels": {"S": {"samples": "S", **channel}},
    }


def gauge(measures: str, noise: Any, **more: Any) -> dict[str, Any]:
    return {
        "parameters": {"a": normal(10, 1), "b": normal(0.1, 0.03, "lognormal")},
        "variables": {"S": normal(100, 10)},
        "channels": {"x": {"measures": measures, "noise": noise} | more.pop("keys", {})} | more,
    }


def wander(rng: Random, count: int, rho: float) -> Array:
    steps = rng.standard_normal(count) * np.append(1, np.full(count - 1, np.sqrt(1 - rho**2)))
    return np.asarray(lfilter([1], [1, -rho], steps))


def _normal(rho: float = 0, step: float = 0) -> Callable[[Random, Any, Array], Columns]:
    def draw(rng: Random, p: dict[str, float], t: Array) -> Columns:
        values = p["mu"] + p.get("sd", 10) * wander(rng, len(t), rho)
        return {"S": step * np.round(values / step) if step else values}

    return draw


def _gumbel(rng: Random, p: dict[str, float], count: int) -> Array:
    return p["mu"] + p["sd"] * np.sqrt(6) / np.pi * (rng.gumbel(size=count) - np.euler_gamma)


def _censored(rng: Random, p: dict[str, float], t: Array) -> Columns:
    values = rng.normal(p["mu"], p["sd"], len(t)).tolist()
    return {"S": [x if x > 95 else {"below": 95} for x in values]}


def _pair(rng: Random, p: dict[str, float], t: Array) -> Columns:
    first, second = rng.standard_normal((2, len(t)))
    return {"S": p["mu"] + p["sd"] * first, "U": 5 + 0.6 * first + 0.8 * second}


def _seasonal(rng: Random, p: dict[str, float], t: Array) -> Columns:
    warmth = 10 + 10 * np.sin(2 * np.pi * t) + rng.normal(0, 3, len(t))
    return {"T": warmth, "x": p["a"] + p["b"] * warmth + 0.2 * wander(rng, len(t), 0.7)}


def _lognormal(rng: Random, p: dict[str, float], t: Array) -> Columns:
    variance = np.log1p((p["sd"] / p["mu"]) ** 2)
    return {"S": rng.lognormal(np.log(p["mu"]) - variance / 2, variance**0.5, len(t)).round(1)}


def _irregular(rng: Random, p: dict[str, float], t: Array) -> Columns:
    ages = np.cumsum(1 + 0.25 * wander(rng, len(t), np.exp(-t[0] / 10))) * t[0]
    return {"x": p["a"] - p["b"] * ages + rng.normal(0, 0.05, len(t))}


def _campaigns(rng: Random, p: dict[str, float], t: Array) -> Columns:
    estimates = rng.normal(p["mu"], np.hypot(p["sd"], 3), len(t))
    return {"S": [{"estimate": [x], "covariance": [[9.0]]} for x in estimates]}


RIGHT = {
    "normal, two parameters": Stream(load(), _normal()),
    "no parameter": Stream(
        {"variables": {"S": normal(100, 10)}, "channels": {"S": {"samples": "S"}}},
        lambda rng, _, t: {"S": rng.normal(100, 10, len(t))},
    ),
    "rounded to a standard deviation": Stream(load(std=10), _normal(step=10)),
    "lognormal, rounded": Stream(load("lognormal"), _lognormal),
    "Gumbel": Stream(load("gumbel"), lambda rng, p, t: {"S": _gumbel(rng, p, len(t))}),
    "daily maxima": Stream(
        load("gumbel", block={"every": "1d", "take": "max"}),
        lambda rng, p, t: {"S": _gumbel(rng, p, len(t)) - p["sd"] * 6**0.5 / np.pi * np.log(24)},
    ),
    "draws with noise": Stream(
        load(noise=5), lambda rng, p, t: {"S": rng.normal(p["mu"], np.hypot(p["sd"], 5), len(t))}
    ),
    "a detection limit": Stream(load(), _censored),
    "discrete": Stream(
        {
            "parameters": {"p": {"distribution": "uniform", "lower": 0.05, "upper": 0.5}},
            "variables": {
                "S": {
                    "distribution": "discrete",
                    "values": [0, 50],
                    "probabilities": ["1 - p", "p"],
                }
            },
            "channels": {"S": {"samples": "S"}},
        },
        lambda rng, p, t: {"S": 50.0 * (rng.random(len(t)) < p["p"])},
    ),
    "correlated variables": Stream(
        {
            "parameters": load()["parameters"],
            "variables": {"S": normal("mu", "sd"), "U": normal(5, 1)},
            "correlation": [["S", "U", 0.6]],
            "channels": {"S": {"samples": "S"}, "U": {"samples": "U"}},
        },
        _pair,
    ),
    "a given correlation, 0.9": Stream(load(correlation_time="10h"), _normal(np.exp(-0.1))),
    "a learnt correlation, 0.9": Stream(load(correlation_time="auto"), _normal(0.9)),
    "a learnt correlation, 0.99, and memory": Stream(
        load(std=10, correlation_time="auto", memory="auto"), _normal(0.99)
    ),
    "a memory of 30 days": Stream(load(memory="30d"), _normal()),
    "Student's noise": Stream(
        gauge("a", {"std": 0.3, "freedom": 4}),
        lambda rng, p, t: {"x": p["a"] + 0.3 * 0.5**0.5 * rng.standard_t(4, len(t))},
    ),
    "ageing, relative noise": Stream(
        gauge("a * exp(-b * t)", {"std": 0.05, "relative": True}),
        lambda rng, p, t: {"x": p["a"] * np.exp(-p["b"] * t) * rng.normal(1, 0.05, len(t))},
    ),
    "a covariate, correlated noise": Stream(
        gauge("a + b * T", 0.2, T={"covariate": True}, keys={"correlation_time": "auto"}), _seasonal
    ),
    "this very structure": Stream(
        gauge("a + S / 10", 0.1),
        lambda rng, p, t: {"x": rng.normal(p["a"] + rng.normal(10, 1), 0.1, len(t))},
    ),
    "detections": Stream(
        gauge("a", 1) | {"channels": {"x": {"detects": "1 - exp(-10 * b)"}}},
        lambda rng, p, t: {"x": rng.random(len(t)) < 1 - np.exp(-10 * p["b"])},
        10_000,
    ),
    "data sets": Stream(load() | {"channels": {"S": {"samples": ["S"]}}}, _campaigns, 50),
    "irregular ageing": Stream(
        gauge("left", 0.05)
        | {
            "expressions": {"left": "a - b * t"},
            "discrepancy": {"left": {"std": 0.25, "correlation_time": "10y"}},
        },
        _irregular,
        15,
        2 * YEAR,
    ),
}


def _planted(keys: dict[str, Any], count: int, errors: Callable[[Random, Array], Array]) -> Stream:
    """``errors`` are in standard deviations, given the share of the record that has passed."""
    return Stream(keys, lambda rng, p, t: {"S": p["mu"] + 10 * errors(rng, t / t[-1])}, count)


def _white(rng: Random, x: Array) -> Array:
    return rng.standard_normal(len(x))


def _stuck(rng: Random, x: Array) -> Array:
    return np.where((x > 0.4) & (x < 0.5), 0.1, _white(rng, x).round(2))


def _weibull(rng: Random, x: Array) -> Array:
    return -(rng.gumbel(size=len(x)) - np.euler_gamma) * 6**0.5 / np.pi


KNOWN, LEARNT, AUTO = load(std=10), load(), load(std=10, correlation_time="auto")
WRONG = {
    "one of 5 is 8 out": ("outlier", _planted(KNOWN, 5, lambda r, x: _white(r, x) + 8 * (x == 1))),
    "one of 20 is ten times the rest": (
        "outlier",
        _planted(LEARNT, 20, lambda r, x: _white(r, x) + 90 * (x == 0.5)),
    ),
    "one of 10,000 is 8 out": (
        "outlier",
        _planted(LEARNT, 10_000, lambda r, x: _white(r, x) + 8 * (x == x[3000])),
    ),
    "5 readings, 8 from the prior": ("prior", _planted(KNOWN, 5, lambda r, x: _white(r, x) + 8)),
    "30 readings scatter twice as much": (
        "scatter",
        _planted(KNOWN, 30, lambda r, x: 2 * _white(r, x)),
    ),
    "1,000 scatter 1.3 times as much": (
        "scatter",
        _planted(KNOWN, 1000, lambda r, x: 1.3 * _white(r, x)),
    ),
    "a step of 2, in 50": (
        "trend",
        _planted(LEARNT, 50, lambda r, x: _white(r, x) + 2 * (x > 0.7)),
    ),
    "a drift of 1.5, over 1,000": (
        "trend",
        _planted(LEARNT, 1000, lambda r, x: _white(r, x) + 1.5 * x),
    ),
    "a drift of 3, over 1,000 correlated by 0.9": (
        "trend",
        _planted(AUTO, 1000, lambda r, x: wander(r, len(x), 0.9) + 3 * x),
    ),
    "stuck for 20 of 200": ("stuck", _planted(LEARNT, 200, _stuck)),
    "200 Weibull draws, as lognormal": ("distribution", _planted(load("lognormal"), 200, _weibull)),
    "200 Gumbel draws, as normal": (
        "distribution",
        _planted(LEARNT, 200, lambda r, x: -_weibull(r, x)),
    ),
    "1,000 of Student's t(4), as normal": (
        "distribution",
        _planted(LEARNT, 1000, lambda r, x: r.standard_t(4, len(x)) * 0.5**0.5),
    ),
    "harmless: 100,000 scatter 5% more": (
        "",
        _planted(KNOWN, LENGTH, lambda r, x: 1.05 * _white(r, x)),
    ),
    "harmless: a drift of 0.2, over 100,000": (
        "",
        _planted(LEARNT, LENGTH, lambda r, x: _white(r, x) + 0.2 * x),
    ),
}


class Follower:
    """Gives the checks a posterior, whose points are laid again when they no longer serve."""

    def __init__(self, model: bw.Model) -> None:
        self.statistics, self._checker = (
            RunningStatistics(model.compiled),
            ModelChecker(model.compiled),
        )
        self._unknowns = Unknowns(model.compiled, list(model.channels))
        self._rng = np.random.default_rng(0)
        self._lay(*self._from_prior())

    def check(self, now: float) -> ModelCheck:
        evidence = (state := self.statistics.state(now)).evidence
        weights = self._points.weights(self._log_likelihood(evidence, self._points.batch))
        if weights.effective_size < 400:

            def log_density(u: Array) -> Array:
                return log_standard_normal(u) + self._log_likelihood(evidence, self._unknowns.at(u))

            if proposal := propose(log_density, self._unknowns.dimension):
                self._lay(*proposal.mixture.draw(2048, self._rng))
            weights = self._points.weights(self._log_likelihood(evidence, self._points.batch))
        posterior = Posterior(evidence, self._points, weights, None, None)
        return self._checker.check(Inference(posterior, Basis(None, (1.0,), 0, state), [], {}, {}))

    def _from_prior(self) -> tuple[Array, Array]:
        u = self._rng.standard_normal((2048, self._unknowns.dimension))
        return u, log_standard_normal(u)

    def _lay(self, u: Array, log_proposal: Array) -> None:
        replicates = np.zeros(len(u), int)
        self._points = Points(
            self._unknowns.at(u), log_standard_normal(u) - log_proposal, replicates
        )

    @staticmethod
    def _log_likelihood(evidence: Evidence, at: Any) -> Array:
        return evidence.log_likelihood(at) + evidence.log_likelihood(at, on_structure=True)


def follow(
    stream: Stream, seed: int, *, is_planted: bool = False
) -> Iterator[tuple[int, ModelCheck]]:
    """Yield the check after each of the first readings, and then whenever they have grown a little.

    A planted misfit is looked at only in the end, and has its parameters at their medians.
    """
    model, rng = (
        bw.Model(limit_state="200 - S", built=BUILT, **stream.keys),
        np.random.default_rng(seed),
    )
    scores = rng.standard_normal(len(model.compiled.parameters)) * (not is_planted)
    truth = {k: float(x) for k, x in model.compiled.prior.from_standard(scores).items()}
    seconds = stream.every * np.arange(1, stream.length + 1)
    columns, times = stream.draw(rng, truth, seconds / YEAR), BUILT.timestamp() + seconds
    follower, done = Follower(model), 0
    while done < stream.length:
        end = stream.length if is_planted else min(int(GROWTH * done) + 1, stream.length)
        follower.statistics.add({k: x[done:end] for k, x in columns.items()}, times[done:end])
        yield (done := end), follower.check(times[end - 1])


def first_failure(stream: Stream, seed: int) -> str | None:
    found = (
        f"{check.findings[0].kind} at {n}" for n, check in follow(stream, seed) if check.findings
    )
    return next(found, None)


def main(streams: int = 20, runs: int = 50, length: int = LENGTH) -> None:
    total = 0
    for number, (name, stream) in enumerate(RIGHT.items()):
        seeds = range(1000 * number, 1000 * number + streams)
        cut = stream._replace(length=min(stream.length, length))
        failures = [f"{x} (seed {k})" for k in seeds if (x := first_failure(cut, k))]
        total += len(failures)
        print(f"{name}: {len(failures)} of {streams} ever failed.", *failures, flush=True)
    print(f"In all, {total} of {streams * len(RIGHT)}.\n")
    for name, (kind, stream) in WRONG.items():
        checks = (next(follow(stream, seed, is_planted=True))[1] for seed in range(runs))
        found = Counter(" and ".join(x.kind for x in each.findings) or "passed" for each in checks)
        print(f"{name} ({kind or 'passes'}): {dict(found.most_common())}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
