"""The error of the model itself, which wanders in time (after Kennedy and O'Hagan)."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import PlainValidator, field_validator

from betawatch.arrays import Array
from betawatch.durations import YEAR, format_duration, parse_duration
from betawatch.model.expression import parse
from betawatch.model.family import Formula
from betawatch.settings import Settings


def _duration_or_formula(given: Any) -> timedelta | str:
    try:
        if isinstance(given, str) and parse(given).names:
            if given.strip() != "auto":
                return given
            given = None
    except ValueError:
        pass  # as for any duration
    try:
        return parse_duration(given)
    except ValueError as error:
        raise ValueError(f"{str(error)[:-1]}, or a parameter, in years, to learn it.") from None


class Discrepancy(Settings):
    """A stationary normal process, whose correlation over a gap Δ is exp(−Δ / correlation_time).

    On a channel it is added to each reading. On an ageing expression it is the share by which the
    structure ages faster or slower than its law. Either key may be an expression of parameters,
    and the time is then in years.
    """

    std: Formula
    correlation_time: Annotated[timedelta | str, PlainValidator(_duration_or_formula)]

    @field_validator("std")
    @classmethod
    def _check_std(cls, std: str | float) -> str | float:
        if not parse(std).names and not (parse(std)({}) > 0).all():
            raise ValueError("should be above 0. For none, leave the discrepancy out.")
        return std

    @property
    def formulas(self) -> tuple[str | float, str | float]:
        """The standard deviation, and the correlation time in years."""
        time = self.correlation_time
        return self.std, time if isinstance(time, str) else time / YEAR

    def scales(self, scope: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return the values of its ``formulas``; NaN where they are not positive."""
        std, time = (parse(each)(scope) for each in self.formulas)
        return np.where(std > 0, std, np.nan), np.where(time > 0, time, np.nan)

    def __str__(self) -> str:
        std, time = self.std, self.correlation_time
        shown = f"{time} years" if isinstance(time, str) else format_duration(time)
        return f"a discrepancy of {std if isinstance(std, str) else f'{std:g}'} that lasts {shown}"


class AgeNames(NamedTuple):
    """What the discrepancy of an ageing expression adds to the model."""

    age: str  # the effective age, which stands for ``t`` in the expression
    past: str  # a parameter: the normal score of that age at the last reading
    future: str  # and that of its growth since

    @classmethod
    def of(cls, expression: str) -> Self:
        return cls(*(f"{expression}_{each}" for each in cls._fields))
