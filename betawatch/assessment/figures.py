"""Fills in an assessment from what an engine has inferred."""

from math import isfinite
from typing import Any

from scipy.special import ndtr

from betawatch.assessment.quality import caveats, trusted_risk, trusts_parameters, worst
from betawatch.assessment.result import Assessment, Figure, pf_keys
from betawatch.inference.engine import Inference
from betawatch.inference.risk import Errors, Risk
from betawatch.model.compiled import CompiledModel
from betawatch.notes import Note
from betawatch.reliability.result import BETA_LIMIT


def assessment(
    model: CompiledModel, inference: Inference, notes: list[Note], fields: dict[str, Any]
) -> Assessment:
    """``notes`` and ``fields`` are those that do not come from the posterior."""
    posterior, keys = inference.posterior, pf_keys(model)
    notes, risk = notes + inference.notes, trusted_risk(posterior)
    if posterior and risk:
        notes += caveats(posterior, risk)
        fields |= inference.extras
        fields["pf"] = dict(zip(keys, ndtr([-x for x in risk.now.figures]).tolist(), strict=True))
        fields["beta"], fields["importance"] = _beta(risk), risk.shares._asdict()
        fields["prior_sensitivity"] = risk.prior_sensitivity
    else:
        fields["pf"] = dict.fromkeys(keys)
    if posterior and posterior.risk and trusts_parameters(posterior):
        fields["parameters"] = {
            name: {"mean": figure(mean), "std": figure(std)}
            for name, mean, std in zip(model.parameters, *posterior.risk.parameters, strict=True)
        }
    else:
        fields["parameters"] = {name: {} for name in model.parameters}
    if posterior and posterior.risk:
        fields["error"] = _errors(posterior.risk.now.errors)
    fields["method"] = inference.method | {"fit": risk and risk.curve.name}
    fields["quality"], fields["notes"] = worst(notes), [text for _, text in notes]
    return Assessment.with_curve(fields, risk.curve if risk else None)


def figure(number: float) -> Figure:
    return number if isfinite(number) else None


def _beta(risk: Risk) -> dict[str, Figure]:
    known = risk.moments[: 4 if risk.moments.std else 2] if risk.infinite < 1e-4 else ()
    beta = dict(zip(risk.moments._fields, map(figure, known), strict=False))
    if abs(predictive := risk.now.figures[0]) < BETA_LIMIT - 1:
        beta["predictive"] = predictive
    return beta


def _errors(errors: Errors) -> dict[str, float]:
    if errors.sampling:
        parts = dict(zip(("sampling", "quantiles"), errors.sampling, strict=True))
    else:
        reliability = errors.reliability + errors.doubt
        parts = {
            "reliability": reliability,
            "surface": errors.surface,
            "integration": errors.integration,
        }
    parts["audit"], parts["total"] = errors.audit, errors.total + errors.doubt
    return {key: error for key, error in parts.items() if error < 1}
