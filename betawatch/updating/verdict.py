"""From an estimate to an assessment: which figures can be stood behind, and what must be said."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from math import hypot, isfinite, isnan
from typing import Any

import numpy as np
from scipy.special import ndtr

from betawatch.arrays import Array
from betawatch.evidence.evidence import Evidence
from betawatch.grid.grid import Grid
from betawatch.model.model import Model
from betawatch.reliability.result import BETA_LIMIT
from betawatch.updating.assessment import Assessment, Figure, Quality, pf_keys
from betawatch.updating.estimate import Estimate
from betawatch.updating.published import TOO_COARSE

ACCEPTABLE = 0.03  # the largest error, on the β scale, of an assessment that is "ok"
WORTHLESS = 0.25  # beyond this error, the figures are withheld

Remark = tuple[Quality, str]
_WORST_FIRST: tuple[Quality, ...] = ("unreliable", "provisional", "ok")

_IMPOSSIBLE = (
    '{} reading(s) on "{}" are impossible for the distribution of "{}", and were left out. If the '
    'sensor is at fault, give the channel a "valid" range; otherwise change the distribution.'
)
_NO_SOLVER = (
    "β is needed at {} more node(s), which cannot be computed here. "
    'List them with "betawatch grid export".'
)
_UNDEFINED_MARGIN = (
    "The limit state is undefined (NaN) for some likely values of the variables. They count as "
    "failures, so Pf may be too high. Say what happens there, with where()."
)
_UNDEFINED_VARIABLE = (
    "With probability {:.1%} the parameters give a variable no valid distribution, and that part "
    "was left out. Use a prior that rules it out."
)
_INFINITE = (
    "With probability {:.0%} β is infinite: no search found a point on the other side of the "
    "limit state. Check that this is what the model means."
)


def surface_tolerance(estimate: Estimate) -> float:
    """Return the error beyond which new nodes are worth it; noisy nodes would not help sooner."""
    noise = estimate.reliability_error
    return 0.005 if isnan(noise) else max(0.005, 1.5 * noise)


@dataclass(frozen=True)
class Verdict:
    grid: Grid
    evidence: Evidence
    estimate: Estimate | None
    failure: str  # why there is no estimate
    can_compute: bool

    def assessment(self, asset: str, time: datetime | None) -> Assessment:
        model, estimate = self.grid.model, self.estimate
        remarks = list(self._remarks())
        fields: dict[str, Any] = {
            "pf": dict.fromkeys(pf_keys(model)),
            "parameters": {name: {} for name in model.parameters},
        }
        if estimate:
            if self._total <= WORTHLESS:
                fields |= _figures(model, estimate)
            if estimate.integration_error <= WORTHLESS:  # the parameters need no surface
                moments = zip(model.parameters, estimate.means, estimate.stds, strict=True)
                for name, mean, std in moments:
                    fields["parameters"][name] = {"mean": _figure(mean), "std": _figure(std)}
            errors = {
                "total": self._total + estimate.doubt,
                "reliability": estimate.reliability_error + estimate.doubt,
                "surface": estimate.surface_error,
                "integration": estimate.integration_error,
            }
            fields["error"] = {key: float(error) for key, error in errors.items() if error < 1}
        is_adaptive = model.analysis.updating == "adaptive"
        fields["method"] = {
            "updating": model.analysis.updating,
            "integration": estimate.method if estimate else None,
            "reliability": self.grid.methods or None,
            "fit": estimate.curve.name if estimate and "beta" in fields else None,
            "nodes": len(self.grid.nodes()[0] if is_adaptive else self.grid.quadrature[0]),
        }
        assessment = Assessment(
            asset=asset,
            time=time,
            readings=self.evidence.readings,
            quality=min((q for q, _ in remarks), key=_WORST_FIRST.index, default="ok"),
            notes=[note for _, note in remarks],
            **fields,
        )
        if estimate and assessment.pf.mean is not None:
            assessment._curve = estimate.curve
        return assessment

    @property
    def _total(self) -> float:
        if not (estimate := self.estimate):
            return np.inf
        reliability = 0 if isnan(estimate.reliability_error) else estimate.reliability_error
        return hypot(reliability, estimate.surface_error, estimate.integration_error)

    def _remarks(self) -> Iterator[Remark]:
        for channel, count in self.evidence.impossible.items():
            variable = self.grid.model.channels[channel].samples
            yield "unreliable", _IMPOSSIBLE.format(count, channel, variable)
        estimate, wanted = self.estimate, len(self.grid.wanted())
        if wanted and (not estimate or estimate.surface_error > surface_tolerance(estimate)):
            if self.can_compute:
                yield "provisional", f"β is being computed at {wanted} more node(s)."
            else:
                yield _unless(self._total > ACCEPTABLE), _NO_SOLVER.format(wanted)
        elif not estimate:
            yield "unreliable", self.failure
            yield from self._troubles()
        elif self._total > ACCEPTABLE:
            yield "unreliable", self._largest_error(estimate)
            yield from self._troubles() if estimate.surface_error > ACCEPTABLE / 2 else ()
        if estimate and self._total <= WORTHLESS:
            yield from self._caveats(estimate)

    def _troubles(self) -> Iterator[Remark]:
        for reason, count in self.grid.troubles().most_common(3):
            yield "unreliable", f"There is no β at {count} node(s): {reason.rstrip('.')}."

    def _largest_error(self, estimate: Estimate) -> str:
        analysis = self.grid.model.analysis
        if analysis.updating != "adaptive":
            integration = surface = TOO_COARSE
        else:
            surface = "The surface cannot follow β where the posterior lies."
            integration = "The posterior is too irregular to integrate."
            if analysis.fit not in ("auto", "points"):
                integration = 'The fitted curve does not suit β. Use fit = "auto".'
        causes = {
            estimate.integration_error: integration,
            estimate.surface_error: surface,
            np.nan_to_num(estimate.reliability_error): "Sampling leaves β at the nodes imprecise.",
        }
        size = f"by {self._total:.2g}" if self._total < 1 else "by any amount"
        return f"The figures may be off {size} on the β scale. {causes[max(causes)]}"

    def _caveats(self, estimate: Estimate) -> Iterator[Remark]:
        yield from (("ok", note) for note in estimate.notes)
        if estimate.doubt > 0.002:
            yield _unless(self._total + estimate.doubt > ACCEPTABLE), _UNDEFINED_MARGIN
        if estimate.undefined > 1e-3:
            yield _unless(estimate.undefined > 0.01), _UNDEFINED_VARIABLE.format(estimate.undefined)
        if estimate.infinite > 1e-3:
            yield "ok", _INFINITE.format(estimate.infinite)
        if isnan(estimate.reliability_error):
            yield "ok", f"The stated error leaves out that of β itself ({self.grid.methods})."


def _unless(serious: bool) -> Quality:
    return "unreliable" if serious else "ok"


def _figure(number: float) -> Figure:
    return float(number) if isfinite(number) else None


def _shares(names: Iterable[str], shares: Array, *, of_whole: bool = True) -> dict[str, float]:
    total = shares.sum() if of_whole else 1.0
    if not total > 0.5 or not np.isfinite(shares).all():
        return {}
    return dict(zip(names, (shares / total).round(4).tolist(), strict=True))


def _figures(model: Model, estimate: Estimate) -> dict[str, Any]:
    beta = estimate.moments._asdict() if estimate.infinite < 1e-4 else {}
    if not estimate.moments.std:
        beta |= {"skewness": np.nan, "kurtosis": np.nan}
    if abs(estimate.figures[0]) < BETA_LIMIT - 1:
        beta["predictive"] = estimate.figures[0]
    importance, modes = np.split(estimate.details, [len(model.variables)])
    return {
        "pf": dict(zip(pf_keys(model), ndtr(-estimate.figures).tolist(), strict=True)),
        "beta": {key: _figure(value) for key, value in beta.items()},
        "importance": {
            "variables": _shares(model.variables, importance),
            "parameters": _shares(model.parameters, estimate.parameter_shares, of_whole=False),
            "modes": _shares(model.modes, modes),
        },
    }
