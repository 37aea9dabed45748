"""Simulated loggers, each with its asset's site file. They make one observation a second."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from benchmarks import subjects
from tests.rig import ROOT

Columns = dict[str, np.ndarray]  # by channel
BEAM_TRUTH = (0.19, 0.03, 0.028, 0.0045)


@dataclass
class Logger:
    asset: str
    site: str
    simulate: Callable[[np.random.Generator, np.ndarray], Columns]  # at these times
    clock: int  # the time of the next observation, in seconds since 1970
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def observe(self, count: int) -> tuple[np.ndarray, Columns]:
        times = self.clock + np.arange(count)
        self.clock += count
        return times, self.simulate(self.rng, times)

    def messages(self, count: int) -> list[str]:
        return _encode(*self.observe(count))

    def late_message(self, seconds: float) -> str:
        """Return an extra observation, from so long before the latest."""
        times = np.array([self.clock - 1 - seconds])
        return _encode(times, self.simulate(self.rng, times))[0]


def iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def _encode(times: np.ndarray, columns: Columns) -> list[str]:
    rows = np.column_stack(list(columns.values())).tolist()
    return [
        json.dumps({"time": iso(when), "values": dict(zip(columns, row, strict=True))})
        for when, row in zip(times.tolist(), rows, strict=True)
    ]


def beam(seconds_ago: int) -> Logger:
    """Two correlated channels, whose order does not matter."""
    site = (ROOT / "tests/cases/beam.toml").read_text("utf-8")
    site += '[assets.beam.alerts.risk]\nmetric = "pf.q90"\nabove = 0.25\n'
    subject = subjects.beam()

    def simulate(rng: np.random.Generator, times: np.ndarray) -> Columns:
        return dict(subject.simulate(rng, len(times), *BEAM_TRUTH))

    return Logger("beam", site, simulate, int(time.time()) - seconds_ago)


def deck(seconds_ago: int) -> Logger:
    """18 strain gauges, 5 frequencies and a thermometer, as the head of the site file says."""
    site = (ROOT / "tests/cases/deck.toml").read_text("utf-8")
    start = int(time.time()) - seconds_ago  # Days count from here, so each run has the same values.

    def simulate(rng: np.random.Generator, times: np.ndarray) -> Columns:
        temperature = 10 + 8 * np.sin(2 * np.pi * (times - start) / 86_400)
        frequency = 2.1 * (1 - 0.002 * (temperature - 10))
        return (
            {"temperature": temperature}
            | {f"s{n}": rng.gumbel(50, 40, len(times)) for n in range(18)}
            | {f"f{n}": rng.normal(frequency, 0.015) for n in range(5)}
        )

    return Logger("deck", site, simulate, start)


def footbridge(seconds_ago: int) -> Logger:
    """One channel whose order matters, with the same keys as the deck's frequencies."""
    site = """
[assets.footbridge]
limit_state = "condition * resistance - load"
parameters.condition = { distribution = "normal", mean = 1, std = 0.05 }
variables.resistance = { distribution = "lognormal", mean = 2400, std = 240 }
variables.load = { distribution = "gumbel", mean = 1000, std = 120 }

[assets.footbridge.channels.frequency]
measures = "2.1 * sqrt(condition)"
noise = 0.015
correlation_time = "auto"
memory = "30d"
"""

    def simulate(rng: np.random.Generator, times: np.ndarray) -> Columns:
        return {"frequency": rng.normal(2.1, 0.015, len(times))}

    return Logger("footbridge", site, simulate, int(time.time()) - seconds_ago)
