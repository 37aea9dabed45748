"""How two stretches of one channel's observations differ: in level, in scatter and in trend.

It is an analysis of covariance. Both share one regression on the covariates, and the later has a
step. The change test only finds where to look; this goes on weighing all that has come since.
"""

from math import log, log1p, sqrt
from typing import Literal, NamedTuple

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.stored import Stored
from betawatch.likelihood.summaries import appended
from betawatch.series.correlation import independent_share
from betawatch.series.rows import GIVEN, HIGH, LOW, NO_ROWS
from betawatch.series.trend import Regressors
from betawatch.tolerances import CLEAR_CHANGE, FEWEST_SINCE_CHANGE, NOTABLE_CHANGE

_LIKELY = 2.0  # standard errors
_FENCE = 9.0  # median deviations, or six standard ones: one wild reading must not set a level


class Level(Stored):
    """Exact observations, as the triangular factor of their regressors and values."""

    stored = ("factor", "count", "steps")

    def __init__(self, factor: Array = NO_ROWS, count: int = 0, steps: float = 0.0) -> None:
        self.factor, self.count = factor, count
        self.steps = steps  # the sum of the squared differences of neighbouring residuals

    def after(self, rows: Array, regressors: Regressors | None) -> "Level":
        if not len(rows := rows[rows[:, LOW] == rows[:, HIGH]]):
            return self
        known = regressors(rows[:, GIVEN:]) if regressors else np.ones((len(rows), 1))
        residuals, _ = _unexplained(known, rows[:, LOW])
        residuals -= np.median(residuals)
        fence = _FENCE * np.median(np.abs(residuals)) or np.inf
        clipped = residuals.clip(-fence, fence)
        table = np.column_stack([known, rows[:, LOW] - residuals + clipped])
        return self + Level(table, len(rows), float((np.diff(clipped) ** 2).sum()))

    def __add__(self, other: "Level") -> "Level":
        if not other.count:
            return self
        factor = np.ascontiguousarray(np.linalg.qr(appended(self.factor, other.factor), mode="r"))
        return Level(factor, self.count + other.count, self.steps + other.steps)


class Difference(NamedTuple):
    """Of a later stretch from an earlier one, in the channel's unit."""

    shift: float = 0.0
    unsure: float = 0.0  # how much of the shift the trend on the covariates might account for
    scatter: float = 0.0  # the earlier standard deviation
    widening: float = 0.0  # the later less that; 0 unless it is likely to be real
    score: float = 0.0  # the largest of the three differences, as a normal score
    clear: Literal["level", "narrower", "trend"] | None = None  # and large enough to matter


def difference(earlier: Level, later: Level) -> Difference:
    if not (earlier.count and later.count):
        return Difference()
    both, counts = np.vstack([earlier.factor, later.factor]), np.array([earlier.count, later.count])
    step = np.where(np.arange(len(both)) < len(earlier.factor), 0, both[:, 0])
    left, rank = _unexplained(both[:, :-1], np.column_stack([step, both[:, -1]]))
    (size, product), (_, total) = (left.T @ left).tolist()
    size = max(size, 1e-12)  # which is 0 if the covariates alone tell the two apart
    shift = product / size

    fits = [_unexplained(each.factor[:, :-1], each.factor[:, -1]) for each in (earlier, later)]
    squares, ranks = np.array([(residuals @ residuals, own) for residuals, own in fits]).T
    freedom = np.maximum(counts - ranks, 1)
    least = max(1e-9 * abs(shift), 1e-150)  # for readings that are all equal
    before, after = np.maximum(np.sqrt(squares / freedom), least).tolist()
    rho = min(max(1 - (earlier.steps + later.steps) / (2 * squares.sum() + least**2), 0), 0.9999)
    share = float(independent_share(np.asarray(rho)))
    freedom *= (1 - rho**2) / (1 + rho**2)
    std = max(before, after)

    trend_error = std * sqrt(max(1 / size - (1 / counts).sum(), 0) / share)
    variance = std**2 * (1 / np.maximum(counts * share, 1)).sum() + trend_error**2
    level = _score(shift**2 / variance, freedom.sum())
    # The error is twice that of normal readings, which allows for heavy tails.
    scatter = abs(log(after / before)) / sqrt(2 * (1 / freedom).sum())
    slopes, bend = ranks.sum() - rank - 1, max(total - product * shift - squares.sum(), 0)
    trend = _score(max(bend * share / std**2 - 2 * slopes, 0), freedom.sum()) if slopes > 0 else 0
    bend = sqrt(bend / counts.min()) * (trend > _LIKELY)

    clear: Literal["level", "narrower", "trend"] | None = None
    if later.count >= FEWEST_SINCE_CHANGE:
        if level > CLEAR_CHANGE and abs(shift) > NOTABLE_CHANGE * before:
            clear = "level"
        elif trend > CLEAR_CHANGE and bend > NOTABLE_CHANGE * before:
            clear = "trend"
        elif scatter > CLEAR_CHANGE and before - after > NOTABLE_CHANGE * before:
            clear = "narrower"
    widening, score = (after - before) * (scatter > _LIKELY), max(level, scatter, trend)
    return Difference(shift, _LIKELY * (trend_error + bend), before, widening, score, clear)


def _score(t_squared: float, freedom: float) -> float:
    """Return about the normal score that is as rare as this value of Student's t."""
    return sqrt(freedom * log1p(t_squared / freedom))


def _unexplained(regressors: Array, values: Array) -> tuple[Array, int]:
    """Return the residuals of least squares, and the number of independent regressors."""
    scaled = regressors / (np.linalg.norm(regressors, axis=0) + 1e-300)
    slopes, _, rank, _ = np.linalg.lstsq(scaled, values, rcond=1e-7)
    return values - scaled @ slopes, int(rank)
