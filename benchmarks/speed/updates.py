"""The library's update and its FORM, timed in this process."""

import time
from collections.abc import Callable, Iterator
from statistics import median

import numpy as np
from scipy import stats

import betawatch as bw
from benchmarks.brute_force import miss
from benchmarks.speed.loggers import BEAM_TRUTH
from benchmarks.speed.table import Row, duration, power_of_ten, times_as_long
from benchmarks.subjects import beam
from betawatch.reliability.solve import solve
from betawatch.surrogate.grid import Grid


def seconds(work: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def stream(monitor: bw.Monitor, readings: dict[str, np.ndarray]) -> float:
    """Return the median time to add one observation and assess."""

    def update(row: tuple[float, ...]) -> None:
        monitor.add(dict(zip(readings, row, strict=True)))
        monitor.assess()

    return median(seconds(update, row) for row in zip(*readings.values(), strict=True))


def against_openturns(quick: bool) -> Iterator[Row]:
    from benchmarks.speed import peers  # Only these rows need OpenTURNS installed.

    subject = beam()
    readings = subject.simulate(np.random.default_rng(0), 500, *BEAM_TRUTH)
    own = stream(monitor := bw.Monitor(subject.model), dict(readings))
    peer = median(
        seconds(peers.update, readings["b"][:n], readings["h"][:n])
        for n in ((250,) if quick else (50, 250, 500))
    )
    exact = subject.truth.figures(readings)
    own_miss = miss(monitor.assess(), exact)
    peer_miss = abs(np.diff(stats.norm.ppf([peers.update(*readings.values()), exact["mean"]]))[0])
    yield Row(
        "An update of the beam in a stream, against OpenTURNS' Metropolis and FORM",
        f"{duration(own)}, {own_miss:.3f} off in β",
        f"{duration(peer)}, {peer_miss:.3f} off",
        f"{peer / own:,.0f} times as fast",
        "5,000",
    )
    analysis = bw.Analysis(updating="grid", reliability="form", level=5)
    model = subject.model.model_copy(update={"analysis": analysis}).compiled
    theta = Grid(model).wanted()
    own = median(seconds(solve, model, theta) for _ in range(7))
    peer = median(seconds(peers.form, theta) for _ in range(7))
    what = f"FORM on its {len(theta):,} nodes, against OpenTURNS"
    yield Row(what, duration(own), duration(peer), f"{peer / own:.1f} times as fast", "5")


def after_many_readings(quick: bool) -> Iterator[Row]:
    many = 10**4 if quick else 10**6
    draws = {"gumbel": stats.gumbel_r(4.55, 0.78), "weibull": stats.weibull_min(5.8, scale=5.4)}
    for family, draw in draws.items():
        model = bw.Model(
            limit_state="10 - S",
            parameters={"mean": bw.Normal(mean=5, std=0.5), "std": bw.Lognormal(mean=1, std=0.2)},
            variables={"S": {"distribution": family, "mean": "mean", "std": "std"}},  # type: ignore[dict-item]
            channels={"S": bw.Channel(samples="S")},
        )
        times = []
        for count in (many, 10**3):
            (monitor := bw.Monitor(model)).add({"S": draw.rvs(count, random_state=0)})
            times.append(stream(monitor, {"S": draw.rvs(300, random_state=1)}))
        what = f"An update after {power_of_ten(many)} {family.title()} readings, against 10³"
        yield times_as_long(what, times[0], times[1], "2")
