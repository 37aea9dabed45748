"""The direct method, for a structure whose own readings only update its variables one by one."""

from collections import Counter
from dataclasses import replace
from math import hypot

import numpy as np
from scipy.special import ndtri

from betawatch.arrays import Array
from betawatch.inference.direct.engine import DirectEngine
from betawatch.inference.direct.job import DirectOutcome, DirectSimulation
from betawatch.inference.engine import Basis, Inference
from betawatch.inference.posterior import Posterior
from betawatch.inference.risk import Risk
from betawatch.inference.updated_variables import Updated, update_variables
from betawatch.likelihood.evidence import Evidence
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.sampling import streams


class UpdatedSimulation(DirectSimulation):
    def __call__(self) -> DirectOutcome:
        updated = update_variables(self.evidence)
        outcome = DirectSimulation(updated.evidence, self.ages)()
        summaries = hypot(outcome.summaries, updated.summaries)
        return outcome._replace(summaries=summaries, updated=updated)


class UpdatedEngine(DirectEngine):
    def _simulation(self, evidence: Evidence, ages: tuple[float, ...]) -> UpdatedSimulation:
        return UpdatedSimulation(evidence, ages)

    def _inference(self, evidence: Evidence, basis: Basis, result: DirectOutcome) -> Inference:
        updated = result.updated
        assert updated is not None
        found = super()._inference(updated.evidence, basis, result)
        assert found.posterior is not None
        return found._replace(posterior=_with_own_readings(found.posterior, evidence, updated))


def _with_own_readings(posterior: Posterior, evidence: Evidence, updated: Updated) -> Posterior:
    """Return it for the model as it was written, with what its channels read at each point."""
    model, theta, inner = evidence.model, posterior.points.theta, posterior.integrator
    batch, log_prior = ParameterBatch(model, theta), posterior.points.log_prior
    rng = streams.SIMULATION(model.analysis.seed)
    u = ndtri((np.arange(len(theta)) + 0.5) / len(theta))
    scores = {name: updated.prior_scores(name, rng.permutation(u)) for name in updated.scores}
    structure = np.arange(len(theta)), (at := ParameterBatch(model, theta, scores))
    if not any(model.covariates[name] for name in model.structure_channels):
        batch.responses = {name: at.response(name) for name in model.structure_channels}
        known = evidence.log_likelihood(batch, on_structure=True)
        log_prior = log_prior - np.where(np.isfinite(known), known, 0)
    log_prior = log_prior + updated.log_evidence
    points = replace(posterior.points, batch=batch, log_prior=log_prior, structure=structure)
    log_evidence = posterior.weights.log_evidence + updated.log_evidence
    weights, used = posterior.weights._replace(log_evidence=log_evidence), _own_readings(evidence)

    def integrator(other: Evidence, values: Array, earlier: Risk | None) -> Risk | None:
        """β at each point holds only for the readings that updated the variables."""
        return inner(other, values, earlier) if inner and _own_readings(other) == used else None

    return Posterior(evidence, points, weights, posterior.risk, integrator if inner else None)


def _own_readings(evidence: Evidence) -> str:
    terms = {key: term for key, term in evidence.terms.items() if term.on_structure}
    return evidence.copy(terms=terms, populations={}, waiting=[], impossible=Counter()).dumps()
