"""Three real records, put through the commands as a user would.

Run it with ``python -m benchmarks.real_records``. The records are not ours to distribute, and are
found by ``BETAWATCH_DATA``; docs/public-data.md says where to get each.
"""

import csv
import os
import subprocess
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

import betawatch as bw
from betawatch.arrays import Array
from betawatch.assessment.result import Threshold
from betawatch.durations import YEAR
from tests.updaters import settled, updater

# The capacity is imaginary. The file's load has no unit.
TAMAR = """
[agent]
timezone = "Europe/London"
[assets.tamar]
limit_state = "capacity - load"
[assets.tamar.parameters]
daily_mean = { distribution = "normal", mean = 8, std = 4 }
daily_std = { distribution = "lognormal", mean = 1.5, std = 1 }
[assets.tamar.variables]
capacity = { distribution = "lognormal", mean = 32, std = 3 }
load = { distribution = "gumbel", mean = "daily_mean", std = "daily_std", repeats = 365 }
[assets.tamar.channels.TrafficLoad]
samples = "load"
block = { every = "1d", take = "max" }
"""

OPENLAB = """
[assets.span]
limit_state = "capacity * 0.08 / flexibility - load"
[assets.span.parameters]
flexibility = { distribution = "lognormal", mean = 0.08, std = 0.02 }
rest = { distribution = "normal", mean = 0, std = 5 }
[assets.span.variables]
capacity = { distribution = "lognormal", mean = 600, std = 60 }
load = { distribution = "gumbel", mean = 120, std = 20 }
[assets.span.channels.force]
covariate = true
column = 17
valid = [-10, 500]
[assets.span.channels.laser]
measures = "rest + flexibility * force"
noise = 5
column = 14
valid = [-65, 65]
sentinels = [-1000000]
correlation_time = "auto"
change_test = false  # the test cracks the span on purpose
[assets.span.alerts.high-risk]
metric = "pf.mean"
above = 1e-2
"""

START = datetime(2000, 1, 1, tzinfo=UTC)  # A "year" of a crack's age is 10,000 cycles.
CRITICAL, SEEN, END = 1.6 / 0.9, 6, 12


def command(name: str, site: str, file: Path, *options: str) -> str:
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "site.toml").write_text(site)
        words = [sys.executable, "-m", "betawatch_agent", name, str(path), str(file), *options]
        return subprocess.check_output(words, encoding="utf-8")


class Outlook(NamedTuple):
    failure: float  # the true age, or inf if the path outlasted the test
    earliest: float
    latest: float

    @property
    def holds(self) -> bool:
        return self.earliest <= self.failure <= self.latest


def paris(rate: float, power: float, ages: Array) -> Array:
    """Return the relative length of a crack, in Lu and Meeker's form of Paris' law."""
    return np.asarray(np.maximum(1 - rate * power * ages, 1e-3) ** (-1 / power))


def failure_age(lengths: Array) -> float:
    ages = np.arange(len(lengths))
    return float(np.interp(CRITICAL, lengths, ages)) if lengths[-1] >= CRITICAL else np.inf


def crack_model(others: list[Array]) -> bw.Model:
    """Take the priors from fits to whole paths, widened as for predicting one more."""
    fits = [
        least_squares(lambda x, y=y: np.log(paris(x[0], x[1], np.arange(len(y))) / y), [0.03, 1])
        for y in others
    ]
    found, count = np.array([fit.x for fit in fits]), len(fits)
    stds = found.std(axis=0, ddof=1) * np.sqrt((1 + 1 / count) * (count - 1) / (count - 3))
    noise = np.sqrt(sum(2 * fit.cost for fit in fits) / sum(len(y) - 3 for y in others))
    rate, power = found.mean(axis=0)
    return bw.Model(
        limit_state=f"scatter - t * rate * power / (1 - {CRITICAL}**-power)",
        parameters={
            "rate": bw.Lognormal(mean=rate, std=stds[0]),
            "power": bw.Lognormal(mean=power, std=stds[1]),
        },
        correlation=(("rate", "power", float(np.corrcoef(found.T)[0, 1])),),
        variables={"scatter": bw.Normal(mean=1, std=0.02)},  # it does not move the median
        channels={
            "length": bw.Channel(
                measures="(1 - rate * power * t)**(-1 / power)",
                noise=bw.Noise(std=noise, relative=True),
            )
        },
        built=START,
        horizon=30 * YEAR,
    )


def outlooks(file: Path, step: int = 1) -> Iterator[Outlook]:
    """Forecast each path from its first 60,000 cycles, with priors from all the others."""
    with file.open() as text:
        rows = np.array([[row["Path"], row["relLength"]] for row in csv.DictReader(text)], float)
    paths = [rows[rows[:, 0] == number, 1] for number in np.unique(rows[:, 0])]
    for index, path in list(enumerate(paths))[::step]:
        model = crack_model(paths[:index] + paths[index + 1 :])
        times = [START + age * YEAR for age in range(1, SEEN + 1)]
        readings, failed = {"length": path[1 : SEEN + 1]}, {"failed": Threshold("pf.mean", 0.5)}
        forecast = settled(updater(model, readings, times, thresholds=failed), times[-1]).forecast
        assert forecast is not None
        ends = forecast.alerts["failed"].earliest, forecast.alerts["failed"].latest
        yield Outlook(failure_age(path), *((x - START) / YEAR if x else np.inf for x in ends))


def main(folder: Path) -> None:
    print(command("assess", TAMAR, folder / "tamar_traffic.csv"))
    weekly = TAMAR.replace('"1d"', '"1w"').replace("365", "52").replace("daily", "weekly")
    print(command("assess", weekly, folder / "tamar_traffic.csv"))
    print(command("backtest", OPENLAB, folder / "openlab_load_test.txt", "--every", "1min"))
    found = list(outlooks(folder / "alloy_a_cracks.csv"))
    failed = [each for each in found if each.failure <= END]
    lasted = [each for each in found if each.failure > END]
    for each in found:
        print("Failed at {:.2f}, forecast {:.2f} to {:.2f}".format(*each))
    print(f"Of {len(failed)} failures, the range holds {sum(each.holds for each in failed)},")
    print(f"and {sum(each.earliest <= END for each in failed)} are foreseen within the test;")
    print(f"{sum(each.earliest <= each.failure for each in failed)} come after the range begins.")
    print(f"Of {len(lasted)} survivors, {sum(x.latest > END for x in lasted)} fit their range,")
    print(f"and {sum(each.earliest <= END for each in lasted)} are warned of needlessly.")


if __name__ == "__main__":
    if not (data := os.environ.get("BETAWATCH_DATA")):
        sys.exit("Set BETAWATCH_DATA to the folder of public data: see docs/public-data.md.")
    main(Path(data, "data"))
