"""The cases whose figures are pinned, and how each is put to a version of betawatch."""

import csv
import json
import random
import re
import tomllib
from datetime import UTC, datetime, timedelta
from math import cos, log, pi

import numpy as np
import pytest
from scipy.special import ndtri

from tests.rig import ROOT, beta_gap

NOW = datetime(2026, 1, 1, tzinfo=UTC)
# Assessed by the command: on a grid, by simulation, and from readings in time.
EXAMPLES = [
    *("bar", "beam", "hanger", "flood-wall"),
    *("cantilever", "roof-truss", "proof-load", "sheet-pile"),
    *("traffic", "temperature"),
]
# The papers' own method, which has no sampling noise and no choice of nodes.
PAPERS_METHOD = {"updating": "grid", "reliability": "form", "level": 3}
CASES = [*EXAMPLES, "beam by the paper's method", "corrosion", "series"]
FIELDS = ["quality", "readings", "pf", "beta", "parameters", "age", "reference_period", "forecast"]

# On the β scale. Two versions may lay other nodes and draw other samples. A simulation's standard
# error is up to 0.003 on the mean of these cases, and up to 0.03 on a quantile.
ON_A_GRID, SIMULATED_MEAN, SIMULATED_QUANTILE = 0.01, 0.02, 0.12
# Of a parameter's mean and standard deviation, as a share of that deviation.
PARAMETERS_ON_A_GRID, PARAMETERS_SIMULATED = 0.05, 0.15

SERIES = """
limit_state = "condition * resistance - traffic"
timezone = "Europe/Berlin"
parameters.condition = { distribution = "normal", mean = 1, std = 0.05 }
parameters.per_degree = { distribution = "normal", mean = -0.002, std = 0.002 }
parameters.peak = { distribution = "normal", mean = 400, std = 60 }
variables.resistance = { distribution = "lognormal", mean = 900, std = 80 }
variables.traffic = { distribution = "gumbel", mean = "peak", std = 45, repeats = 365 }
channels.temperature = { covariate = true }
channels.strain = { samples = "traffic", block = { every = "1d", take = "max" }, memory = "20d" }
[channels.frequency]
measures = "2.1 * sqrt(condition) * (1 + per_degree * (temperature - 10))"
noise = 0.015
correlation_time = "3h"
"""


def series_readings():
    """Return 40 days of hourly readings. The traffic is heavier in the 20 that are remembered."""
    uniform, hours = random.Random(1).random, range(40 * 24)
    temperature = [10 + 8 * cos(2 * pi * hour / 24) for hour in hours]
    readings = {
        "temperature": temperature,
        "strain": [220 + 50 * (hour >= 20 * 24) - 35 * log(-log(uniform())) for hour in hours],
        "frequency": [2.07 - 0.004 * (x - 10) + 0.05 * (uniform() - 0.5) for x in temperature],
    }
    return readings, [NOW - timedelta(hours=len(hours) - hour) for hour in hours]


def _table(site):
    (table,) = tomllib.loads(site.read_text(encoding="utf-8"))["assets"].values()
    return {key: each for key, each in table.items() if key != "alerts"}


def _columns(file):
    rows = list(csv.DictReader(file.read_text().splitlines()))
    times = [datetime.fromisoformat(x.pop("time")).replace(tzinfo=UTC) for x in rows if "time" in x]
    return {key: [float(row[key]) for row in rows] for key in rows[0]}, times or None


def assess(package, betawatch, folder, name):
    if name in [*EXAMPLES, "corrosion"]:
        (folder := folder / name).mkdir()
        betawatch("init", site := folder / "site.toml", "--example", name)
    if name in EXAMPLES:
        return pinned(json.loads(betawatch("assess", site, *folder.glob("*.csv"), "--json").stdout))
    if name == "corrosion":  # It ages, and the release's command assesses only as at now.
        table, (readings, times) = _table(site), _columns(folder / "readings.csv")
        table.pop("discrepancy", None)  # the example has gained these since
        table["channels"]["ultrasound"].pop("unit", None)
    elif name == "series":
        table, (readings, times) = tomllib.loads(SERIES), series_readings()
    else:
        table = _table(ROOT / "tests/cases/beam.toml") | {"analysis": PAPERS_METHOD}
        readings, times = _columns(ROOT / "tests/cases/beam.csv")
    result = package.assess(package.Model(**table), readings, times=times, time=NOW)
    return pinned(json.loads(result.model_dump_json()))


def pinned(assessment):
    """Return the part of an assessment that is pinned."""
    counts = ("readings", "excluded", "effective")
    return {key: assessment[key] for key in FIELDS} | {
        "simulated": assessment["error"]["sampling"] is not None,
        "channels": {k: {x: v[x] for x in counts} for k, v in assessment["channels"].items()},
    }


def assert_same(now, then):
    """Compare the pinned part of an assessment with the release's."""
    for key in ("quality", "readings", "age", "reference_period"):
        assert now[key] == then[key], key
    for name, counts in then["channels"].items():
        assert now["channels"][name] == pytest.approx(counts, abs=0.1), name
    simulated = then["simulated"]
    for key, pf in then["pf"].items():
        limit = SIMULATED_MEAN if key == "mean" else SIMULATED_QUANTILE
        assert beta_gap(now["pf"][key], pf) <= (limit if simulated else ON_A_GRID), key
    for key in ("mean", "std", "predictive"):
        limit = SIMULATED_QUANTILE if simulated else ON_A_GRID
        assert now["beta"][key] == pytest.approx(then["beta"][key], abs=limit), key
    for name, moments in then["parameters"].items():
        limit = moments["std"] * (PARAMETERS_SIMULATED if simulated else PARAMETERS_ON_A_GRID)
        assert {key: now["parameters"][name][key] for key in moments} == pytest.approx(
            moments, abs=limit
        ), name
    if then["forecast"]:
        _assert_same_forecast(now["forecast"], then["forecast"])


def _assert_same_forecast(now, then):
    """The dates between its ends may move, so one curve is read at the dates of the other."""
    new, old = ([datetime.fromisoformat(x).timestamp() for x in y["times"]] for y in (now, then))
    assert (new[0], new[-1]) == (old[0], old[-1])
    for key, curve in then["pf"].items():
        found = np.interp(old, new, ndtri(now["pf"][key]))
        assert found == pytest.approx(ndtri(curve), abs=2 * ON_A_GRID), key


def examples(betawatch):
    lines = betawatch("init", "--list").stdout.splitlines()
    return [found[1] for line in lines if (found := re.match(r"\s{0,2}([a-z-]+)  ", line))]
