"""The second-order reliability method: Hohenbichler and Rackwitz's correction for curvature."""

import numpy as np
from scipy.special import log_ndtr

from betawatch.arrays import Array
from betawatch.reliability.design_point import DesignPoints
from betawatch.reliability.form import form
from betawatch.reliability.problem import Problem
from betawatch.reliability.result import Reliability, beta_of
from betawatch.sampling.differences import derivatives, stencil


def sorm(problem: Problem) -> Reliability:
    return form(problem, _curved_beta)


def _curved_beta(problem: Problem, points: DesignPoints) -> Array:
    """Return β from Pf = Φ(−β) Π (1 + ψκ)^(−½), with ψ = φ(β)/Φ(−β); NaN where it breaks down."""
    nodes, step = problem.nodes[points.converged], max(10 * problem.step, 1e-2)
    alpha, beta = points.alpha[nodes], points.beta[nodes]
    side = np.where(beta < 0, -1.0, 1.0)  # the formula is for the side away from the origin
    values = problem(points.u[nodes, None] + step * stencil(problem.dimension), nodes)
    defined = np.isfinite(values).all(axis=1)
    _, hessian = derivatives(np.where(np.isfinite(values), values, 0), problem.dimension)
    tangent = np.eye(problem.dimension) - alpha[:, :, None] * alpha[:, None, :]
    scale = side / (points.slope[nodes] * step**2)
    curvatures = np.linalg.eigvalsh(tangent @ hessian @ tangent) * scale[:, None]

    log_flat = log_ndtr(-np.abs(beta))
    psi = np.exp(-0.5 * (beta**2 + np.log(2 * np.pi)) - log_flat)
    factors = 1 + psi[:, None] * curvatures
    log_curved = log_flat - 0.5 * np.log(np.where(factors > 0.05, factors, np.nan)).sum(axis=1)
    corrected = np.full(len(problem.nodes), np.nan)
    corrected[nodes] = np.where(defined & (log_curved < 0), side * beta_of(log_curved), np.nan)
    return corrected
