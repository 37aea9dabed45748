"""What an engine has found, and the assessment that says it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from math import isfinite
from typing import Any

import numpy as np
from scipy.special import ndtr

from betawatch.arrays import Array
from betawatch.assessment.result import Assessment, Figure, pf_keys
from betawatch.inference.estimate import Estimate
from betawatch.model.compiled import CompiledModel
from betawatch.notes import Quality
from betawatch.reliability.result import BETA_LIMIT

WORTHLESS = 0.25  # beyond this error on the β scale, the figures are withheld

Remark = tuple[Quality, str]
_WORST_FIRST: tuple[Quality, ...] = ("unreliable", "provisional", "ok")

_UNDEFINED_MARGIN = (
    "The limit state is undefined (NaN) for some likely values of the variables. They count as "
    "failures, so Pf may be too high. Say what happens there, with where()."
)
_UNDEFINED_VARIABLE = (
    "With probability {:.1%} the parameters give a variable no valid distribution, and that part "
    "was left out. Use a prior that rules it out."
)
_INFINITE = (
    "With probability {:.0%} β is infinite, or too large to find: no search reached the other "
    "side of the limit state. Check that this is what the model means."
)


@dataclass(frozen=True)
class Finding:
    estimate: Estimate | None
    remarks: list[Remark]
    method: dict[str, Any]
    errors: dict[str, float] = field(default_factory=dict)
    future: list[Estimate] = field(default_factory=list)  # at the forecast's ages
    more: dict[str, Any] = field(default_factory=dict)  # further fields of the assessment

    @property
    def trusted(self) -> Estimate | None:
        return self.estimate if self.estimate and self.estimate.total_error <= WORTHLESS else None

    def assessment(
        self, model: CompiledModel, remarks: Iterable[Remark], **fields: Any
    ) -> Assessment:
        remarks, estimate = [*remarks, *self.remarks], self.estimate
        fields |= {
            "pf": dict.fromkeys(pf_keys(model)),
            "parameters": {name: {} for name in model.parameters},
            "method": self.method | {"fit": self.trusted and self.trusted.curve.name},
            "error": {key: float(error) for key, error in self.errors.items() if error < 1},
            "quality": min((q for q, _ in remarks), key=_WORST_FIRST.index, default="ok"),
            "notes": [note for _, note in remarks],
        }
        if self.trusted:
            fields |= _figures(model, self.trusted) | self.more
        if estimate and estimate.integration_error <= WORTHLESS:  # the parameters need no surface
            moments = zip(model.parameters, estimate.means, estimate.stds, strict=True)
            for name, mean, std in moments:
                fields["parameters"][name] = {"mean": figure(mean), "std": figure(std)}
        assessment = Assessment(**fields)
        assessment._curve = self.trusted.curve if self.trusted else None
        return assessment


def caveats(estimate: Estimate, acceptable: float) -> Iterator[Remark]:
    yield from (("ok", note) for note in estimate.notes)
    if estimate.doubt > 0.002:
        yield unless(estimate.total_error + estimate.doubt > acceptable), _UNDEFINED_MARGIN
    if estimate.undefined > 1e-3:
        yield unless(estimate.undefined > 0.01), _UNDEFINED_VARIABLE.format(estimate.undefined)
    if estimate.infinite > 1e-3:
        yield "ok", _INFINITE.format(estimate.infinite)


def off_by(error: float) -> str:
    size = f"by {error:.2g}" if error < 1 else "by any amount"
    return f"The figures may be off {size} on the β scale."


def pending(what: str, can_compute: bool) -> Remark:
    if can_compute:
        return "provisional", f"{what}."
    return "unreliable", f"{what}, and the solver is not here."


def unless(serious: bool) -> Quality:
    return "unreliable" if serious else "ok"


def figure(number: float) -> Figure:
    return float(number) if isfinite(number) else None


def _shares(names: Iterable[str], shares: Array, *, of_whole: bool = True) -> dict[str, float]:
    total = shares.sum() if of_whole else 1.0
    if not total > 0.5 or not np.isfinite(shares).all():
        return {}
    return dict(zip(names, (shares / total).round(4).tolist(), strict=True))


def _figures(model: CompiledModel, estimate: Estimate) -> dict[str, Any]:
    beta = estimate.moments._asdict() if estimate.infinite < 1e-4 else {}
    if not estimate.moments.std:
        beta |= {"skewness": np.nan, "kurtosis": np.nan}
    if abs(estimate.figures[0]) < BETA_LIMIT - 1:
        beta["predictive"] = estimate.figures[0]
    importance, modes = np.split(estimate.details, [len(model.variables)])
    return {
        "pf": dict(zip(pf_keys(model), ndtr(-estimate.figures).tolist(), strict=True)),
        "beta": {key: figure(value) for key, value in beta.items()},
        "importance": {
            "variables": _shares(model.variables, importance),
            "parameters": _shares(model.parameters, estimate.parameter_shares, of_whole=False),
            "modes": _shares(model.modes, modes),
        },
    }
