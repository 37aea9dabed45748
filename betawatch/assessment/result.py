"""The published result: the distribution of Pf, how it was found and how far to trust it."""

from datetime import datetime
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, PrivateAttr

from betawatch.arrays import Array
from betawatch.errors import AnalysisError
from betawatch.inference.curve import Curve
from betawatch.model.compiled import CompiledModel
from betawatch.notes import Note, Quality
from betawatch.reliability.result import BETA_LIMIT
from betawatch.series.health import Sensor

Figure = float | None  # None where the figure cannot be stood behind


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class FailureProbability(_Part):
    """The mean, and an attribute for each quantile, such as ``q90``."""

    model_config = ConfigDict(extra="allow")
    mean: Figure = None
    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Figure: ...


class ReliabilityIndex(_Part):
    mean: Figure = None
    std: Figure = None
    skewness: Figure = None
    kurtosis: Figure = None
    predictive: Figure = None


class Parameter(_Part):
    mean: Figure = None
    std: Figure = None


class Method(_Part):
    updating: str | None = None
    integration: str | None = None
    reliability: str | None = None
    fit: str | None = None
    nodes: int = 0


class NumericalError(_Part):
    """Estimates on the β scale, for the figure of Pf that is worst off."""

    total: Figure = None
    reliability: Figure = None
    surface: Figure = None
    integration: Figure = None
    sampling: Figure = None  # of a simulation: one standard error of the mean's β,
    quantiles: Figure = None  # and of the worst quantile's
    audit: Figure = None  # what independent checks found


class Importance(_Part):
    variables: dict[str, float] = {}
    parameters: dict[str, float] = {}
    modes: dict[str, float] = {}


class Place(_Part):
    at: dict[str, float]
    beta: Figure = None
    error: Figure = None


class Threshold(NamedTuple):
    """A value that a figure of Pf rises to, or that "beta.predictive" falls to."""

    metric: str
    value: float


class Remaining(_Part):
    """When an alert's threshold will be reached. Beyond the horizon a date is None."""

    years: float  # at most the horizon
    date: datetime | None
    earliest: datetime | None
    latest: datetime | None


class Forecast(_Part):
    times: list[datetime]
    pf: dict[str, list[Figure]]
    error: list[Figure] = []  # on the β scale
    alerts: dict[str, Remaining] = {}


class Finding(_Part):
    """One way in which a channel's readings contradict the model."""

    channel: str
    kind: Literal[
        "outlier", "prior", "scatter", "trend", "stuck", "distribution", "change", "unchecked"
    ]
    summary: str  # what was seen, which way Pf is likely to be wrong, and what to try
    pf: Literal["too low", "too high"] | None = None
    occasions: int = 1  # separate stray readings, stuck runs or changes; one more is news


class ModelCheck(_Part):
    """Whether the model fits the readings. ``quality`` says nothing of that."""

    verdict: Literal["passed", "failed", "untested"] = "untested"
    findings: list[Finding] = []


class Assessment(_Part):
    """``model_dump_json()`` gives the form that the agent publishes."""

    asset: str
    time: datetime | None
    readings: int
    behind: int = 0  # stored readings that it does not count yet
    pf: FailureProbability
    beta: ReliabilityIndex = ReliabilityIndex()
    parameters: dict[str, Parameter]
    quality: Quality
    notes: list[str]
    model_check: ModelCheck = ModelCheck()
    method: Method = Method()
    error: NumericalError = NumericalError()
    importance: Importance = Importance()
    # By parameter: the change of the predictive β for each halving of its prior's weight.
    prior_sensitivity: dict[str, Figure] = {}
    reference_period: str | None = None
    age: Figure = None
    channels: dict[str, Sensor] = {}
    forecast: Forecast | None = None
    places: list[Place] = []
    plug_in: Figure = None  # Pf with the parameters fixed at their posterior means
    _curve: Curve | None = PrivateAttr(None)

    @classmethod
    def unavailable(
        cls,
        model: CompiledModel,
        note: Note,
        *,
        asset: str,
        time: datetime | None,
        readings: int = 0,
        behind: int = 0,
    ) -> Self:
        """Return an assessment that has no figures."""
        return cls(
            asset=asset,
            time=time,
            readings=readings,
            behind=behind,
            pf=FailureProbability.model_validate(dict.fromkeys(pf_keys(model))),
            parameters=dict.fromkeys(model.parameters, Parameter()),
            quality=note[0],
            notes=[note[1]],
        )

    @classmethod
    def with_curve(cls, fields: dict[str, Any], curve: Curve | None) -> Self:
        assessment = cls.model_validate(fields)
        assessment._curve = curve
        return assessment

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Assessment) and vars(self) == vars(other)  # whatever the curve

    def metric(self, path: str) -> Figure:
        """Return the figure at a path such as "pf.q90". An infinite "beta.predictive" is ±40."""
        if path == "beta.predictive" and self.beta.predictive is None and self.pf.mean in (0, 1):
            return -BETA_LIMIT if self.pf.mean else BETA_LIMIT
        found: Any = self
        while path and found is not None:
            key, _, rest = path.partition(".")
            if isinstance(found, dict) and key not in found:  # a name may have dots of its own
                key, _, rest = path.rpartition(".") if path not in found else (path, "", "")
            found = found.get(key) if isinstance(found, dict) else getattr(found, key)
            path = rest
        return None if found is None else float(found)

    def quantile(self, probability: ArrayLike) -> Array:
        """Return the value that Pf stays below with this probability."""
        return self._distribution.quantile(probability)

    def cdf(self, pf: ArrayLike) -> Array:
        """Return the probability that Pf is at most this."""
        return self._distribution.cdf(pf)

    def pdf(self, pf: ArrayLike) -> Array:
        """Return the probability density of Pf."""
        return self._distribution.pdf(pf)

    @property
    def _distribution(self) -> Curve:
        if self._curve is None:
            raise AnalysisError("this assessment has no figures, or was read back from JSON.")
        return self._curve


def pf_keys(model: CompiledModel) -> tuple[str, ...]:
    """Return "mean" and the quantiles' names; a dot would split a path, so 97.5% is "q97_5"."""
    return _pf_keys(model.analysis.quantiles)


@cache
def _pf_keys(quantiles: tuple[float, ...]) -> tuple[str, ...]:
    return "mean", *(f"q{100 * q:.8g}".replace(".", "_") for q in quantiles)


def metrics(model: CompiledModel) -> list[str]:
    """Return the paths that ``Assessment.metric`` takes for this model."""
    return [
        *(f"pf.{key}" for key in pf_keys(model)),
        *(f"beta.{key}" for key in ReliabilityIndex.model_fields),
        *(f"parameters.{name}.{key}" for name in model.parameters for key in ("mean", "std")),
        *(f"error.{key}" for key in NumericalError.model_fields),
        *(
            f"importance.{kind}.{name}"
            for kind in Importance.model_fields
            for name in getattr(model, kind)
        ),
        *(f"prior_sensitivity.{name}" for name in model.parameters),
        *["plug_in"] * any(channel.takes_data_sets for channel in model.channels.values()),
        "readings",
    ]
