"""Updating by the direct method: its verdict on each simulation."""

from scipy.special import ndtr

from betawatch.inference.direct.figures import posterior
from betawatch.inference.direct.job import DirectOutcome, DirectSimulation
from betawatch.inference.engine import SIMULATED_AGES, Basis, Inference, off_by
from betawatch.inference.posterior import Posterior
from betawatch.inference.simulating_engine import SimulatingEngine
from betawatch.inference.summary_audit import ROUGH_SUMMARIES
from betawatch.likelihood.evidence import Evidence
from betawatch.model.compiled import CompiledModel
from betawatch.notes import Note
from betawatch.tolerances import ACCEPTABLE_ERROR


class DirectEngine(SimulatingEngine[DirectOutcome]):
    def __init__(self, model: CompiledModel) -> None:
        super().__init__(model, "direct")
        self._plug_in: float | None = None

    def infer(self, evidence: Evidence, basis: Basis) -> Inference:
        """A forecast has as few ages as any simulation's, also where a grid was tried first."""
        stride = max((len(basis.ages) - 1) // SIMULATED_AGES, 1)
        found = super().infer(evidence, basis._replace(ages=basis.ages[::stride]))
        if self._plug_in is None or not (found.posterior and (risk := found.posterior.risk)):
            return found
        return found._replace(extras={"plug_in": float(ndtr(-risk.moments.mean - self._plug_in))})

    def _simulation(self, evidence: Evidence, ages: tuple[float, ...]) -> DirectSimulation:
        return DirectSimulation(evidence, ages)

    def _inference(self, evidence: Evidence, basis: Basis, result: DirectOutcome) -> Inference:
        found, notes = posterior(evidence, result), list[Note]()
        assert found.risk is not None
        self._plug_in = result.plug_in
        ages = (*result.now.ages, *(result.future.ages if result.future else ()))
        if (errors := found.risk.now.errors).total > ACCEPTABLE_ERROR:
            causes = {
                errors.integration: "Sampling is imprecise here.",
                errors.surface: "There is no β for some likely values of the parameters.",
                errors.reliability: "Sampling leaves β imprecise for given parameters.",
                result.disagreement: "Two independent ways of finding the mean Pf disagree.",
                result.summaries: ROUGH_SUMMARIES,
            }
            notes.append(off_by(errors.total, causes))
        method = self._method | {"integration": "simulated", "reliability": result.methods or None}
        return Inference(found, basis._replace(ages=ages), notes, method, {})

    def _serves(self, reweighted: Posterior) -> bool:
        return bool(reweighted.risk and reweighted.risk.now.errors.total <= ACCEPTABLE_ERROR)
