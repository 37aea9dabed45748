"""A model while it is being drawn: its table, its readings, and the random choices behind them."""

from collections import defaultdict
from datetime import UTC, date, datetime

import numpy as np
from scipy.linalg import solve_banded

HOUR, DAY, YEAR = 3600, 86400, 31557600
MIDNIGHT = datetime(2026, 3, 2, tzinfo=UTC).timestamp()
MOST_READINGS = 100_000
STREAM = 40  # the first at which three dozen seeds have every feature between them


def rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


class Draft:
    def __init__(self, seed: int, fineness: int = 1, earlier: "Draft | None" = None):
        self.rng = np.random.default_rng([seed, STREAM])
        self.fineness = fineness  # multiplies the nodes of every quadrature
        self.settled: list = []
        self._earlier = earlier.settled if earlier else None
        self.table: dict = defaultdict(dict)
        self.readings: dict[str, list] = {}
        self.features: set[str] = set()
        self.now = MIDNIGHT
        self.times = np.empty(0)
        self.count = 0 if self.chance(0.06) else round(self.log_uniform(1, MOST_READINGS))
        self.built = date(int(self.rng.integers(1970, 2020)), int(self.rng.integers(1, 13)), 1)

    def chance(self, probability: float, *features: str) -> bool:
        """Return True with that probability, and then note the features."""
        if happens := bool(self.rng.random() < probability):
            self.features.update(features)
        return happens

    def choose(self, options):
        """Return one of a list, or one key of a table of weights."""
        weights = np.array([*options.values()] if isinstance(options, dict) else [1] * len(options))
        return list(options)[self.rng.choice(len(weights), p=weights / weights.sum())]

    def uniform(self, low: float, high: float) -> float:
        return rounded(self.rng.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        return rounded(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def settle(self, value):
        """Fix a choice that rests on a quadrature, so that a finer one has the same model."""
        self.settled.append(self._earlier[len(self.settled)] if self._earlier else value)
        return self.settled[-1]

    def true_score(self) -> float:
        """Return the normal score, under its prior, of a parameter's true value."""
        if self.count and self.chance(0.06, "truth in the prior's tail"):
            return self.choose([-1, 1]) * self.uniform(2.5, 4)
        return self.rng.standard_normal()

    def schedule(self) -> None:
        """Date the readings, unless that is done: evenly or not, over a month or much of a life."""
        if len(self.times) or not self.count:
            return
        span = self.log_uniform(30 * DAY, 0.95 * self.age(self.now) * YEAR)
        gaps = np.ones(self.count)
        if self.count > 2 and self.chance(0.45, "uneven times"):
            gaps = self.rng.exponential(size=self.count)
            gaps[self.rng.integers(self.count)] += self.uniform(0, 0.3) * self.count  # an outage
        gaps = np.maximum(np.floor(gaps * span / gaps.sum()), 1)
        self.times = self.now - np.cumsum(gaps)[::-1] + gaps[0] - 60

    def age(self, times):
        return (times - datetime(*self.built.timetuple()[:3], tzinfo=UTC).timestamp()) / YEAR

    def allow_age(self) -> None:
        """Let expressions use t."""
        self.table["built"] = self.built

    def correlate(self, channel: dict, probability: float) -> np.ndarray:
        """Perhaps correlate a channel. Return ρ of each reading with the one before, or zeros."""
        if self.count < 3 or not self.chance(probability, "correlated noise"):
            return np.zeros(self.count)
        gaps = np.diff(self.times, prepend=-np.inf)
        minutes = rounded(np.median(gaps[1:]) * self.log_uniform(0.5, 30) / 60)
        channel["correlation_time"] = f"{np.format_float_positional(minutes, trim='-')}min"
        return np.exp(-gaps / (60 * minutes))

    def noise(self, rho: np.ndarray) -> np.ndarray:
        """Return a stationary first-order series of standard normals."""
        shocks = self.rng.standard_normal(len(rho)) * np.sqrt(1 - rho**2)
        if not rho.any():
            return shocks
        return solve_banded((1, 0), [np.ones(len(rho)), -np.roll(rho, -1)], shocks)

    def read(self, name: str, channel: dict, values) -> None:
        self.table["channels"][name] = channel
        self.readings[name] = values.tolist() if isinstance(values, np.ndarray) else values


def whitened(series: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """Return the innovations of first-order series, along the last axis (Prais and Winsten)."""
    if not rho.any():
        return series
    return (series - rho * np.roll(series, 1, axis=-1)) / np.sqrt(1 - rho**2)
