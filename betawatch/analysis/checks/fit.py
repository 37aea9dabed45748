"""The points at which observations are scored: the posterior's, or those of a fit to the sample."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from betawatch.analysis.checks.observations import Observations
from betawatch.arrays import Array, Indices
from betawatch.inference.posterior import Posterior
from betawatch.inference.simulation.space import log_structure_likelihood
from betawatch.likelihood.columns import ReadingColumns
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.unknowns import Unknowns
from betawatch.likelihood.wandering import SECONDS, Wandering
from betawatch.sampling import streams
from betawatch.sampling.mixture import log_standard_normal
from betawatch.sampling.modes import MANY_DIMENSIONS
from betawatch.sampling.proposal import propose
from betawatch.sampling.weights import effective_size, normalise, resample
from betawatch.series.rows import HIGH, LOW, TIME
from betawatch.tolerances import FEWEST_EFFECTIVE_POINTS

_DRAWS = 2048
# In points times rows of the summaries: about a second, since a reading waits for it.
_MOST_WORK, _OVERHEAD = 40_000_000, 300


class Fit(NamedTuple):
    """Weighted points of all that some channels read."""

    batch: ParameterBatch
    weights: Array

    @classmethod
    def of(cls, posterior: Posterior | None) -> Self | None:
        if not posterior or posterior.weights.effective_size < FEWEST_EFFECTIVE_POINTS:
            return None
        points, weights = posterior.points, posterior.weights.values
        if not points.structure:
            return cls(points.batch, weights)
        chosen, batch = points.structure
        return cls(batch, weights[chosen] / total) if (total := weights[chosen].sum()) else None

    def thinned(self, count: int) -> ParameterBatch:
        """Return so many points of equal weight."""
        return points_at(self.batch, resample(self.weights, count))


def points_at(batch: ParameterBatch, chosen: Indices) -> ParameterBatch:
    scores = {name: each[..., chosen] for name, each in batch.scores.items()}
    fewer = ParameterBatch(batch.model, batch.theta[chosen], scores)
    for name, values in batch.responses.items():
        fewer.responses[name] = np.broadcast_to(values, batch.count)[chosen]
    return fewer


def refit(seen: Sequence[Observations], shares: Sequence[float], empty: Evidence) -> Fit | None:
    """Fit to the typical rows alone, each of which counts as its channel's share of one.

    Return None if that would call a program, or take long.
    """
    unknowns, evidence = Unknowns(empty.model, [each.name for each in seen]), empty.copy()
    if not unknowns.is_cheap or unknowns.dimension > MANY_DIMENSIONS:
        return None
    if not unknowns.dimension:
        return Fit(unknowns.at(np.zeros((1, unknowns.dimension))), np.ones(1))
    for each, share in zip(seen, shares, strict=True):
        rows, own = each.only(each.is_typical | each.is_sharp), empty.copy()
        if each.stages and each.name not in evidence.populations:
            kept = set.intersection(*({*x.numbers.tolist()} for x in seen if x.name == each.name))
            if kept:
                own.add_stages(each.name, *(each.stages[i] for i in sorted(kept)))
        elif len(rows.rows) and not each.stages:
            columns = ReadingColumns((each.name,), rows.rows.T[None, LOW], rows.rows.T[None, HIGH])
            own.add(columns, rows.given | {SECONDS: rows.rows[:, TIME]})
        evidence.absorb(own, share)

    terms, work = evidence.terms.values(), 0
    cost = 8 + sum(len(x.summary.weights) * (10 if isinstance(x, Wandering) else 1) for x in terms)

    def log_density(u: Array) -> Array:
        nonlocal work
        if (work := work + (len(u) + _OVERHEAD) * cost) > _MOST_WORK:
            raise TimeoutError
        at = unknowns.at(u)
        logs = evidence.log_likelihood(at) + log_structure_likelihood(evidence, at)
        return np.fmax(log_standard_normal(u) + logs, -np.inf)

    try:
        if not (proposal := propose(log_density, unknowns.dimension)):
            return None
    except TimeoutError:
        return None
    u, log_proposal = proposal.mixture.draw(_DRAWS, streams.MODEL_CHECK())
    work = -_MOST_WORK
    weights = normalise(log_density(u) - log_proposal)
    if effective_size(weights) < FEWEST_EFFECTIVE_POINTS:
        return None
    return Fit(unknowns.at(u[weights > 0]), weights[weights > 0])
