"""A search for a part of the event that a sampler has missed.

Subset simulation follows the posterior's bulk and the margin's slope. So it misses a faint mode of
the posterior, and a load that acts only beyond a threshold, though either may hold all the risk.
Here chains start from overdispersed points. If some end where the sampler's density is far too low,
and that part matters, the two parts are each integrated by importance sampling.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.sampling.chains import move
from betawatch.sampling.importance import importance_sample
from betawatch.sampling.integrand import Integral, Integrand, pick, resized, select
from betawatch.sampling.mixture import log_standard_normal
from betawatch.sampling.subspace import SubspaceDensity
from betawatch.sampling.weights import log_mean, log_sum, normalise
from betawatch.tolerances import NEGLIGIBLE_MISSED_REGION

_UNCOVERED = 300  # a point is not covered if it would outweigh this many of the usual ones
_CHAINS, _STEPS = 384, 48  # the chains are those of all runs together
_CANDIDATES = 12  # for the start of each chain
_MOST_MISSED = 3  # parts that are added to a density, one after another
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


@dataclass(frozen=True)
class Blend:
    """A mixture of densities, each fitted to one part of an event."""

    parts: tuple[SubspaceDensity, ...]
    shares: Array

    @classmethod
    def of(cls, density: SubspaceDensity) -> Self:
        return cls((density,), np.ones(1))

    def draw(self, runs: Indices, points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        if len(self.parts) == 1:
            return self.parts[0].draw(runs, points, rng)
        counts = np.ceil(points * self.shares).astype(int)
        z = np.hstack([p.draw(runs, n, rng)[0] for p, n in zip(self.parts, counts, strict=True)])
        return z, replace(self, shares=counts / counts.sum()).log_ratio(z, runs)

    def log_ratio(self, z: Array, runs: Indices) -> Array:
        logs = np.log(self.shares)[:, None, None] - [each.log_ratio(z, runs) for each in self.parts]
        return -log_sum(logs, axis=0)


class Search(NamedTuple):
    """How hard ``cover`` looks. With 10⁵ candidates, it hits a band that is 0.005 wide."""

    candidates: int
    negligible: float  # a share of the event
    least: float  # a probability that is taken for 0


def cover(
    integrand: Integrand,
    pilot: Integral,
    search: Search,
    rng: np.random.Generator,
    vary: Callable[[Array, np.random.Generator], None] | None = None,
) -> Blend | None:
    """Return a density for the whole event of replicated runs, or None if no search finds it.

    ``vary`` may move some of the search's candidates, in place, to where no normal point comes.
    """
    points, parts, masses = integrand.kept, [], []
    if np.isfinite(pilot.log_mean):
        first = importance_sample(integrand, SubspaceDensity.fit(integrand, pilot), 2 * points, rng)
        first = first if np.isfinite(first.log_mean) else pilot
        moved = _walk(integrand, _pooled_points(first, rng), rng, _STEPS // 12)
        parts.append(SubspaceDensity.fit(integrand, first._replace(z=moved)))
        masses.append(first.log_mean)
    z, log_weights = _candidates(integrand, search.candidates, rng, vary)
    heights = log_weights + log_standard_normal(z)
    for _ in range(_MOST_MISSED):
        known = _blend(parts, masses) if parts else Blend.of(SubspaceDensity.standard(integrand))
        log_mass = float(log_sum(np.array([*masses, np.log(search.least)])))
        limit = np.full(len(integrand.runs), log_mass + np.log(_UNCOVERED))
        rows = np.flatnonzero(log_weights + known.log_ratio(z[None], integrand.runs[:1]) > limit[0])
        if not len(rows):
            break
        # The likeliest lead to the largest regions, and others at random to the rest.
        likeliest = rows[np.argsort(-heights[rows])[: _CHAINS // 2]]
        chosen = np.resize(np.concatenate([likeliest, rng.choice(rows, len(likeliest))]), _CHAINS)
        starts = z[rng.permutation(chosen)].reshape(len(limit), -1, integrand.dimension)
        rest = _part(integrand, known, limit, covered=False)
        negligible = max(log_mass + np.log(search.negligible), np.log(search.least))
        ends = _within(rest, _walk(integrand, starts, rng, _STEPS // 2), rng)
        missed = _integrate(rest, ends, points, negligible, rng, _STEPS // 4)
        if missed.log_mean <= negligible:
            break
        parts.append(SubspaceDensity.fit(rest, missed))
        masses.append(missed.log_mean)
    return _blend(parts, masses) if parts else None


def _blend(parts: list[SubspaceDensity], log_masses: list[float]) -> Blend:
    return Blend(tuple(parts), normalise(np.array(log_masses) / 2))


def _candidates(
    integrand: Integrand,
    count: int,
    rng: np.random.Generator,
    vary: Callable[[Array, np.random.Generator], None] | None,
) -> tuple[Array, Array]:
    """Return overdispersed points of the event, and their log weights."""
    one, found = integrand.take(slice(1)), []
    for _ in range(0, count, size := min(one.capacity(), count)):
        z = rng.uniform(1, 3.5, (size, 1)) * rng.standard_normal((size, one.dimension))
        if vary:
            vary(z, rng)
        _, (logs,), (margin,) = one(z[None])
        found.append([each[(margin <= 0) & np.isfinite(logs)] for each in (z, logs)])
    points, log_weights = map(np.concatenate, zip(*found, strict=True))
    return points, log_weights


def _part(
    whole: Integrand, density: SubspaceDensity | Blend, limit: Array, *, covered: bool
) -> Integrand:
    """Return the part of the event where a log weight is within its run's limit, or the rest."""

    def evaluate(z: Array, runs: Indices) -> tuple[Array, Array]:
        log_weight, margin = whole.evaluate(z, runs)
        is_covered = log_weight + density.log_ratio(z, runs) <= limit[runs, None]
        # The margin keeps its size, since its gradient shows which directions to fit.
        return log_weight, np.where(is_covered == covered, margin, np.abs(margin) + 1e-300)

    return replace(whole, evaluate=evaluate)


def _integrate(
    part: Integrand,
    found: Integral,
    points: int,
    negligible: float,
    rng: np.random.Generator,
    steps: int = _STEPS,
) -> Integral:
    """Fit a density to the points found and sample from it, a few times over."""
    if not np.isfinite(found.log_mass).any():
        return found._replace(z=resized(found.z, part.kept))
    for count in (points, points, 4 * points):
        if part.is_replicated:
            found = found._replace(log_mass=np.zeros(len(found.z)), z=_pooled_points(found, rng))
        pilot = found._replace(z=_walk(part, found.z[:, : _chains(part)], rng, steps))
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


def _walk(integrand: Integrand, z: Array, rng: np.random.Generator, steps: int = _STEPS) -> Array:
    """Return where chains in the event end. None is resampled, so each keeps to its own region."""
    state = integrand(z)
    for _ in range(steps):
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
