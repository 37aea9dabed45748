"""Pf at later ages, given the readings so far, and when it will reach a threshold."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np
from scipy.special import ndtr, ndtri

from betawatch.arrays import Array
from betawatch.assessment.figures import figure
from betawatch.assessment.result import Forecast, Remaining, Threshold, pf_keys
from betawatch.durations import YEAR
from betawatch.inference.engine import SIMULATED_AGES
from betawatch.inference.risk import Estimate
from betawatch.model.ageing import age_at
from betawatch.model.compiled import CompiledModel
from betawatch.tolerances import WORTHLESS_ERROR, WORTHLESS_FORECAST_SURFACE


def age_step(model: CompiledModel) -> float:
    """Return the step in which the age moves, so that what depends on it can be kept meanwhile."""
    return min(model.horizon / YEAR / 5000, 1 / 365.25)


def ages_at(model: CompiledModel, time: datetime, kept: float = np.inf) -> tuple[float, ...]:
    """Return the age now and those of the forecast, which are closer together at first.

    An age that was ``kept`` from earlier serves for half a step.
    """
    if not (model.ages and model.built):
        return (0.0,)
    horizon, steps = model.horizon / YEAR, SIMULATED_AGES * (1 if model.simulated_because else 2)
    now = max(age_at(model.built, time.timestamp()), 0.0)
    now = kept if abs(now - kept) < age_step(model) / 2 else now
    return tuple((now + horizon * (np.arange(steps + 1) / steps) ** 1.5).tolist())


def forecast(
    model: CompiledModel,
    ages: Sequence[float],
    estimates: Sequence[Estimate],
    thresholds: Mapping[str, Threshold],
) -> Forecast:
    """A figure that cannot be stood behind is None, and so is any date that lies beyond it."""
    keys = pf_keys(model)
    beta = np.full((len(ages), len(keys) + 2), np.nan)
    for row, (figures, (low, _, high), errors) in zip(beta, estimates, strict=True):
        if errors.total <= WORTHLESS_ERROR and errors.surface <= WORTHLESS_FORECAST_SURFACE:
            row[:] = *figures, low, high
    assert model.built is not None
    built, years = model.built, np.array(ages)

    def moment(age: float) -> datetime | None:
        return (
            built + timedelta(seconds=round(age * YEAR.total_seconds())) if age < np.inf else None
        )

    alerts = {}
    for name, (metric, value) in thresholds.items():
        is_pf = metric.startswith("pf.")
        column, limit = keys.index(metric[3:]) if is_pf else 0, -ndtri(value) if is_pf else value
        due, early, late = (_crossing(years, beta[:, i], limit) for i in (column, -2, -1))
        if not np.isnan(due):
            alerts[name] = Remaining(
                years=min(due, ages[-1]) - ages[0],
                date=moment(due),
                earliest=moment(np.fmin(early, due)),
                latest=moment(np.maximum(late, due)),
            )
    pf = {
        key: [None if np.isnan(x) else float(x) for x in ndtr(-beta[:, i])]
        for i, key in enumerate(keys)
    }
    totals = [figure(round(each.errors.total, 4)) for each in estimates]
    times = list(map(moment, ages))
    return Forecast.model_validate({"times": times, "pf": pf, "error": totals, "alerts": alerts})


def _crossing(ages: Array, beta: Array, limit: float) -> float:
    """Return the first age at which β is at the limit: inf if it never is, NaN if unknown."""
    known = np.flatnonzero(~np.isnan(beta))
    below = known[beta[known] <= limit]
    if not len(below):
        return np.nan if np.isnan(beta[-1]) else np.inf
    if (after := below[0]) == known[0]:
        return float(ages[0]) if after == 0 else np.nan
    position = int(np.searchsorted(known, after))
    before = known[position - 1]
    if after - before > 2:
        return np.nan
    # A parabola through a third age follows the bend, unless β leaps there.
    near = known[max(position - 2, 0) : position + 1] if position > 1 else known[:3]
    # An infinite β is only known to be beyond about 10.
    line = np.interp(limit, np.clip(beta[[after, before]], -10, 10), ages[[after, before]])
    if len(near) < 3 or np.abs(beta[near]).max() > 9:
        return float(line)
    between = np.linspace(ages[before], ages[after], 401)
    curve = np.polynomial.Polynomial.fit(ages[near], beta[near], 2)(between)
    return float(between[(curve <= limit + 1e-9).argmax()])
