"""Reads the summaries of earlier versions, which grid files hold.

They kept readings that came with covariates in cells. A cell is a row of the readings' mean, their
lowest and highest values, and their flattened covariance. The covariates come first, and then the
values or their logs.
"""

from collections.abc import Sequence

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.regression import Regression
from betawatch.likelihood.summaries import Summary
from betawatch.likelihood.term import Term
from betawatch.model.compiled import CompiledModel
from betawatch.model.distributions import Gamma, Lognormal, Weibull


def read_earlier(
    model: CompiledModel, term: Term, contents: Sequence[Array]
) -> tuple[Summary, bool]:
    """Return the term's summary, and whether it may have lost what the readings say."""
    (rows, weights), empty = Summary().load(contents).dump(), term.empty
    channels = [model.channels[name] for name in term.channels]
    first = len(term.covariates)
    width = first + len(channels)
    if not first or rows.shape[1] != width * (width + 3):
        if isinstance(empty, Regression):  # it had no columns for the lag and the Jacobian
            rows = np.column_stack([np.ones(len(rows)), np.zeros(len(rows)), rows])
        return empty.add(rows, weights), False
    as_drawn = term.relation == "equal" and not any(each.noise for each in channels)
    families = [model.variables.get(str(each.samples)) for each in channels]
    in_logs = [as_drawn and isinstance(f, Lognormal | Gamma | Weibull) for f in families]
    is_wide = (rows[:, width : width + first] < rows[:, 2 * width : 2 * width + first]).any()
    points, weights = _points(rows, weights, width)
    np.exp(points, out=points, where=[False] * first + in_logs)
    is_exact = isinstance(empty, Regression) and _is_straight(empty.form(points), points[:, :first])
    return empty.take(points, weights), bool(is_wide and not is_exact)


def _is_straight(rows: Array, covariates: Array) -> bool:
    """Whether a linear form's features are linear in the covariates too."""
    design, features = np.column_stack([np.ones(len(rows)), covariates]), rows[:, 1:-1]
    fitted = design @ np.linalg.lstsq(design, np.nan_to_num(features))[0]
    return bool((np.abs(fitted - features) <= 1e-9 * np.abs(features).max(axis=0)).all())


def _points(cells: Array, masses: Array, width: int) -> tuple[Array, Array]:
    """Return weighted points with each cell's moments, in the order of the cells.

    They stay within the range of the first column, since an age below zero may have no meaning.
    """
    wide = cells[:, 3 * width :].any(axis=1)
    if not wide.any():
        return cells[:, :width].copy(), masses
    means, lows, highs, covariances = np.split(cells[wide], [width, 2 * width, 3 * width], axis=1)
    rest, steps = covariances.reshape(-1, width, width), []
    for i in range(width):  # Cholesky's method, for matrices that may be singular
        is_spread = rest[:, i, i] > 1e-12 * covariances[:, i * (width + 1)]
        steps.append(rest[:, i] / np.sqrt(np.where(is_spread, rest[:, i, i], np.inf))[:, None])
        rest = rest - steps[-1][:, :, None] * steps[-1][:, None]
    std = steps[0][:, 0]
    with np.errstate(all="ignore"):
        up = np.fmin(np.fmax(std / (means - lows)[:, 0], 1), (highs - means)[:, 0] / std)
    up = np.where((std > 0) & (up > 0) & np.isfinite(up), up, 1)
    points = [
        means + length[:, None] * steps[0] + side * np.sqrt(width - 1) * step
        for length in (up, -1 / up)
        for step in steps[1:]
        for side in (1, -1)
    ]
    shares = np.repeat([1 / (1 + up**2), 1 / (1 + up**-2.0)], 2 * (width - 1), axis=0)
    rows = np.vstack([cells[~wide, :width], *points])
    weights = np.concatenate([masses[~wide], (shares * masses[wide]).ravel() / (2 * (width - 1))])
    owners = np.concatenate([np.flatnonzero(~wide), np.tile(np.flatnonzero(wide), len(points))])
    order = np.argsort(owners, kind="stable")
    return rows[order], weights[order]
