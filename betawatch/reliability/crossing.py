"""Where each of many lines enters the failure region."""

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.reliability.problem import Margin


def find_crossings(
    margin: Margin,
    base: Array,
    direction: Array,
    nodes: Indices,
    *,
    start: Array,
    slope: Array,
    low: Array,
    high: Array,
    tolerance: float,
) -> tuple[Array, Mask]:
    """Solve margin(base + t·direction) = 0 between ``low`` and ``high``, one line a row.

    Return t, which is ``low`` for a line that is failed throughout and inf for a safe one, and
    whether the line crosses into undefined points. Secant steps are trusted while successive
    slopes agree; otherwise the search strides out to a bracket and halves it.
    """
    crossing, undefined = np.full(len(base), np.inf), np.zeros(len(base), dtype=bool)
    rows, t = np.arange(len(base)), np.clip(start, low, high)
    safe, failed = np.full(len(t), -np.inf), np.full(len(t), np.inf)
    value = margin((base + t[:, None] * direction)[:, None], nodes)[:, 0]
    trusted, confirmed = np.ones(len(t), dtype=bool), np.zeros(len(t), dtype=bool)
    infinite_ends = np.zeros((2, len(t)), dtype=bool)

    with np.errstate(all="ignore"):
        for iteration in range(60):
            fails = value <= 0
            safe, failed = np.where(fails, safe, t), np.where(fails, t, failed)
            infinite_ends = np.where([fails, ~fails], np.isinf(value), infinite_ends)
            step = value / slope
            settled = confirmed & (np.abs(step) < tolerance)
            pinched = failed - safe < tolerance / 4
            ended = np.where(fails, t <= low, t >= high)
            answer = np.where(ended, np.where(fails, low, np.inf), (safe + failed) / 2)
            done = settled | pinched | ended
            crossing[rows[done]] = np.where(settled, np.maximum(t + step, low), answer)[done]
            undefined[rows[done]] = (~settled & infinite_ends.any(axis=0))[done]
            if done.all():
                break

            # The least step keeps the next slope from being all rounding error.
            secant = t + np.where(fails, -1, 1) * np.clip(np.abs(step), tolerance, 3)
            usable = trusted & (secant > safe) & (secant < failed) & (iteration < 12)
            stride = t + np.where(fails, -1.0, 1.0)
            fallback = np.where(np.isfinite(failed - safe), (safe + failed) / 2, stride)
            new_t = np.clip(np.where(usable & np.isfinite(step), secant, fallback), low, high)

            kept = np.flatnonzero(~done)
            rows, infinite_ends = rows[kept], infinite_ends[:, kept]
            t, new_t, value, slope, safe, failed, low, high = (
                array[kept] for array in (t, new_t, value, slope, safe, failed, low, high)
            )
            points = base[rows] + new_t[:, None] * direction[rows]
            new_value = margin(points[:, None], nodes[rows])[:, 0]
            new_slope = (value - new_value) / (new_t - t)
            ratio = new_slope / slope
            confirmed = (ratio > 0.5) & (ratio < 2) & (slope > 0)
            trusted = confirmed | ((iteration == 0) & (new_slope > 0))
            t, value, slope = new_t, new_value, new_slope
    return crossing, undefined
