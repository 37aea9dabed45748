"""The beam in OpenTURNS, tuned as an expert would: symbolic, in standard space, in MPa."""

from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr

from betawatch.arrays import Array

STEPS = 42_000  # of Metropolis, for 2% on the mean Pf
_NAMES = ["mb", "sb", "mh", "sh"]


def _lognormal(mean: float, std: float, score: str) -> str:
    variance = np.log1p((std / mean) ** 2)
    return f"exp({np.log(mean) - variance / 2} + {variance**0.5} * {score})"


def form(theta: Array) -> Array:
    """Return β at each row."""
    margin = ot.SymbolicFunction(["u0", "u1", "u2", "u3", *_NAMES], [_margin()])
    function = ot.ParametricFunction(margin, [4, 5, 6, 7], theta[0])
    solver, origin, betas = ot.AbdoRackwitz(), ot.Point(4), []
    solver.setMaximumAbsoluteError(1e-3)
    solver.setMaximumRelativeError(1e-3)
    solver.setMaximumResidualError(1e-3)
    solver.setMaximumConstraintError(1e-3)
    solver.setCheckStatus(False)
    for row in theta.tolist():
        function.setParameter(row)
        solver.setProblem(ot.NearestPointProblem(function, 0.0))
        solver.setStartingPoint(origin)
        solver.run()
        distance = solver.getResult().getOptimalPoint().norm()
        betas.append(distance if function(origin)[0] > 0 else -distance)
    return np.array(betas)


def _margin() -> str:
    b, h = "(mb + sb * u0)", f"(mh + sh * (0.4 * u0 + {0.84**0.5} * u1))"
    force, span = _lognormal(3500, 700, "u2"), _lognormal(5, 0.5, "u3")
    moment = f"{force} * {span} / 4 + 78.5e3 * {b} * {h} * {span}^2 / 8"
    return f"(500e6 * {b} * {h}^2 / 6 - ({moment})) / 1e4"


def update(b: Array, h: Array) -> float:
    """Return the mean Pf, by Metropolis on sufficient statistics and FORM at each new state."""
    scores = ["z0", "z1", "z2", "z3"]
    formulas = ["0.2 + 0.03 * z0", _lognormal(0.03, 4.5e-3, "z1")]
    formulas += ["0.03 + 4.5e-3 * z2", _lognormal(4.5e-3, 6.75e-4, "z3")]
    (bb, bh), (_, hh) = np.cov(b, h, bias=True)
    define = "".join(f"var {name} := {f}; " for name, f in zip(_NAMES, formulas, strict=True))
    log_density: Any = ot.SymbolicFunction(
        scores,
        ["y"],
        f"{define} var x := ({b.mean()} - mb) / sb; var w := ({h.mean()} - mh) / sh; "
        f"y := -(z0^2 + z1^2 + z2^2 + z3^2) / 2 - {len(b)} * (log(sb * sh) + ({bb} / sb^2 + x^2 "
        f"+ {hh} / sh^2 + w^2 - 0.8 * ({bh} / (sb * sh) + x * w)) / 1.68)",
    )
    widths = 1.2 / np.sqrt(1 + len(b) * np.array([1, 0.045, 1, 0.045]))
    ot.RandomGenerator.SetSeed(0)
    chain = ot.RandomWalkMetropolisHastings(
        log_density, ot.Interval([-9] * 4, [9] * 4), [0] * 4, ot.Normal([0] * 4, widths)
    )
    chain.getSample(chain.getBurnIn())
    states, counts = np.unique(np.array(chain.getSample(STEPS)), axis=0, return_counts=True)
    theta = np.array(ot.SymbolicFunction(scores, formulas)(states))
    return float(np.average(ndtr(-form(theta)), weights=counts))
