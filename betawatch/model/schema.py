"""The keys of an asset's model, each checked by itself."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, PlainValidator

from betawatch.durations import YEAR, Duration
from betawatch.model.ageing import Built
from betawatch.model.analysis import Analysis
from betawatch.model.channel import Channel
from betawatch.model.discrepancy import Discrepancy
from betawatch.model.distributions import AnyDistribution
from betawatch.model.expression import check_expression, check_name, parse
from betawatch.model.family import Formula
from betawatch.model.function import Function, function_or
from betawatch.model.places import Coordinates
from betawatch.settings import Number, Settings
from betawatch.zones import Zone

System = Literal["series", "parallel"] | tuple[tuple[str, ...], ...]


def _check_margin(source: object) -> str:
    margin = check_expression(source)
    if parse(margin).is_comparison:
        raise ValueError('write a margin that fails at or below zero, as in "R - S", not a test.')
    return margin


def _check_system(source: Any) -> Any:
    if source in ("series", "parallel"):
        return source
    if not isinstance(source, list | tuple) or not all(
        isinstance(cut, list | tuple) and cut for cut in source or [None]
    ):
        raise ValueError('should be "series", "parallel", or lists of modes that fail together.')
    return tuple(tuple(map(str, cut)) for cut in source)


Name = Annotated[str, AfterValidator(check_name)]


class Schema(Settings):
    """The keys of an ``[assets.NAME]`` table, apart from alerts and wiring."""

    limit_state: Annotated[str | Function | None, function_or(_check_margin)] = None
    modes: dict[str, Annotated[str, PlainValidator(_check_margin)]] = Field(default_factory=dict)
    system: Annotated[System, PlainValidator(_check_system)] = "series"
    places: dict[Name, Coordinates] = Field(default_factory=dict)
    expressions: dict[Name, Formula] = Field(default_factory=dict)
    parameters: dict[Name, AnyDistribution] = Field(default_factory=dict)
    variables: dict[Name, AnyDistribution] = Field(default_factory=dict)
    correlation: tuple[tuple[str, str, Annotated[Number, Field(gt=-1, lt=1)]], ...] = ()
    channels: dict[str, Channel] = Field(default_factory=dict)
    analysis: Analysis = Analysis()
    reference_period: Duration | None = None
    timezone: Zone = "UTC"
    built: Built = None
    horizon: Duration = 20 * YEAR
    discrepancy: dict[str, Discrepancy] = Field(default={})  # by ageing expression
