"""How much of Pf is owed to each variable, parameter and mode."""

from collections.abc import Iterable

import numpy as np

from betawatch.arrays import Array
from betawatch.inference.points import Points
from betawatch.inference.risk import Shares


def shares(points: Points, weights: Array, beta: Array, details: Array) -> Shares:
    """``details`` are the variables' importance and then the modes' shares, averaged over Pf."""
    model = points.batch.model
    variables, modes = details[: len(model.variables)], details[len(model.variables) :]
    beta = beta - weights @ beta
    explained = np.array([_explained(weights, beta, x) for x in points.theta.T])
    return Shares(
        _named(own := model.own_variables, model.shares_of(own, variables), variables.sum()),
        _named(model.parameters, explained, 1.0),
        _named(model.modes, modes, modes.sum()),
    )


def _named(names: Iterable[str], parts: Array, whole: float) -> dict[str, float]:
    if not whole > 0.5 or not np.isfinite(parts).all():
        return {}
    return dict(zip(names, (parts / whole).round(4).tolist(), strict=True))


def _explained(weights: Array, beta: Array, x: Array) -> float:
    """Return the share of the variance of a centred β that a parabola in x explains.

    That is the share which knowing x exactly would remove (Sobol's first-order index).
    """
    if not (variance := weights @ (beta * beta)) > 1e-16:
        return np.nan
    with np.errstate(all="ignore"):
        x = x - weights @ x
        x = np.clip(x / np.sqrt(weights @ (x * x)), -1e6, 1e6)  # a point so far out has no weight
        bend = x * x - 1
        bend -= (weights @ (bend * x)) * x
        weighted = weights * beta
        explained = (weighted @ x) ** 2 + (weighted @ bend) ** 2 / (weights @ (bend * bend))
    return float(np.clip(explained / variance, 0, 1))
