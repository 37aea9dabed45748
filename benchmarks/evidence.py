"""The published cases of measurements, fields and data sets, against their reference answers.

Run it with ``python -m benchmarks.evidence [SEEDS]``; it prints Markdown. Misses are of the mean
Pf, on the β scale.
"""

import csv
import json
import runpy
import sys
import time
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

import betawatch as bw
from betawatch.likelihood.first_stage import Stage
from betawatch.updater import Updater
from betawatch_agent.cli.examples import examples
from betawatch_agent.site.settings import load_site
from tests.updaters import settled, updater

_CASES = Path(__file__).parent.parent / "tests/cases/fields_and_hierarchies.json"
REFERENCE = {case["id"]: case["reference"] for case in json.loads(_CASES.read_text())}
MEASURED = {"cantilever": 2.785e-4, "roof-truss": 3.228e-3}
_STAGES: dict[str, Stage] = {}


class Run(NamedTuple):
    miss: float  # above 0 if β is too high
    stated: float  # the standard error, or on a grid the total
    seconds: float
    got: bw.Assessment


def example(name: str, **changes: Any) -> bw.Model:
    """Return the model of an example's first asset."""
    asset, *_ = load_site(examples()[name]).assets.values()
    return asset.model_copy(update=changes)


def readings(name: str) -> dict[str, list[float]]:
    with examples()[name].with_name("readings.csv").open() as file:
        rows = list(csv.DictReader(file))
    return {key: [float(row[key] or "nan") for row in rows] for key in rows[0]}


def run(asset: Updater, given: dict[str, Any], exact: float) -> Run:
    start = time.process_time()
    asset.statistics.add(given)
    got = settled(asset)
    miss = float(ndtri(exact) - ndtri(got.pf.mean or 0))
    return Run(miss, got.error.sampling or got.error.total or 0, time.process_time() - start, got)


def measured(name: str, **analysis: Any) -> Run:
    return run(updater(example(name, analysis=analysis)), readings(name), MEASURED[name])


def gaussian_process() -> Run:
    """The miss is that of the worst place whose β is below 5."""
    result = run(updater(example("gaussian-process")), readings("gaussian-process"), 0.5)
    reference = REFERENCE["002_gaussian_process"]
    exact = (np.array(reference["mean"]) - 2) / reference["std"]
    misses = np.array([place.beta for place in result.got.places], dtype=float) - exact
    worst = int(np.where(exact < 5, np.abs(misses), 0).argmax())
    return result._replace(miss=float(misses[worst]), stated=result.got.places[worst].error or 0)


def wall(deflection: float) -> Run:
    exact = REFERENCE["002_wall_stand_in"]["posterior"][str(deflection)]["pf"]
    return run(updater(example("sheet-pile")), {"deflection": deflection}, exact)


def linear(count: int) -> Run:
    """Each data set is 500 raw values of a linear model."""
    random = np.random.RandomState(3)
    matrix = random.uniform(1, 5, (500, 3))
    factors = 1 + 0.05 * random.standard_normal((500, 3))
    data = factors @ matrix.T + 0.18 * random.standard_normal((500, 500))
    channel = {"samples": ["k1", "k2", "k3"], "matrix": matrix, "noise": 0.18}
    asset = updater(example("hierarchy", channels={"campaign": channel}))
    exact = REFERENCE["003_linear"][f"N_D={count}"]["b=4900"]["pf_full"]
    return run(asset, {"campaign": [{"data": row} for row in data[:count]]}, exact)


def chain(threshold: float) -> Run:
    """The time is that of the simulation, after the first stages."""
    with chdir(examples()["chain"].parent):
        sys.path.append(".")
        tests = list(runpy.run_path("shake.py")["shaking_tests"]())
        peak = sys.modules["chain"].peak
    margin = bw.Function(call=lambda **x: threshold - peak(**x), vectorised=True)
    exact = REFERENCE["003_chain_hbm"]["pf_HBM"][str(threshold)][0]
    asset = updater(example("chain", limit_state=margin), {"test": tests})
    for job in asset.statistics.plain.waiting:  # as the agent does, with its store
        _STAGES[job.key] = _STAGES.get(job.key) or job()
        asset.statistics.add_stage(job, _STAGES[job.key])
    return run(asset, {}, exact)


def cases(seeds: int) -> Iterator[tuple[str, list[Run]]]:
    for name in MEASURED:
        yield name, [measured(name, seed=seed) for seed in range(seeds)]
        yield f"{name}, nested", [measured(name, seed=n, updating="nested") for n in range(seeds)]
    yield "gaussian-process, worst place", [gaussian_process()]
    for deflection in (0.01, 0.015, 0.02):
        yield f"sheet-pile, {1000 * deflection:g} mm", [wall(deflection)]
    for count in (10, 50, 500):
        yield f"hierarchy, {count} data sets", [linear(count)]
    for threshold in (0.02, 0.025, 0.03):
        yield f"chain, {1000 * threshold:g} mm", [chain(threshold)]


def main(seeds: int) -> None:
    print("| Case | `ok` | Worst miss | RMS miss | Stated error | Seconds |")
    print("|---|---|---|---|---|---|")
    for name, runs in cases(seeds):
        misses = np.array([each.miss for each in runs])
        cells = [
            name,
            f"{sum(each.got.quality == 'ok' for each in runs)} of {len(runs)}",
            f"{np.abs(misses).max():.3f}",
            f"{np.sqrt(np.mean(misses**2)):.4f}" if len(runs) > 1 else "",
            f"{np.mean([each.stated for each in runs]):.4f}",
            f"{max(each.seconds for each in runs):.1f}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
