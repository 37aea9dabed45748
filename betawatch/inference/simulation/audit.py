"""A search for failure that a simulation has missed.

Subset simulation follows the posterior's bulk and the margin's slope. So it misses a faint mode of
the posterior, and a load that acts only beyond a threshold, though either may hold all the risk.
Here chains start from far and wide. If some end in a part of the event that the simulation's points
do not explain, and that part matters, the two parts are each found by importance sampling.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from betawatch.arrays import Array
from betawatch.inference.simulation.importance import Proposal, sample
from betawatch.inference.simulation.target import (
    KEPT,
    Particles,
    Tally,
    Target,
    kept,
    pooled,
    select,
)
from betawatch.sampling.weights import log_sum, normalise

_RARE = np.log(300)  # a point is unexplained if it would outweigh this many of the usual ones
_STARTS, _STEPS, _CHAINS = 12, 48, 384
_NEGLIGIBLE = np.log(0.01)


@dataclass(frozen=True, kw_only=True)
class _Part(Target):
    """The part of an event that a proposal covers, or the rest."""

    known: Proposal
    limit: Array  # each row's largest log weight of a point that is covered
    covered: bool

    def rows(self, part: slice) -> Self:
        return replace(super().rows(part), known=self.known.rows(part), limit=self.limit[part])

    def __call__(self, z: Array) -> Particles:
        found = super().__call__(z)
        covered = found.log_weight + self.known.log_ratio(z) <= self.limit[:, None]
        # The margin keeps its size, since its slopes show a proposal the directions to fit.
        outside = np.abs(found.margin) + 1e-300
        return found._replace(margin=np.where(covered == self.covered, found.margin, outside))


def audit(target: Target, tally: Tally, points: int, rng: np.random.Generator) -> Tally | None:
    """Return a tally that has clearly more of the event than this one, or is far more precise."""
    found = np.isfinite(tally.log_mass).any()
    known = Proposal.fit(target, tally) if found else Proposal.standard(target)
    limit, negligible = tally.log_mass + _RARE, pooled(tally.log_mass) + _NEGLIGIBLE
    if is_alike := target.frame.space.fixed is None:  # as nested rows are not
        limit = np.full(len(limit), pooled(limit))
    rest = _Part(
        target.frame, target.margins, target.sides, known=known, limit=limit, covered=False
    )
    ends = _within(rest, _walk(target, _scattered(target, rng), rng), rng)
    missed = _integrate(rest, ends, points, negligible, rng)
    before = _doubt(tally, is_alike)
    if pooled(missed.log_mass) <= negligible and before < 0.04:
        return None
    whole = _sum(missed, sample(replace(rest, covered=True), known, 4 * points, rng), rng)
    gain, doubt = pooled(whole.log_mass) - pooled(tally.log_mass), _doubt(whole, is_alike)
    is_sharper = doubt < before / 2 and gain > -3 * before
    return whole if is_sharper or gain > 0.03 + 3 * doubt else None


def _integrate(
    part: Target, tally: Tally, points: int, negligible: float, rng: np.random.Generator
) -> Tally:
    """Fit a proposal to the tally's points and sample from it, a few times over."""
    if not np.isfinite(tally.log_mass).any():
        return tally._replace(z=kept(tally.z))
    for count in (points, points, 4 * points):
        if part.frame.space.fixed is None:
            tally = tally._replace(log_mass=np.zeros(len(tally.z)), z=_shared(tally, rng))
        spread = tally._replace(z=_walk(part, tally.z[:, : _chains(part)], rng))
        tally = sample(part, Proposal.fit(part, spread), count, rng)
        if pooled(tally.log_mass) <= negligible:
            break
    return tally


def _doubt(tally: Tally, is_alike: bool) -> float:
    """Return the relative error of the rows' sum: by their own errors, or by their scatter."""
    if not np.isfinite(tally.log_mass).any():
        return 0.0
    shares = normalise(tally.log_mass)
    own = np.linalg.norm(shares * np.minimum(tally.error, 1e3))
    return float(max(own, is_alike * np.linalg.norm(shares - shares.mean())))


def _within(part: Target, z: Array, rng: np.random.Generator) -> Tally:
    """Return those of the points that lie in the part, with a mass of 1 for a row that has any."""
    found = part(z)
    inside = np.where((found.margin <= 0) & np.isfinite(found.log_weight), 0.0, -np.inf)
    return Tally(inside.max(axis=1), np.ones(len(z)), found.pick(select(inside, z.shape[1], rng)).z)


def _chains(target: Target) -> int:
    return max(_CHAINS // target.shape[0], 8)


def _scattered(target: Target, rng: np.random.Generator) -> Array:
    """Return points of the event from far and wide, whatever their weight."""
    chains, parts = _chains(target), []
    for rows in map(target.rows, target.groups(chains * _STARTS)):
        shape = rows.shape[0], chains * _STARTS
        z = rng.uniform(1.5, 3.5, (*shape, 1)) * rng.standard_normal((*shape, rows.shape[1]))
        parts.append(_within(rows, z, rng).z[:, :chains])
    return np.concatenate(parts)


def _walk(target: Target, z: Array, rng: np.random.Generator) -> Array:
    """Return where chains in the event end. None is resampled, so each keeps to its own region."""
    state, (rows, chains, _) = target(z), z.shape
    for _ in range(_STEPS):
        # The right stride is unknown, and may differ greatly from one axis to the next.
        stride = 10 ** rng.uniform(-2, 0, (rows, chains, 1)) * (rng.random(state.z.shape) < 0.5)
        noise = rng.standard_normal(state.z.shape)
        trial = target(np.sqrt(1 - stride**2) * state.z + stride * noise)
        with np.errstate(invalid="ignore"):
            gain = trial.log_weight - state.log_weight
        accepted = (np.log(rng.random(gain.shape)) < gain) & (trial.margin <= 0)
        state = state.moved(trial, accepted)
    return state.z


def _shared(tally: Tally, rng: np.random.Generator) -> Array:
    """Let rows that are alike draw on each other's points."""
    rows, points, dimension = tally.z.shape
    chosen = select(tally.log_mass.repeat(points)[None], rows * points, rng)
    return np.asarray(tally.z.reshape(-1, dimension)[chosen].reshape(tally.z.shape))


def _sum(first: Tally, second: Tally, rng: np.random.Generator) -> Tally:
    logs = np.column_stack([first.log_mass, second.log_mass])
    log_mass = log_sum(logs)
    with np.errstate(invalid="ignore"):
        shares = np.nan_to_num(np.exp(logs - log_mass[:, None]), nan=0.5)
    error = np.hypot(shares[:, 0] * first.error, shares[:, 1] * second.error)
    chosen = select(logs.repeat(KEPT, axis=1), KEPT, rng)
    z = np.hstack([first.z, second.z])[np.arange(len(logs))[:, None], chosen]
    return Tally(log_mass, error, z)
