"""Does a correlated series get the weight that it deserves, and is a change found in time?

Run it with ``python -m benchmarks.sensors [RUNS [STUDY...]]``; it prints Markdown. The readings are
hourly and, but for the bridge's, first-order autoregressive with a standard deviation of 1.
"""

import sys
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.signal import lfilter
from scipy.special import chdtri, log_ndtr

import betawatch as bw
from betawatch.arrays import Array
from betawatch.model.compiled import CompiledModel
from betawatch.series.change import ChangeDetector
from betawatch.series.statistics import RunningStatistics

HOURS = 8766  # of a year
CORRELATIONS = (0.0, 0.5, 0.9, 0.99)


def gauge(**keys: Any) -> bw.Model:
    return bw.Model(
        limit_state="4 - S",
        parameters={"level": bw.Normal(mean=0, std=1)},
        variables={"S": bw.Normal(mean="level", std=1)},
        channels={"S": bw.Channel(samples="S", **keys)},
    )


@cache
def gauges(count: int, **keys: Any) -> CompiledModel:
    names = [f"f{index}" for index in range(count)]
    return bw.Model(
        limit_state="4 - f0",
        parameters={"level": bw.Normal(mean=0, std=1)},
        variables={name: bw.Normal(mean="level", std=1) for name in names},
        channels={name: bw.Channel(samples=name, **keys) for name in names},
    ).compiled


def series(rng: np.random.Generator, count: int, rho: float, freedom: float = 0) -> Array:
    """With ``freedom``, the innovations are Student's t."""
    news = (
        rng.standard_t(freedom, count) * np.sqrt(1 - 2 / freedom)
        if freedom
        else rng.standard_normal(count)
    )
    news[1:] *= np.sqrt(1 - rho**2)
    return np.asarray(lfilter([1], [1, -rho], news))


def width_ratio(rng: np.random.Generator, rho: float, kept: float = 1.0, **keys: Any) -> float:
    """Return the posterior's standard deviation over the exact one, from a share of a year."""
    hours = np.flatnonzero(rng.random(HOURS) < kept)
    got = bw.assess(gauge(**keys), {"S": series(rng, HOURS, rho)[hours]}, times=3600.0 * hours)
    neighbours = rho ** np.diff(hours)
    precision = 2 + ((1 - neighbours) / (1 + neighbours)).sum()
    return float((got.parameters["level"].std or 0) * np.sqrt(precision))


KINDS: dict[str, Callable[[np.random.Generator, int, float], Array]] = {
    "Normal": series,
    "Gumbel": lambda *given: -np.log(-log_ndtr(series(*given))) * 6**0.5 / np.pi,
    "Lognormal, σ = 1": lambda *given: np.exp(series(*given)),
    "Student's t innovations, ν = 3": lambda rng, count, rho: series(rng, count, rho, 3),
    "Rounded to one standard deviation": lambda *given: series(*given).round(),
}


def follow(values: Array, ends: Iterable[int], **keys: Any) -> Array:
    """Return since which hour each channel has changed, or NaN, after so many rows of values."""
    values = values.reshape(len(values), -1)
    statistics, start, found = RunningStatistics(gauges(values.shape[1], **keys)), 0, []
    for end in ends:
        readings = dict(zip(statistics.model.channels, values[start:end].T, strict=True))
        statistics.add(readings, 3600.0 * np.arange(start, end))
        found.append([each.changed for each in statistics.state(4e9).series.values()])
        start = end
    return np.array(found, float) / 3600


def delay(values: Array, healthy: int, stride: int = 1, **keys: Any) -> float:
    """Return how many more rows it takes to flag a change. A standing false alarm is a miss."""
    before, *after = np.isfinite(follow(values, range(healthy, len(values) + 1, stride), **keys))
    flagged = [each.any() for each in after]
    return (flagged.index(True) + 1) * stride if any(flagged) and not before.any() else np.inf


def stepped(
    rng: np.random.Generator, rho: float, size: float, healthy: int, more: int, channels: int = 1
) -> Array:
    values = np.column_stack([series(rng, healthy + more, rho) for _ in range(channels)])
    values[healthy:] += size * rng.choice([-1, 1], channels)
    return values


def is_flagged(
    rng: np.random.Generator, rho: float, size: float, healthy: int, within: int, **keys: Any
) -> bool:
    healthy += int(rng.integers(16))  # the reference is renewed at fixed counts
    return delay(stepped(rng, rho, size, healthy, within), healthy, within, **keys) <= within


def false_alarms(values: Array) -> float:
    """Count them for each channel, however soon they end. In one batch, a row is tested once."""
    push, count = ChangeDetector.push, 0

    def counting(detector: ChangeDetector, rows: Array) -> int:
        nonlocal count
        was_calm, taken = detector.changed is None, push(detector, rows)
        count += was_calm and detector.changed is not None
        return taken

    with patch.object(ChangeDetector, "push", counting):
        channels = follow(values, [len(values)]).shape[1]
    return count / channels


class Bridge(NamedTuple):
    """Four natural frequencies that follow a temperature, in units of its weather's effect."""

    cold: bool = True  # spells of frost raise them all by three to eight units
    bend: float = 0.0  # the share by which each one's response to frost may differ
    rho: float = 0.0  # of each one's own noise, which is a fifth of a unit
    freedom: float = 0.0
    daily: float = 0.0  # each one's own offset on each day, as a share of that noise
    resolution: float = 0.0
    gaps: float = 0.0

    def healthy(self, rng: np.random.Generator, count: int) -> Array:
        hours, slopes = np.arange(count), np.array([1, 0.8, 1.2, 0.9])
        phases = 2 * np.pi * (hours / np.array([[24], [HOURS]]) + rng.random((2, 1)))
        chill = series(rng, count, 0.98) + np.array([0.6, 2]) @ np.sin(phases)
        if count < HOURS / 4:
            middles, widths, heights = rng.uniform([10, 3, 3], [180, 10, 8], (2, 3)).T
            frost = np.exp(-(((hours[:, None] - middles) / widths) ** 2)) @ heights
        else:
            frost = 4 * np.maximum(chill - 2.4, 0)
        bent = slopes * (1 + self.bend * rng.uniform(-1, 1, 4))
        own = np.column_stack([series(rng, count, self.rho, self.freedom) for _ in slopes])
        own += self.daily * rng.standard_normal((count // 24 + 1, 4))[hours // 24]
        return np.asarray(np.outer(chill, slopes) + self.cold * np.outer(frost, bent) + own / 5)

    def record(
        self, rng: np.random.Generator, damage: Array | float = 0, count: int = 216
    ) -> Array:
        """The damage is in the last 24 rows."""
        values = self.healthy(rng, count)
        values[-24:] += damage
        if self.resolution:
            values = (values / self.resolution).round() * self.resolution
        return np.where(rng.random(values.shape) < self.gaps, np.nan, values)


BRIDGES = {
    "No frost": Bridge(cold=False),
    "Frost": Bridge(),
    "Frost acts in other proportions": Bridge(bend=0.25),
    "Student's t noise, ν = 3": Bridge(freedom=3),
    "Correlated noise, and an offset each day": Bridge(rho=0.6, daily=0.7),
    "Rounded to half a unit": Bridge(resolution=0.5),
    "10% missing": Bridge(gaps=0.1),
}
DAMAGE = {
    "One falls": np.array([0, -1.2, 0, 0]),
    "All fall, unlike the wander": np.array([-2, -0.7, -2.5, -1]),
    "All fall far, in half a day": np.outer(
        np.minimum(np.arange(1, 25) / 12, 1), [-12, -8, -13, -9]
    ),
}


def mahalanobis(values: Array) -> Array:
    """Mark the complete rows after the first 144 that lie beyond the 99% ellipsoid of those."""
    training, rest = (each[np.isfinite(each).all(axis=1)] for each in np.split(values, [144]))
    rest = rest - training.mean(axis=0)
    return np.asarray((rest @ np.linalg.inv(np.cov(training.T)) * rest).sum(1) > chdtri(4, 0.01))


def _table(headings: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    cells = [*map(str, headings)]
    print(f"\n| {' | '.join(cells)} |\n{'|---' * len(cells)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def widths(rng: np.random.Generator, runs: int) -> None:
    def row(rho: float) -> list[object]:
        true = f"{-1 / np.log(rho):.4f}h" if rho else "1s"
        auto = [
            [width_ratio(rng, rho, kept, correlation_time="auto") for _ in range(runs // 20)]
            for kept in (1.0, 0.3)
        ]
        cells = [f"{width_ratio(rng, rho, correlation_time=each):.2f}" for each in (None, true)]
        return [rho, *cells, *(f"{min(ratios):.2f} to {max(ratios):.2f}" for ratios in auto)]

    headings = "Correlation", "No key", "Its true duration", "`auto`", "`auto`, 70% missing"
    _table(headings, map(row, CORRELATIONS))


def steps(rng: np.random.Generator, runs: int) -> None:
    def row(size: float, rho: float, within: int) -> list[object]:
        shares = [
            np.mean([is_flagged(rng, rho, size, healthy, within) for _ in range(count)])
            for healthy, count in ((100, runs), (HOURS, runs if size == 1 else runs // 4))
        ]
        return [size, rho, within, *(f"{each:.1%}" for each in shares)]

    cases = [*((10, rho, 5) for rho in CORRELATIONS), (4, 0.9, 30), (1, 0.0, 48)]
    headings = "Step", "Correlation", "Within", "After 100 readings", "After a year"
    _table(headings, (row(*each) for each in cases))
    wider = [np.repeat([1, 2], [HOURS, 96]) * series(rng, HOURS + 96, 0) for _ in range(runs // 10)]
    print(f"\nA doubled scatter: a median of {np.median([delay(x, HOURS, 2) for x in wider]):g}.")


def together(rng: np.random.Generator, runs: int) -> None:
    def row(rho: float) -> list[object]:
        records = [stepped(rng, rho, 2, 1000, 48, channels=4) for _ in range(runs // 20)]
        alone = np.array([[delay(own, 1000) for own in each.T] for each in records])
        delays = [delay(each, 1000) for each in records], alone.min(axis=1), alone
        return [
            rho,
            *(f"{x:g}" if (x := np.median(each)) < np.inf else "over 48" for each in delays),
        ]

    _table(
        ("Correlation", "Together", "The first of the four", "One alone"), map(row, CORRELATIONS)
    )


def alarms(rng: np.random.Generator, runs: int) -> None:
    def rate(kind: str, rho: float) -> str:
        records = range(runs // (100 if kind == "Normal" else 200))
        draw = KINDS[kind]
        made = (np.column_stack([draw(rng, 10 * HOURS, rho) for _ in range(4)]) for _ in records)
        return f"{np.mean([false_alarms(each) for each in made]):.2f}"

    rows = ([kind, *(rate(kind, rho) for rho in CORRELATIONS)] for kind in KINDS)
    _table(("Readings", *CORRELATIONS), rows)


def bridges(rng: np.random.Generator, runs: int) -> None:
    def row(name: str) -> list[object]:
        cells, early = [], []
        for damage in DAMAGE.values():
            records = [BRIDGES[name].record(rng, damage) for _ in range(runs // 10)]
            found = [np.isfinite(follow(each, [192, 216])).any(axis=1) for each in records]
            plain = [mahalanobis(each)[-20:].mean() > 0.5 for each in records]
            early += [
                [x[0], mahalanobis(y[:-24]).sum() > 2] for x, y in zip(found, records, strict=True)
            ]
            cells.append([np.mean([each[-1] for each in found]), np.mean(plain)])
        cells.append(list(np.mean(early, axis=0)))
        lasting = false_alarms(BRIDGES[name].record(rng, count=10 * HOURS))
        return [name, *(f"{ours:.0%} ({plain:.0%})" for ours, plain in cells), f"{lasting:.2f}"]

    _table(
        ("Record", *DAMAGE, "An alarm stands before the damage", "In ten years"), map(row, BRIDGES)
    )


STUDIES = {each.__name__: each for each in (widths, steps, together, alarms, bridges)}

if __name__ == "__main__":
    for study in sys.argv[2:] or STUDIES:
        STUDIES[study](np.random.default_rng(0), int(sys.argv[1]) if sys.argv[1:] else 400)
