"""A distribution that covers the posterior, for the integration points to be drawn from."""

from dataclasses import dataclass, replace

from betawatch.sampling import streams
from betawatch.sampling.mixture import Mixture
from betawatch.sampling.modes import MANY_DIMENSIONS, LogDensity, find_modes
from betawatch.sampling.tempering import temper
from betawatch.sampling.weights import effective_size, log_mean, log_sum, normalise

_PILOT = 2048
# Effective shares of the pilot: for the modes to pass, and for more components to be needless.
_PASSABLE, _AMPLE = 0.3, 0.5


@dataclass(frozen=True)
class Proposal:
    mixture: Mixture
    method: str


def propose(log_density: LogDensity, dimension: int) -> Proposal | None:
    """Use the modes and their curvature if that passes its check, and tempering if not."""
    freedom, rng = 4.0 + dimension, streams.PROPOSAL_PILOT()
    means, factors, log_masses = find_modes(log_density, dimension)
    if len(means):
        shares = 0.8 * normalise(log_masses) + 0.2 / len(means)
        mixture = Mixture(shares, means, factors, freedom)
        u, log_proposal = mixture.draw(_PILOT, rng)
        log_weights = log_density(u) - log_proposal
        # On a thin, curved ridge the points near the peak look healthy, but miss most of the mass.
        gap = log_mean(log_weights) - log_sum(log_masses)
        passes = effective_size(normalise(log_weights)) > _PASSABLE * len(u) and -0.25 < gap < 0.5
        if passes or dimension > 2 * MANY_DIMENSIONS:  # too many for tempering's points to fit
            return Proposal(mixture, "mode and curvature")

    particles = temper(log_density, dimension, moves=10 + dimension)
    if not len(particles):
        return None
    best, best_size = None, -1.0
    for count in (1, 4, 12):
        mixture = replace(Mixture.fit(particles, count, steps=25), freedom=freedom)
        u, log_proposal = mixture.draw(2 * _PILOT, rng)
        size = effective_size(normalise(log_density(u) - log_proposal)) / len(u)
        if size > best_size:
            best, best_size = Proposal(mixture, "tempered sampling"), size
        if size > _AMPLE:
            break
    return best
