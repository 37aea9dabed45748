"""Does a correlated series get the weight that it deserves, and is a change found in time?

Run it with ``python -m benchmarks.sensors [RUNS]``; it prints Markdown. The readings are hourly,
and first-order autoregressive with a standard deviation of 1.
"""

import sys
from typing import Any

import numpy as np
from scipy.signal import lfilter

import betawatch as bw
from betawatch.arrays import Array
from betawatch.series.series import ChannelSeries

HOURS = 8766  # of a year
CORRELATIONS = (0.0, 0.5, 0.9, 0.99)


def gauge(**keys: Any) -> bw.Model:
    return bw.Model(
        limit_state="4 - S",
        parameters={"level": bw.Normal(mean=0, std=1)},
        variables={"S": bw.Normal(mean="level", std=1)},
        channels={"S": bw.Channel(samples="S", **keys)},
    )


def series(rng: np.random.Generator, count: int, rho: float) -> Array:
    news = rng.standard_normal(count)
    news[1:] *= np.sqrt(1 - rho**2)
    return np.asarray(lfilter([1], [1, -rho], news))


def width_ratio(rng: np.random.Generator, rho: float, kept: float = 1.0, **keys: Any) -> float:
    """Return the posterior's standard deviation over the exact one, from a share of a year."""
    hours = np.flatnonzero(rng.random(HOURS) < kept)
    got = bw.assess(gauge(**keys), {"S": series(rng, HOURS, rho)[hours]}, times=3600.0 * hours)
    neighbours = rho ** np.diff(hours)
    precision = 2 + ((1 - neighbours) / (1 + neighbours)).sum()
    return float((got.parameters["level"].std or 0) * np.sqrt(precision))


def flags(values: Array, *, start: int, step: int) -> list[bool]:
    """Return whether a change stands after ``start`` readings, and after each further ``step``."""
    rows = np.column_stack([3600.0 * np.arange(len(values)), values, values])
    followed, found = ChannelSeries(gauge().compiled, "S"), []
    for part in np.split(rows, range(start, len(rows), step)):
        followed = followed.after(part)
        found.append(followed.changed is not None)
    return found


def delay(rng: np.random.Generator, rho: float, most: int = 48) -> float:
    """Return how many readings it takes to flag a shift of 1, to within a 24th of ``most``."""
    values = series(rng, HOURS + most, rho)
    values[HOURS:] += rng.choice([-1, 1])
    before, *after = flags(values, start=HOURS, step=most // 24)
    return (after.index(True) + 1) * most // 24 if any(after) and not before else np.inf


def false_alarms(rng: np.random.Generator, rho: float) -> int:
    """Count them over ten healthy years from the first reading, looking once a day."""
    found = np.array([False, *flags(series(rng, 10 * HOURS, rho), start=24, step=24)])
    return int((found[1:] & ~found[:-1]).sum())


def main(runs: int) -> None:
    rng = np.random.default_rng(0)
    print("| Correlation | No key | Its true duration | `auto` | `auto`, 70% missing |")
    print("|---|---|---|---|---|")
    for rho in CORRELATIONS:
        true = f"{-1 / np.log(rho):.4f}h" if rho else "1s"
        auto = [
            [width_ratio(rng, rho, kept, correlation_time="auto") for _ in range(runs // 20)]
            for kept in (1.0, 0.3)
        ]
        cells = [f"{width_ratio(rng, rho, correlation_time=each):.2f}" for each in (None, true)]
        cells += [f"{min(ratios):.2f} to {max(ratios):.2f}" for ratios in auto]
        print(f"| {rho} | {' | '.join(cells)} |", flush=True)
    print("\n| Correlation | Flagged within 48 | Median delay | False alarms in ten years |")
    print("|---|---|---|---|")
    for rho in CORRELATIONS:
        soon = np.mean([delay(rng, rho) <= 48 for _ in range(runs)])
        typical = np.median([delay(rng, rho, round(48 / (1 - rho)) * 2) for _ in range(runs // 10)])
        alarms = np.mean([false_alarms(rng, rho) for _ in range(runs // 20)])
        print(f"| {rho} | {soon:.1%} | {typical:g} | {alarms:.2f} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
