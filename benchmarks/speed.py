"""Measures each ratio side by side, and writes the table in docs/performance.md.

Run it with ``make bench`` on an idle machine. It takes about a quarter of an hour.
"""

import re
import subprocess
import time
from collections.abc import Callable, Iterator
from statistics import median

import numpy as np
from scipy import stats

import betawatch as bw
from benchmarks import agent_speed, peers
from benchmarks.brute_force import miss
from benchmarks.subjects import beam
from betawatch.reliability.solve import solve
from betawatch.surrogate.grid import Grid
from tests.rig import COMMAND, ENVIRONMENT, ROOT

Row = tuple[str, str, str, str, str]  # what, ours, the other's, the ratio, the aim


def seconds(work: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def shown(duration: float) -> str:
    return f"{duration:.3g} s" if duration >= 1 else f"{1000 * duration:.3g} ms"


def stream(monitor: bw.Monitor, readings: dict[str, np.ndarray]) -> float:
    """Return the median time to add one observation and assess."""

    def update(row: tuple[float, ...]) -> None:
        monitor.add(dict(zip(readings, row, strict=True)))
        monitor.assess()

    return median(seconds(update, row) for row in zip(*readings.values(), strict=True))


def against_openturns() -> Iterator[Row]:
    subject = beam()
    readings = subject.simulate(np.random.default_rng(0), 500, *agent_speed.TRUTH)
    own = stream(monitor := bw.Monitor(subject.model), dict(readings))
    peer = median(
        seconds(peers.update, readings["b"][:n], readings["h"][:n]) for n in (50, 250, 500)
    )
    exact = subject.truth.figures(readings)
    own_miss = miss(monitor.assess(), exact)
    peer_miss = abs(np.diff(stats.norm.ppf([peers.update(*readings.values()), exact["mean"]]))[0])
    yield (
        "An update of the beam in a stream, against OpenTURNS' Metropolis and FORM",
        f"{shown(own)}, {own_miss:.3f} off in β",
        f"{shown(peer)}, {peer_miss:.3f} off",
        f"{peer / own:,.0f} times as fast",
        "5,000",
    )
    analysis = bw.Analysis(updating="grid", reliability="form", level=5)
    model = subject.model.model_copy(update={"analysis": analysis}).compiled
    theta = Grid(model).wanted()
    own = median(seconds(solve, model, theta) for _ in range(7))
    peer = median(seconds(peers.form, theta) for _ in range(7))
    what = f"FORM on its {len(theta):,} nodes, against OpenTURNS"
    yield what, shown(own), shown(peer), f"{peer / own:.1f} times as fast", "5"


def after_many_readings() -> Iterator[Row]:
    draws = {"gumbel": stats.gumbel_r(4.55, 0.78), "weibull": stats.weibull_min(5.8, scale=5.4)}
    for family, draw in draws.items():
        model = bw.Model(
            limit_state="10 - S",
            parameters={"mean": bw.Normal(mean=5, std=0.5), "std": bw.Lognormal(mean=1, std=0.2)},
            variables={"S": {"distribution": family, "mean": "mean", "std": "std"}},  # type: ignore[dict-item]
            channels={"S": bw.Channel(samples="S")},
        )
        times = []
        for count in (10**6, 10**3):
            (monitor := bw.Monitor(model)).add({"S": draw.rvs(count, random_state=0)})
            times.append(stream(monitor, {"S": draw.rvs(300, random_state=1)}))
        many, few = times
        what = f"An update after 10⁶ {family.title()} readings, against 10³"
        yield what, shown(many), shown(few), f"{many / few:.2f} times as long", "2"


def of_the_agent() -> Iterator[Row]:
    for protocol in ("5", "3.1.1"):
        own, bare = agent_speed.backlog_rates(protocol)
        what = f"Durable ingest of a backlog on MQTT {protocol}, against paho storing nothing"
        yield what, f"{own:,.0f} a second", f"{bare:,.0f}", f"{own / bare:.2f} of its rate", "0.6"
    own, bare = agent_speed.latencies()
    what = "Reading to published assessment, against a client that commits and echoes"
    yield what, shown(own), shown(bare), f"{own / bare:.1f} times as long", "5"
    histories = agent_speed.with_history(10**7), agent_speed.with_history(10**4)
    for what, many, few in zip(("The same", "A restart"), *histories, strict=True):
        what += " with 10⁷ stored readings, against 10⁴"
        yield what, shown(many), shown(few), f"{many / few:.2f} times as long", "2"
    sizes, idle = agent_speed.footprint()
    what = "Memory with the dashboard and any workers, after 10⁶ messages, against 10⁵"
    ratio = f"{sizes[-1] / sizes[0]:.2f} times; at most {max(sizes):.0f} MB"
    yield what, f"{sizes[-1]:.0f} MB", f"{sizes[0]:.0f} MB", ratio, "flat, 150 MB"
    yield "CPU when idle", f"{idle:.2%} of a core", "", "", ""

    def run(*words: str) -> None:
        subprocess.run(words, env=ENVIRONMENT, capture_output=True, check=True)

    own = median(seconds(run, *COMMAND, "--help") for _ in range(9))
    bare = median(seconds(run, COMMAND[0], "-c", "") for _ in range(9))
    what = "`betawatch --help`, against starting Python"
    yield what, shown(own), shown(bare), f"{own / bare:.1f} times as long", ""


def main() -> None:
    lines = ["| What | betawatch | The other | Ratio | Aim |", "|---|---|---|---|---|"]
    for rows in (against_openturns(), after_many_readings(), of_the_agent()):
        for row in rows:
            lines.append(f"| {' | '.join(row)} |")
            print(lines[-1], flush=True)
    page = ROOT / "docs/performance.md"
    table = re.compile(r"^\| What \| betawatch.*?\n(?=\n)", re.MULTILINE | re.DOTALL)
    page.write_text(table.sub(lambda _: "\n".join(lines) + "\n", page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
