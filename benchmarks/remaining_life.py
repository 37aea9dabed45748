"""How often the 90% range of a crack's life holds the truth, from the first third of that life.

Run it with ``python -m benchmarks.remaining_life [PATHS]``. Alloy-A is added if ``BETAWATCH_DATA``
has it. No path is drawn from the model itself: the rate is lognormal, varies along the crack as
often as in time, may have two scales, and may be retarded by overloads.

A range is read off the posterior's points, which takes a second. ``published`` gives the same range
from a whole assessment, and the study ends by comparing the two.
"""

import csv
import os
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import cycle, islice, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

import betawatch as bw
from betawatch.arrays import Array
from betawatch.assessment.result import Threshold
from betawatch.durations import YEAR
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.sampling.mixture import log_standard_normal
from betawatch.sampling.proposal import propose
from betawatch.sampling.weights import normalise, weighted_quantiles
from betawatch.series.statistics import RunningStatistics
from tests.updaters import settled, updater

START = datetime(2000, 1, 1, tzinfo=UTC)
_STEPS = 1500
_FACTORS = {
    "readings": ("5 at 5%", "30 at 0.3%"),
    "irregular in": ("time", "length", "length, on two scales", "time, with overloads"),
    "log rate's std": (0.1, 0.2, 0.35),
    "correlation over life": (0.05, 0.2, 0.6),
}


class Crack(NamedTuple):
    """What is known beforehand, what is read, and the truth."""

    initial: tuple[float, float]  # a mean and a standard deviation, as are the next two
    exponent: tuple[float, float]  # of Paris' law
    life: tuple[float, float]
    critical: float
    noise: float
    ages: Array
    sizes: Array
    failure: float  # inf if it outlasted the test


def documented(crack: Crack, *, wanders: bool = True) -> bw.Model:
    """Return the model of docs/ageing.md."""
    priors = crack._asdict()
    keys: dict[str, Any] = {
        "limit_state": "critical - crack",
        "built": START,
        "horizon": 3 * crack.life[0] * YEAR,
        "expressions": {
            "critical": crack.critical,
            "p": "exponent / 2 - 1",
            "crack": "initial * max(1 - (1 - (initial / critical)**p) * t / life, 1e-6)**(-1 / p)",
        },
        "parameters": {
            name: bw.Lognormal(mean=priors[name][0], std=priors[name][1])
            for name in ("initial", "exponent", "life")
        },
        "channels": {
            "size": {"measures": "crack", "noise": {"std": crack.noise, "relative": True}}
        },
    }
    if wanders:
        keys["discrepancy"] = {"crack": {"std": "irregularity", "correlation_time": "lasts"}}
        keys["parameters"] |= {
            "irregularity": bw.Lognormal(mean=0.2, std=0.1),
            "lasts": bw.Lognormal(mean=crack.life[0] / 3, std=crack.life[0] / 4),
        }
    return bw.Model(**keys)


def _process(rng: np.random.Generator, correlation: float) -> Array:
    """Return a standard Ornstein-Uhlenbeck process, whose correlation length is a share of it."""
    kept, values = np.exp(-1 / (correlation * _STEPS)), rng.standard_normal(4 * _STEPS)
    for i in range(1, len(values)):
        values[i] = kept * values[i - 1] + np.sqrt(1 - kept**2) * values[i]
    return values


def simulated(seed: int, readings: str, kind: str, std: float, correlation: float) -> Crack:
    """Grow a crack from about 1 to 10, in about 30 years."""
    rng = np.random.default_rng(seed)
    initial, exponent, life = np.array([1, 3, 30]) * np.exp(rng.normal(0, [0.1, 0.05, 0.25]))
    logs = std * _process(rng, correlation)
    if "two scales" in kind:
        logs = logs + 0.15 * _process(rng, 0.005)
    for start in rng.integers(0, 4 * _STEPS, 12 * ("overloads" in kind)):
        logs[start:] -= np.exp(-np.arange(len(logs) - start) / (0.03 * _STEPS))
    sizes, p = np.geomspace(initial, 10, _STEPS + 1), exponent / 2 - 1
    by_law = life * (initial**-p - sizes**-p) / (initial**-p - 10**-p)
    if kind.startswith("time"):
        steps = np.full(len(logs), life / _STEPS)
        ages = np.interp(by_law, *(np.append(0, x.cumsum()) for x in (steps * np.exp(logs), steps)))
    else:
        ages = np.append(0, (np.diff(by_law) * np.exp(-logs[:_STEPS])).cumsum())
    count, noise = (5, 0.05) if readings == _FACTORS["readings"][0] else (30, 0.003)
    seen = ages[-1] / 3 * np.arange(1, count + 1) / count
    read = np.interp(seen, ages, sizes) * (1 + noise * rng.standard_normal(count))
    return Crack((1, 0.1), (3, 0.15), (30, 10), 10, noise, seen, read, ages[-1])


def alloy_a(file: Path) -> Iterator[Crack]:
    """Take each path up to 40,000 cycles, a third of the usual life. A "year" is 10,000 cycles.

    The priors are those of fits to the other paths, and the readings were rounded to 0.01 in 0.9.
    """
    with file.open() as text:
        rows = np.array([[row["Path"], row["relLength"]] for row in csv.DictReader(text)], float)
    paths, critical = [rows[rows[:, 0] == k, 1] for k in np.unique(rows[:, 0])], 1.6 / 0.9

    def misfit(x: Array, sizes: Array) -> Array:
        p = x[0] / 2 - 1
        left = np.maximum(1 - (1 - critical**-p) * np.arange(len(sizes)) / x[1], 1e-6)
        return np.asarray(np.log(sizes) + np.log(left) / p)

    fits = np.array([least_squares(misfit, [4.5, 13], args=(each,)).x for each in paths])
    for k, sizes in enumerate(paths):
        others = np.delete(fits, k, axis=0)
        exponent, life = zip(others.mean(axis=0), others.std(axis=0, ddof=1), strict=True)
        failure = float(np.interp(critical, sizes, np.arange(len(sizes)), right=np.inf))
        yield Crack(
            (1, 0.001), exponent, life, critical, 0.005, np.arange(1, 5), sizes[1:5], failure
        )


def _readings(crack: Crack) -> tuple[dict[str, Array], list[datetime]]:
    return {"size": crack.sizes}, [START + float(age) * YEAR for age in crack.ages]


def lives(crack: Crack, model: bw.Model) -> tuple[Array, Array, Array]:
    """Return points of the posterior, the life at each, and their weights."""
    (statistics := RunningStatistics(model.compiled)).add(*_readings(crack))
    informed = (evidence := statistics.state(0).evidence).model

    def log_posterior(u: Array) -> Array:
        at = ParameterBatch(informed, informed.theta(u))
        return log_standard_normal(u) + evidence.log_likelihood(at)

    proposal = propose(log_posterior, len(informed.parameters))
    assert proposal
    u, log_proposal = proposal.mixture.draw(4096, np.random.default_rng(0))
    weights, theta = normalise(log_posterior(u) - log_proposal), informed.theta(u)
    age = np.full(len(u), 8.0 * crack.life[0])
    for step in age[0] / 2 ** np.arange(1, 14):
        at = ParameterBatch(informed, theta, given={"t": age})
        age = age + np.where(at.scope["crack"] < crack.critical, step, -step)
    return theta, age, weights


def life_range(crack: Crack, *, wanders: bool = True) -> Array:
    """Return the 5, 50 and 95% quantiles."""
    _, ages, weights = lives(crack, documented(crack, wanders=wanders))
    return weighted_quantiles(ages, weights, np.array([0.05, 0.5, 0.95]))


def published(crack: Crack) -> Array:
    """Return the ``earliest``, ``date`` and ``latest`` of an assessment."""
    readings, times = _readings(crack)
    failed = {"failed": Threshold("pf.mean", 0.5)}
    got = settled(updater(documented(crack), readings, times, thresholds=failed), times[-1])
    assert got.forecast, got.notes
    dates = (got.forecast.alerts["failed"].model_dump()[k] for k in ("earliest", "date", "latest"))
    return np.array([(each - START) / YEAR if each else np.inf for each in dates])


def _row(label: str, cracks: list[Crack], ranges: list[Array]) -> str:
    """Lateness and width are shares of the life that remained."""
    cells = [label, str(len(cracks))]
    truth = np.array([each.failure for each in cracks])
    left = truth - [each.ages[-1] for each in cracks]
    for low, middle, high in (each.T for each in ranges):
        held, sooner = np.mean((low <= truth) & (truth <= high)), np.mean(truth < low)
        late, width = np.median([(middle - truth) / left, (high - low) / left], axis=1)
        cells += [f"{held:.0%}", f"{sooner:.0%}", f"{late:+.0%}", f"{width:.0%}"]
    return f"| {' | '.join(cells)} |"


def _ranges(cracks: list[Crack]) -> list[Array]:
    return [np.array([life_range(x, wanders=each) for x in cracks]) for each in (True, False)]


def main(count: int) -> None:
    cases = list(islice(cycle(product(*_FACTORS.values())), count))
    cracks = [simulated(seed, *case) for seed, case in enumerate(cases)]  # type: ignore[arg-type]
    ranges = _ranges(cracks)
    print("| Paths | Count | Held | Failed sooner | Late by | Width | and with no discrepancy |")
    print(_row("All", cracks, ranges))
    for column, (factor, levels) in enumerate(_FACTORS.items()):
        for level in levels:
            rows = [k for k, case in enumerate(cases) if case[column] == level]
            print(_row(f"{factor}: {level}", [cracks[k] for k in rows], [x[rows] for x in ranges]))
    if data := os.environ.get("BETAWATCH_DATA"):
        real = list(alloy_a(Path(data, "data", "alloy_a_cracks.csv")))
        found, failed = _ranges(real), np.isfinite([each.failure for each in real])
        print(_row("Alloy-A", [x for x in real if x.failure < np.inf], [x[failed] for x in found]))
        print(
            "Survivors whose range reaches past 12:", [int(sum(x[~failed, 2] > 12)) for x in found]
        )
    for k in (0, len(cracks) - 1):
        print(
            "From the points", ranges[0][k].round(2), "and published", published(cracks[k]).round(2)
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 432)
