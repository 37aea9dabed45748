"""A search for a part of the event that a sampler has missed.

Subset simulation follows the posterior's bulk and the margin's slope. So it misses a faint mode of
the posterior, and a load that acts only beyond a threshold, though either may hold all the risk.
Here chains start from overdispersed points. If some end where the sampler's density is far too low,
and that part matters, the two parts are each integrated by importance sampling.
"""

from dataclasses import replace

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.sampling.chains import move
from betawatch.sampling.importance import importance_sample
from betawatch.sampling.integrand import Integral, Integrand, pick, resized, select
from betawatch.sampling.subspace import SubspaceDensity
from betawatch.sampling.weights import log_mean, log_sum, normalise
from betawatch.tolerances import NEGLIGIBLE_MISSED_REGION

_UNCOVERED = 300  # a point is not covered if it would outweigh this many of the usual ones
_CHAINS, _STEPS = 384, 48  # the chains are those of all runs together
_CANDIDATES = 12  # for the start of each chain
_PRECISE = 0.04  # a relative error that is not worth improving on
_LEAST_GAIN = 0.03  # relative, beyond three standard errors


def audit(
    integrand: Integrand, first: Integral, points: int, rng: np.random.Generator
) -> Integral | None:
    """Return an integral that has clearly more of the event than the first, or is more precise."""
    found, replicated = np.isfinite(first.log_mass).any(), integrand.is_replicated
    known = SubspaceDensity.fit(integrand, first) if found else SubspaceDensity.standard(integrand)
    limit = first.log_mass + np.log(_UNCOVERED)
    if replicated:
        limit = np.full(len(limit), log_mean(limit))
    negligible = first.log_mean + np.log(NEGLIGIBLE_MISSED_REGION)
    covered, rest = (_part(integrand, known, limit, covered=each) for each in (True, False))
    ends = _within(rest, _walk(integrand, _overdispersed(integrand, rng), rng), rng)
    missed = _integrate(rest, ends, points, negligible, rng)
    before = _error_of_sum(first, replicated)
    if missed.log_mean <= negligible and before < _PRECISE:
        return None
    whole = _sum(missed, importance_sample(covered, known, 4 * points, rng), rng)
    gain, error = whole.log_mean - first.log_mean, _error_of_sum(whole, replicated)
    is_sharper = error < before / 2 and gain > -3 * before
    return whole if is_sharper or gain > _LEAST_GAIN + 3 * error else None


def _part(whole: Integrand, density: SubspaceDensity, limit: Array, *, covered: bool) -> Integrand:
    """Return the part of the event where a log weight is within its run's limit, or the rest."""

    def evaluate(z: Array, runs: Indices) -> tuple[Array, Array]:
        log_weight, margin = whole.evaluate(z, runs)
        is_covered = log_weight + density.log_ratio(z, runs) <= limit[runs, None]
        # The margin keeps its size, since its gradient shows which directions to fit.
        return log_weight, np.where(is_covered == covered, margin, np.abs(margin) + 1e-300)

    return replace(whole, evaluate=evaluate)


def _integrate(
    part: Integrand, found: Integral, points: int, negligible: float, rng: np.random.Generator
) -> Integral:
    """Fit a density to the points found and sample from it, a few times over."""
    if not np.isfinite(found.log_mass).any():
        return found._replace(z=resized(found.z, part.kept))
    for count in (points, points, 4 * points):
        if part.is_replicated:
            found = found._replace(log_mass=np.zeros(len(found.z)), z=_pooled_points(found, rng))
        pilot = found._replace(z=_walk(part, found.z[:, : _chains(part)], rng))
        found = importance_sample(part, SubspaceDensity.fit(part, pilot), count, rng)
        if found.log_mean <= negligible:
            break
    return found


def _error_of_sum(integral: Integral, replicated: bool) -> float:
    """Return the relative error of the runs' sum: by their own errors, or by their scatter."""
    shares = normalise(integral.log_mass)
    own = np.linalg.norm(shares * np.minimum(integral.error, 1e3))
    return float(max(own, replicated * np.linalg.norm(shares - shares.mean())))


def _within(part: Integrand, z: Array, rng: np.random.Generator) -> Integral:
    """Return those of the points that lie in the part, with a mass of 1 for a run that has any."""
    found = part(z)
    inside = np.where((found.margin <= 0) & np.isfinite(found.log_weight), 0.0, -np.inf)
    return Integral(inside.max(axis=1), np.ones(len(z)), pick(z, select(inside, z.shape[1], rng)))


def _chains(integrand: Integrand) -> int:
    return max(_CHAINS // len(integrand.runs), 8)


def _overdispersed(integrand: Integrand, rng: np.random.Generator) -> Array:
    """Return points of the event from a distribution much wider than φ, whatever their weight."""
    chains, parts = _chains(integrand), []
    for batch in integrand.batches(chains * _CANDIDATES):
        shape = len(batch.runs), chains * _CANDIDATES
        z = rng.uniform(1.5, 3.5, (*shape, 1)) * rng.standard_normal((*shape, batch.dimension))
        parts.append(_within(batch, z, rng).z[:, :chains].copy())
    return np.concatenate(parts)


def _walk(integrand: Integrand, z: Array, rng: np.random.Generator) -> Array:
    """Return where chains in the event end. None is resampled, so each keeps to its own region."""
    state = integrand(z)
    for _ in range(_STEPS):
        # The right stride is unknown, and may differ greatly from one axis to the next.
        stride = 10 ** rng.uniform(-2, 0, (*z.shape[:2], 1)) * (rng.random(z.shape) < 0.5)
        state, _ = move(integrand, state, stride, rng)
    return state.z


def _pooled_points(integral: Integral, rng: np.random.Generator) -> Array:
    """Draw each run's points afresh from those of all runs."""
    runs, points, dimension = integral.z.shape
    chosen = select(integral.log_mass.repeat(points)[None], runs * points, rng)
    return np.asarray(integral.z.reshape(-1, dimension)[chosen].reshape(integral.z.shape))


def _sum(first: Integral, second: Integral, rng: np.random.Generator) -> Integral:
    logs = np.column_stack([first.log_mass, second.log_mass])
    log_mass = log_sum(logs)
    with np.errstate(invalid="ignore"):
        shares = np.nan_to_num(np.exp(logs - log_mass[:, None]), nan=0.5)
    error = np.hypot(shares[:, 0] * first.error, shares[:, 1] * second.error)
    kept = second.z.shape[1]
    chosen = select(logs.repeat(kept, axis=1), kept, rng)
    return Integral(log_mass, error, pick(np.hstack([first.z, second.z]), chosen))
